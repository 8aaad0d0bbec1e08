"""A scenario's delivered rates against the master equation, on the solutions that the optimiser returns."""

import numpy as np

from raq_qutip.channels import draw_channels
from raq_qutip.errors import warn
from raq_qutip.receiver.results import Check
from raq_qutip.scenario import Scenario
from raq_qutip.schemes import DEFAULT_SCHEMES, SchemeSolver, Settings, find_scheme

_MOST_TRIALS, _SECONDS = 8, 30.0  # for each scheme, as the adapter counts them
_LONGEST_TRIAL = 600.0


def check_delivered_rates(scenario: Scenario) -> list[Check]:
    """One check for each built-in atomic scheme, on the first trials of the seed 0."""
    si = scenario.si
    plain = si.readout.if_centre == si.readout.bandwidth / 2 and len(si.bands) < 3
    tolerance = 0.03 if plain and not (si.cell.doppler or si.cell.depletion) else 0.08
    schemes = [scheme for scheme in map(find_scheme, DEFAULT_SCHEMES) if scheme.front_end == "atomic"]
    solver, checks = SchemeSolver(scenario, schemes, Settings()), []
    seconds = solver.seconds_to_measure()
    if seconds > _LONGEST_TRIAL:
        warn(
            f"The delivered rates are not checked: the master equation would take {seconds / 60:.0f} minutes "
            "for one trial. Check with fewer array.elements, or with a thin cell."
        )
        return []
    channels = draw_channels(scenario, int(np.clip(_SECONDS / seconds, 1, _MOST_TRIALS)))
    reported, measured = (
        solver.solve(channels, 0, measure=measure)["spectral_efficiency"].mean(axis=1)
        for measure in (False, True)
    )
    for scheme, ours, theirs in zip(schemes, reported, measured, strict=True):
        error = float(abs(ours - theirs) / theirs) if ours != theirs else 0.0
        name = (
            f"delivered rate of {scheme.name}: {ours:.2f}, and by the master equation {theirs:.2f} bit/s/Hz"
        )
        checks.append(Check(name, error, tolerance, error <= tolerance))
    return checks
