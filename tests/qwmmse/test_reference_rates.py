"""Mean rates on twelve stored draws, against those of separate NumPy programs.

`benchmarks.numpy_baseline.algorithm1` gives the first table again. The capacities are the maxima of
Σ log2(det R/det C) over the users' covariances (by iterative water-filling) and over the LO fields.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raq_qutip as raq
from benchmarks import numpy_baseline
from benchmarks.scenarios import VARIANTS, edited
from raq_qutip.schemes.builtin import PAPER_SCHEMES
from tests.study.cases import STORED_NOISE_FIGURE

CHANNELS = np.load(Path(__file__).parents[1] / "data/channels.npy")
# In the order of the six schemes. Algorithm 1's rates depend on its random start, hence their 3 %.
ALGORITHM_1 = {
    -10: [5.6, 3.27, 9.5, 5.96, 5.4, 5.27],
    10: [20.1, 16.5, 38.4, 32.2, 20.2, 20.0],
    30: [32.6, 31.8, 64.7, 63.3, 34.6, 34.4],
}
CAPACITY = {
    -10: [6.125, 3.629, 9.964, 6.232, 5.866, 5.730],
    10: [21.81, 18.30, 39.85, 33.66, 21.41, 21.23],
    30: [38.40, 34.88, 73.02, 66.77, 38.01, 37.83],
}


@pytest.mark.parametrize("dbm", ALGORITHM_1)
def test_the_table_of_rates_and_capacities(dbm):
    scenario = edited({"uplink.power": f"{dbm} dBm"} | STORED_NOISE_FIGURE)
    paper = raq.simulate(scenario, channels=CHANNELS, schemes=PAPER_SCHEMES, method="qwmmse")
    fast = raq.simulate(scenario, channels=CHANNELS, schemes=PAPER_SCHEMES, capacity=True)
    assert_allclose(paper.spectral_efficiency.mean("trial"), ALGORITHM_1[dbm], rtol=0.03)
    assert_allclose(fast.capacity.mean("trial"), CAPACITY[dbm], rtol=0.003)
    assert (fast.capacity >= np.maximum(fast.spectral_efficiency, paper.spectral_efficiency)).all()
    assert (fast.capacity - fast.spectral_efficiency).mean("trial").max() < 1.6


@pytest.mark.parametrize("scheme", PAPER_SCHEMES)
def test_the_compiled_algorithm_1_takes_the_steps_of_plain_numpy(scheme):
    scenario = edited({"uplink.weights": [[2, 1, 0.5], [1, 3, 1]], "uplink.power": "0 dBm"})
    results = raq.simulate(
        scenario,
        channels=CHANNELS[:2],
        schemes=scheme,
        method="qwmmse",
        max_iterations=25,
        keep_solutions=True,
    ).squeeze("scheme")
    setting = numpy_baseline.make_setting(scenario, scheme)
    for trial, start in enumerate(numpy_baseline.starts(scenario, 2)):
        history, lo = numpy_baseline.algorithm1(setting, CHANNELS[trial], start, max_iterations=25)
        assert_allclose(results.spectral_efficiency_history[trial, : len(history)], history, rtol=1e-6)
        assert scheme.startswith("csdma") or np.allclose(results.lo_field[trial], lo, rtol=1e-5)


LARGE = {"3 bands", "4 bands", "8 users a band, 3 elements", "16 elements", "line of sight"}


@pytest.mark.parametrize("dbm", [10, *(pytest.param(dbm, marks=pytest.mark.long) for dbm in (-10, 30, 60))])
@pytest.mark.parametrize(
    "variant", [pytest.param(name, marks=[pytest.mark.slow] if name in LARGE else []) for name in VARIANTS]
)
def test_the_accelerated_method_is_as_good_as_algorithm_1(variant, dbm):
    edits, bands = VARIANTS[variant]
    scenario = edited(edits | {"uplink.power": f"{dbm} dBm"}, bands)
    fast, paper = (
        raq.simulate(scenario, 32, method=m).spectral_efficiency for m in ("accelerated", "qwmmse")
    )
    assert (fast.mean("trial") >= 0.995 * paper.mean("trial")).all()


@pytest.mark.slow
def test_with_doppler_the_search_finds_the_right_hill():
    scenario, fields = edited({"cell.doppler": True}), "3 mV/m:300 mV/m:9:log"
    tuned = raq.simulate(scenario, 16, schemes=["qsdma-opt", "qfdma-opt"]).spectral_efficiency.mean("trial")
    grid = raq.sweep(
        scenario, {"bands.0.lo": fields, "bands.1.lo": fields}, 16, schemes=["qsdma-noopt", "qfdma-noopt"]
    )
    best = grid.spectral_efficiency.mean("trial").max(["bands_0_lo", "bands_1_lo"])
    assert (tuned.values >= 0.99 * best.values).all()
