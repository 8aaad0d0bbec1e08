"""What every returned solution must satisfy, worked out again from the paper's formulas."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.constants import c, k, mu_0

import raq_qutip as raq
from benchmarks.scenarios import LINEAR, edited
from raq_qutip.channels import coupling_matrices
from raq_qutip.study import outside_linear_range

WEIGHTS, POWERS = np.array([[2, 1, 0.5], [1, 0, 3]]), np.array([[1, 10, 100], [5, 20, 2]]) * 1e-3
UNEVEN = {
    "uplink.weights": WEIGHTS.tolist(),
    "uplink.power": raq.Quantity(POWERS, "W"),
    "uplink.streams": 2,
    "bands.0.lo_min": "30 mV/m",
    "bands.1.lo_max": "45 mV/m",
}


@pytest.fixture(scope="module", params=["accelerated", "qwmmse"])
def method(request):
    return request.param


@pytest.fixture(scope="module")
def results(method):
    return raq.simulate(edited(UNEVEN), 11, method=method, keep_solutions=True)


def log_det_rates(receiver, one):
    """(band, user), for one scheme and trial."""
    scheme, channel = one.scheme.item(), one.channel.values
    gain, noise = np.ones(2), k * (300 + 290 * (10**0.6 - 1)) * 1e5 * np.eye(5)
    if scheme.startswith("q"):
        link = receiver.link(raq.Quantity(one.lo_field.values, "V/m"))
        gain, noise = link.gain, link.noise_covariance
    if scheme == "csdma-mc":
        channel = coupling_matrices(receiver.scenario)[:, None] @ channel
    signal = gain[:, None, None, None] * channel @ one.precoder.values
    own = signal @ signal.conj().mT
    total = own.sum(axis=1, keepdims=True) + noise / 2 if "fdma" in scheme else own.sum(axis=(0, 1)) + noise
    return (np.linalg.slogdet(total).logabsdet - np.linalg.slogdet(total - own).logabsdet) / np.log(2)


def test_reported_rates_are_the_log_det_formula(results):
    receiver = raq.Receiver(edited(UNEVEN))
    for scheme, trial in np.ndindex(6, 11):
        one = results.isel(scheme=scheme, trial=trial)
        rates, bandwidth = log_det_rates(receiver, one), 5e4 if "fdma" in one.scheme.item() else 1e5
        assert_allclose(one.user_rate / bandwidth, rates, atol=1e-8)
        assert one.spectral_efficiency == pytest.approx((WEIGHTS * rates).sum() / 2, rel=1e-9)
        assert one.sum_rate == pytest.approx(bandwidth * rates.sum(), rel=1e-9)


@pytest.mark.slow
def test_rates_in_a_warm_cell_are_those_of_the_exact_model(method):
    receiver = raq.Receiver(edited(preset="warm-cell"))
    results = raq.simulate(
        receiver.scenario, 8, schemes=["qsdma-opt", "qfdma-opt"], method=method, keep_solutions=True
    )
    for scheme, trial in np.ndindex(2, 8):
        one = results.isel(scheme=scheme, trial=trial)
        assert one.spectral_efficiency == pytest.approx(log_det_rates(receiver, one).sum() / 2, rel=1e-4)


def test_power_limits_and_lo_bounds_hold(results):
    power = (abs(results.precoder) ** 2).sum(["antenna", "stream"]).values
    assert (power <= POWERS * (1 + 1e-12)).all() and power.max() > 0.099
    lo = results.lo_field.values[[0, 2]]
    assert (lo >= [0.03, 0.003]).all() and (lo <= [1, 0.045]).all() and np.isclose(lo[..., 0].min(), 0.03)
    assert (results.lo_field.values[[1, 3]] == 0.04).all() and results.lo_field[4:].isnull().all()


def test_the_history_leads_to_the_result(results):
    """The last entry is a copy of the result. The one before is what the search itself saw."""
    history = results.spectral_efficiency_history
    assert_allclose(history.isel(iteration=results.iterations), results.spectral_efficiency, rtol=1e-12)
    assert_allclose(history.isel(iteration=results.iterations - 1), results.spectral_efficiency, rtol=1e-3)


def test_more_iterations_never_give_a_lower_rate(method):
    """Rates of separate runs, since the accelerated method's history is that of its best rate so far."""
    front_end = raq.qwmmse.FrontEnd.tunable(raq.Receiver(edited(UNEVEN)).adapter)
    # With more streams, that method maximises a lower bound, which meets the rate only at the top.
    problem = raq.qwmmse.Problem(front_end, POWERS, WEIGHTS, streams=1)
    channels = np.load(Path(__file__).parents[1] / "data/channels.npy")
    solutions = [raq.qwmmse.solve(channels, problem, method=method, max_iterations=n) for n in range(1, 13)]
    rates = np.array([(WEIGHTS * one.user_rate).sum(axis=(1, 2)) for one in solutions])
    assert (np.diff(rates, axis=0) > -1e-4 * rates[1:]).all()
    assert (rates[-1] > rates[0]).all()


