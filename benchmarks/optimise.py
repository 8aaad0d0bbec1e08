"""`raq.optimise` beside SciPy's differential evolution: python -m benchmarks.optimise

Both search six keys and two LO fields of `laboratory`, on the same estimate of the goal. Both best points are
then solved by the exact rules.
"""

import math
import time

from scipy.optimize import differential_evolution

import raq_qutip as raq
from benchmarks.harness import benchmark, duration, header, keep_to_one_core, row
from raq_qutip.physics.accuracy import EXACT
from raq_qutip.study.model_warnings import diverted
from raq_qutip.study.optimisation.goals import SensitivityGoal, sensitivity_by
from raq_qutip.study.optimisation.search import Search
from raq_qutip.study.optimisation.space import Space

_FREE = {
    "probe.power": "10 uW:5 mW",
    "probe.waist": "0.2 mm:2 mm",
    "control.power": "10 mW:500 mW",
    "control.waist": "0.2 mm:2 mm",
    "cell.length": "5 mm:10 cm",
    "cell.temperature": "290 K:350 K",
}
_EVALUATIONS = 2000
_MEMBERS_FOR_EACH_KEY = 5  # SciPy's default of 15 would leave only 16 generations


def by_evolution(scenario: raq.Scenario) -> float:
    """The sensitivity that it reaches."""
    goal = SensitivityGoal()
    space = Space(scenario, _FREE, goal.sections)
    search = Search(space, goal, threads=1, advance=lambda count: None)
    members = _MEMBERS_FOR_EACH_KEY * len(space.spans)
    with diverted:
        found = differential_evolution(
            lambda point: search.costs(point[None])[0],
            [(0, span) for span in space.spans],
            popsize=_MEMBERS_FOR_EACH_KEY,
            maxiter=_EVALUATIONS // members - 1,
            tol=0,
            polish=False,
            seed=0,
        )
    return sensitivity_by(EXACT, space.scenario_at(found.x).si)


def main() -> None:
    scenario = raq.load_scenario("laboratory").replace({"cell.density": None})
    header("Search", "Points", "CPU time", "Sensitivity (nV/m/√Hz)", "Above the baseline (dB)")
    start = time.process_time()
    baseline = by_evolution(scenario)
    taken = duration(time.process_time() - start)
    row("differential evolution", _EVALUATIONS, taken, f"{1e9 * baseline:.1f}", "")
    for seed in range(3):
        start = time.process_time()
        found = raq.optimise(scenario, _FREE, seed=seed, progress=False)
        taken, field = duration(time.process_time() - start), found.exact_sensitivity.m_as("V/m/Hz**0.5")
        above = 20 * math.log10(field / baseline)
        row(f"`optimise`, seed {seed}", found.points, taken, f"{1e9 * field:.1f}", f"{above:+.2f}")


if __name__ == "__main__":
    keep_to_one_core()
    with benchmark():
        main()
