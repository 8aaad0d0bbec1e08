"""What a delivered rate holds to, in cases that once failed in silence and in random ones."""

from pathlib import Path

import numpy as np
import pytest

import raq_qutip as raq
from benchmarks.scenarios import LEVELS, edited
from raq_qutip.front_ends.measurement import Measurement
from tests.study.delivered_cases import objective, random_case, ratios, scored_linear_solutions

CHANNELS = np.load(Path(__file__).parents[1] / "data/channels.npy")
ZERO_FORCING = {"uplink.combiner": "zf", "uplink.streams": 1, "uplink.users_per_band": 2}
QUICK_SEEDS = (21, 23, 25, 27)
SLOW_SEEDS = (17, 19, 22, 26, 31, 32, 38)
LONG_SEEDS = (15, 34, 36)


def delivered(edits):
    return edited({"readout.distortion": True} | edits)


def over_the_linear_solutions(scenario, scheme, channels):
    found = raq.simulate(scenario, channels=channels, schemes=scheme)
    scored = scored_linear_solutions(scenario, scheme, channels)
    return objective(scenario, found).mean() / objective(scenario, scored).mean()


def test_the_expansions_range_does_not_hold_back_a_wide_band():
    scenario = delivered({"readout.bandwidth": "1 MHz"})
    assert over_the_linear_solutions(scenario, "qsdma-noopt", CHANNELS[:2]) > 0.99


def test_free_lo_fields_never_harm_zero_forcing():
    scenario = delivered(ZERO_FORCING | {"uplink.power": "30 dBm"})
    free, fixed = raq.simulate(scenario, 2, schemes=["qsdma-opt", "qsdma-noopt"]).sum_rate.values
    assert (free >= fixed).all()


@pytest.mark.parametrize("goal", ["sum", "max-min"])
def test_faint_signals_get_the_linear_models_lo_fields_or_better(goal):
    scenario = delivered({"uplink.power": "-30 dBm", "uplink.objective": goal})
    assert over_the_linear_solutions(scenario, "qfdma-opt", CHANNELS) > 0.99


def test_a_narrow_response_meets_a_dense_integral_of_the_link():
    """The link is for weak signals. At these fields, distortion costs 1 % from -30 dBm on."""
    scenario = delivered({"bands.0.lo": "3 mV/m", "bands.1.lo": "5 mV/m", "uplink.power": "-60 dBm"})
    found = raq.simulate(scenario, channels=CHANNELS[:2], schemes="qsdma-noopt", keep_solutions=True)
    link = raq.Receiver(scenario).link(frequency=raq.Quantity((np.arange(1000) + 0.5) / 10, "kHz"))
    signals = link.gain[:, None, :, None, None, None] * (CHANNELS[:2] @ found.precoder.values[0])
    own = signals @ signals.conj().mT  # (frequency, trial, band, user, element, element)
    everything = (own.sum(axis=(2, 3)) + link.noise_covariance[:, None])[:, :, None, None]
    nats = np.linalg.slogdet(everything).logabsdet - np.linalg.slogdet(everything - own).logabsdet
    expected = 100e3 * nats.mean(axis=0).sum(axis=(1, 2)) / np.log(2)
    np.testing.assert_allclose(found.sum_rate[0], expected, rtol=0.003)


@pytest.mark.long
def test_rates_deep_in_saturation_scatter_around_that_of_a_long_signal():
    """A slight change of a channel gives it another random signal. The manual says about 5 %."""
    long = 6940  # bit/s, from 300 frames: with `measurement.MOST_FRAMES` = 300, and `RATE_ERROR` near 0
    scenario = delivered(ZERO_FORCING | {"uplink.power": "45 dBm"})
    channels = CHANNELS[:1, :, :2] * (1 + 1e-3 * np.arange(12))[:, None, None, None, None]
    rates = raq.simulate(scenario, channels=channels, schemes="qsdma-noopt").sum_rate.values
    assert 0 < rates.std(ddof=1) < 0.07 * long
    assert rates.mean() == pytest.approx(long, rel=0.03)


@pytest.mark.parametrize(
    "seed",
    [
        *QUICK_SEEDS,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS),
        *(pytest.param(seed, marks=pytest.mark.long) for seed in LONG_SEEDS),
    ],
)
@pytest.mark.filterwarnings("ignore:readout.if_centre does not change")
def test_a_random_scenario_keeps_the_three_promises(seed):
    over_linear_solutions, over_master_equation, opt_over_noopt = ratios(*random_case(seed), trials=3)
    assert (over_linear_solutions > 0.99).all()
    np.testing.assert_allclose(over_master_equation, 1, atol=0.03)
    assert (opt_over_noopt >= 1).all()


def test_the_optimisers_means_do_not_fall():
    """Below those of a search that also moves from point to point in the table, as that of 6e9442f did."""
    scenario, powers = delivered({}), {"uplink.power": "0 dBm:30 dBm:4"}
    found = raq.sweep(scenario, powers, channels=CHANNELS, schemes=["qsdma-opt", "qfdma-opt"])
    known = [[12.53, 22.02], [19.45, 35.16], [21.63, 38.13], [21.65, 38.16]]
    assert (found.spectral_efficiency.mean("trial").values > 0.99 * np.array(known)).all()


@pytest.mark.long
def test_a_search_over_many_bands_needs_no_master_equation_and_loses_nothing_by_that(monkeypatch):
    scenario = edited({"readout.distortion": True}, 6)
    channels = raq.draw_channels(scenario, 2)
    scored = scored_linear_solutions(scenario, "qfdma-opt", channels)
    monkeypatch.delattr(Measurement, "measure")
    found = raq.simulate(scenario, channels=channels, schemes="qfdma-opt")
    assert found.sum_rate.mean() > 0.99 * scored.sum_rate.mean()


@pytest.mark.long
@pytest.mark.parametrize(("elements", "bands"), [(1024, 2), (5, 12)])
def test_the_largest_receivers_deliver_a_little_less_than_the_linear_model(elements, bands):
    levels = [*LEVELS, "46P3/2", "43F7/2", "51P3/2", "48F7/2"][:bands]
    edits = {"array.elements": elements, "bands": [{"level": level} for level in levels]}
    edits |= {"uplink.power": "-10 dBm", "readout.bandwidth": "10 kHz"}
    channels = raq.draw_channels(edited(edits), 1)
    found, linear = (
        raq.simulate(one, channels=channels, schemes="qsdma-opt").sum_rate.item()
        for one in (delivered(edits), edited(edits))
    )
    scored = scored_linear_solutions(delivered(edits), "qsdma-opt", channels).sum_rate.item()
    assert 0.9 * linear < 0.99 * scored < found < 1.01 * linear