def test_a_trial_does_not_depend_on_its_batch_or_the_workers(results, method):
    fewer = raq.simulate(edited(UNEVEN), 3, method=method, workers=1)
    assert np.array_equal(fewer.user_rate, results.user_rate[:, :3])
    if method == "accelerated":  # Algorithm 1's random start goes by the trial's number
        backwards = raq.simulate(edited(UNEVEN), channels=results.channel.values[::-1], workers=2)
        assert np.array_equal(backwards.user_rate[:, ::-1], results.user_rate)


def test_the_iteration_limit_is_reported(method):
    stopped = raq.simulate(LINEAR, 4, method=method, max_iterations=3)
    assert not stopped.converged.any() and (stopped.iterations == 3).all()


def test_capacity_needs_equal_weights():
    with pytest.raises(raq.InputError, match="equal weights"):
        raq.simulate(edited(UNEVEN), 1, capacity=True)


def test_the_signal_field_is_that_of_free_space_and_decides_the_linear_range():
    """An isotropic source of power P gives the peak field sqrt(η0·P/2π)/d."""
    scenario = edited({"uplink.users_per_band": 1, "uplink.antennas": 1, "uplink.power": "1 W"}, bands=1)
    distances = np.random.default_rng(0).permutation(np.geomspace(100, 2000, 200))
    channels = (
        np.full((200, 1, 1, 5, 1), 1j) * (c / 6.938e9 / (4 * np.pi * distances))[:, None, None, None, None]
    )
    results = raq.simulate(scenario, channels=channels, schemes=["qsdma-noopt", "csdma"])
    field = np.sqrt(mu_0 * c / (2 * np.pi)) / distances
    assert_allclose(results.signal_to_lo[0, :, 0], field / 0.04, rtol=1e-4)
    share = np.mean(field > raq.Receiver(scenario).compression_field().m_as("V/m"))
    assert 0.2 < share < 0.8
    assert_allclose(outside_linear_range(results), [share, 0], atol=0.006)


def test_algorithm_1_never_falls_with_more_antennas_than_elements():
    scenario = edited({"array.elements": 1, "uplink.antennas": 8})
    results = raq.simulate(scenario, 16, method="qwmmse", keep_solutions=True, max_iterations=200)
    assert results.spectral_efficiency_history.diff("iteration").min() > -1e-7


def test_a_receiver_limited_by_shot_noise_alone_finds_its_best_lo():
    quiet = {"readout.voltage_noise": "0 V/sqrt(Hz)", "readout.current_noise": "0 A/sqrt(Hz)"}
    with pytest.warns(raq.ModelWarning, match="stay as written"):
        scenario = edited(quiet | {"ambient_temperature": "0 K", "cell.length": "5 cm"})
    first, second = raq.Receiver(scenario).best_lo()
    fixed = raq.simulate(
        scenario.replace({"bands.0.lo": first, "bands.1.lo": second}), 6, schemes="qsdma-noopt"
    )
    tuned = raq.simulate(scenario, 6, schemes="qsdma-opt")
    assert tuned.spectral_efficiency.mean() >= 0.999 * fixed.spectral_efficiency.mean()
    with pytest.raises(raq.InputError, match="no noise at all"):
        raq.simulate(scenario.replace({"readout.efficiency": 0}), 1, schemes="qsdma-opt")
