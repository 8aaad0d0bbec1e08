"""With many detuned bands the rate has many maxima over the LO fields, and a high one must be found."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raq_qutip as raq
from benchmarks import many_bands
from benchmarks.scenarios import edited
from raq_qutip.qwmmse import FrontEnd, Problem, evaluate, solve
from raq_qutip.qwmmse.lo_starts import promising_log_lo

DETUNINGS = {"48P3/2": 0, "45F7/2": 0, "49P3/2": 0.2, "46F7/2": 1}
FOUR_BANDS = edited(
    {"bands": [{"level": level, "detuning": f"{mhz} MHz"} for level, mhz in DETUNINGS.items()]}
)


def test_a_strong_lo_that_only_shifts_the_levels_is_found():
    fixed = FOUR_BANDS.replace({f"bands.{n}.lo": f"{mv} mV/m" for n, mv in enumerate((24, 21, 3, 549))})
    tuned = raq.simulate(FOUR_BANDS, 16, schemes=["qfdma-opt"]).spectral_efficiency
    assert (tuned.values >= raq.simulate(fixed, 16, schemes=["qfdma-noopt"]).spectral_efficiency.values).all()


def test_the_sensitivity_has_the_slopes_of_its_values():
    tuning = FrontEnd.tunable(raq.Receiver(FOUR_BANDS).adapter).tuning
    point, steps = np.log([[0.02, 0.05, 0.01, 0.3]]), 1e-6 * np.eye(4)
    differences = tuning.log_sensitivity(point + steps)[0] - tuning.log_sensitivity(point - steps)[0]
    assert_allclose(tuning.log_sensitivity(point)[1][0], differences.T / 2e-6, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("bands", [1, 3, 7])
def test_each_band_and_all_bands_together_get_a_start(bands, fast):
    """Band m has the value -|x - e_m|², so a set's sum peaks at the mean of its unit vectors."""

    def function(points):
        offsets = points[:, None] - 4 * np.eye(bands)
        return -(offsets**2).sum(axis=2), -2 * offsets

    starts = promising_log_lo(function, np.outer([-1, 5], np.ones(bands)), fast)
    for peak in 4 * np.vstack([np.eye(bands), np.full(bands, 1 / bands)]):
        assert np.abs(starts - peak).max(axis=1).min() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1006, 1012, 1016])
def test_neither_narrower_bounds_nor_a_fixed_lo_do_better(seed):
    found = many_bands.means(many_bands.random_scenario(seed), ["qsdma-opt", "qfdma-opt"])
    assert (found >= 0.99 * many_bands.rivals(seed)).all()


def test_the_table_of_three_bands_steers_and_the_exact_cell_reports():
    scenario = edited({"cell.doppler": True, "bands.1.lo_max": "0.5 V/m"}, bands=3)
    adapter = raq.Receiver(scenario).adapter
    points = np.random.default_rng(0).uniform(*np.log([adapter.lo_min, adapter.lo_max]), (20, 3))
    table, exact = adapter.search_kernel(points), adapter.kernel(points)
    size = np.abs(exact).max(axis=(0, 2), keepdims=True)
    assert 1e-9 < np.abs((table - exact) / size).max() < 0.02  # the slopes too
    channels, problem = raq.draw_channels(scenario, 2), Problem(FrontEnd.tunable(adapter), 0.01)
    found = solve(channels, problem)
    assert_allclose(
        found.user_rate, evaluate(channels, problem, found.precoder, found.lo).user_rate, atol=1e-9
    )
