"""The delivered rate, against the master equation and against closed forms."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import raq_qutip as raq
from benchmarks.scenarios import edited
from raq_qutip import qwmmse
from raq_qutip.front_ends.atoms import AtomicFrontEnd

CHANNELS = np.load(Path(__file__).parents[1] / "data/channels.npy")
ON = {"readout.distortion": True}
FIXED = ["qsdma-noopt", "qfdma-noopt"]


def at(dbm, edits=None, **keywords):
    return edited({"uplink.power": f"{dbm} dBm"} | (edits or {}), **keywords)


def linear_solutions_delivered(dbm, scheme, channels, edits=None):
    one = raq.simulate(at(dbm, edits), channels=channels, schemes=scheme, keep_solutions=True).squeeze(
        "scheme"
    )
    return raq.evaluate(at(dbm, ON | (edits or {})), scheme, channels, one.precoder, one.lo_field)


@pytest.mark.parametrize("edits", [{}, {"cell.depletion": True}], ids=["thin", "thick"])
def test_slow_signals_meet_the_closed_form_of_a_memoryless_cell(edits):
    """With T(|E + s|) = Σ c_jk·s^j·conj(s)^k, the gain is c10 + 2·c21·P, and in band are, with their shares,
    |s|² (variance P², half of it), s² (2·P², half), s²·conj(s) (2·P³, 2/3), s·conj(s)² (1/6), s³ (6·P³, 1/6).
    """
    receiver = raq.Receiver(
        edited(
            edits | {"readout.bandwidth": "1 Hz", "cell.transit_rate": "20 kHz", "cell.density": "1e9 cm^-3"},
            bands=1,
        )
    )
    radii, phases = 1e-3 * np.arange(1, 5), np.exp(2j * np.pi * np.arange(16) / 16)
    light = receiver.response(
        raq.Quantity(abs(0.04 + np.outer(radii, phases))[..., None], "V/m")
    ).transmission
    harmonics = np.fft.fft(light, norm="forward").real

    def series(order):
        return np.linalg.solve(radii[:, None] ** (order + 2 * np.arange(4)), harmonics[:, order])

    (_, c11, *_), (c10, c21, *_), (c20, *_), (c30, *_) = map(series, range(4))
    table = AtomicFrontEnd(receiver.adapter, np.zeros((1, 1), int), np.ones(1)).table
    scale, per_watt = table.gain[0, 0, 0].real / c10, 8 * np.pi * 376.730313 * (6.938e9 / 299792458) ** 2
    assert_allclose(table.gain[0, :, 0].real, receiver.link().gain[0], rtol=1e-3)
    assert_allclose(table.gain_change[0, :, 0, 0].real, scale * 2 * c21 * per_watt, rtol=1e-2)
    variance, third = table.plan.width @ table.coefficients[0], table.products[:, 2] < 2
    assert variance[~third].sum() == pytest.approx(scale**2 * per_watt * (c11**2 / 2 + c20**2), rel=1e-2)
    assert variance[third].sum() == pytest.approx(
        scale**2 * per_watt**2 * (5 / 3 * c21**2 + c30**2), rel=1e-2
    )


@pytest.mark.parametrize(
    ("dbm", "sdma", "fdma"),
    [(0, 12.56, 22.03), (10, 18.77, 34.14), pytest.param(20, 13.34, 22.45, marks=pytest.mark.slow)],
)
def test_what_the_linear_models_solutions_deliver(dbm, sdma, fdma):
    """The means are from a separate Runge–Kutta code for the master equation, with 8 sub-bands."""
    for scheme, expected in (("qsdma-opt", sdma), ("qfdma-opt", fdma)):
        rates = linear_solutions_delivered(dbm, scheme, CHANNELS).spectral_efficiency
        assert rates.mean() == pytest.approx(expected, rel=0.01 if dbm < 20 else 0.04)


def test_weak_signals_get_the_linear_rate_of_each_slices_own_place():
    scenario = at(-20, ON | {"readout.if_centre": "120 kHz"})
    results = raq.simulate(
        scenario, channels=CHANNELS[:2], schemes="qfdma-noopt", keep_solutions=True, method="qwmmse"
    )
    link = raq.Receiver(scenario).link(frequency=raq.Quantity(70 + 12.5 * (np.arange(8) + 0.5), "kHz"))
    rates = [
        qwmmse.evaluate(
            CHANNELS[:2],
            qwmmse.Problem(qwmmse.FrontEnd.fixed(abs(gain), noise), 1e-5, slices=[[0], [1]]),
            results.precoder[0],
        ).user_rate
        for gain, noise in zip(link.gain, link.noise_covariance, strict=True)
    ]
    expected = np.stack([np.mean(rates[:4], axis=0)[:, 0], np.mean(rates[4:], axis=0)[:, 1]], axis=1)
    assert_allclose(results.user_rate[0], 50e3 * expected, rtol=1e-3, atol=1e-3)
    assert (results.signal_to_distortion > 1e4).all()


def test_algorithm_1_and_the_capacity_stay_those_of_the_linear_model():
    keywords = {"channels": CHANNELS[:2], "schemes": ["qsdma-noopt", "csdma"], "method": "qwmmse"}
    linear, real = (
        raq.simulate(at(10, edits), keep_solutions=True, capacity=True, **keywords) for edits in ({}, ON)
    )
    xr.testing.assert_equal(linear[["precoder", "capacity"]], real[["precoder", "capacity"]])
    assert (real.spectral_efficiency[0] < linear.spectral_efficiency[0]).all()
    xr.testing.assert_equal(real.spectral_efficiency[1], linear.spectral_efficiency[1])
    assert real.signal_to_distortion[1].isnull().all()


def test_a_plugins_successive_decoding_is_scored_as_such():
    def successive(channels, problem, scenario):
        return qwmmse.capacity(channels, problem)

    def linear(channels, problem, scenario):
        return qwmmse.evaluate(channels, problem, qwmmse.capacity(channels, problem).precoder)

    schemes = [
        raq.Scheme(f.__name__, lambda s: [raq.Slot([raq.Slice([0, 1])])], solve=f)
        for f in (successive, linear)
    ]
    quiet = {"readout.bandwidth": "1 kHz"}  # no roll-off
    before, after = (
        raq.simulate(at(-20, quiet | edits), channels=CHANNELS[:2], schemes=schemes) for edits in ({}, ON)
    )
    assert (before.spectral_efficiency[0] > 1.02 * before.spectral_efficiency[1]).all()
    assert_allclose(after.user_rate, before.user_rate, rtol=5e-3, atol=1)


@pytest.mark.parametrize(
    "edits",
    [
        {"uplink.combiner": "zf", "uplink.streams": 1, "array.elements": 6},
        {"uplink.pilots": 24, "uplink.coherence": 200},
    ],
    ids=["zero forcing", "pilots"],
)
def test_other_receivers_keep_their_linear_rate_without_distortion_and_rolloff(edits):
    edits = edits | {"readout.bandwidth": "1 kHz"}
    one = raq.simulate(at(-20, edits), 2, schemes="qsdma-noopt", keep_solutions=True).squeeze("scheme")
    linear, real = (
        raq.evaluate(at(-20, edits | more), "qsdma-noopt", one.channel, one.precoder) for more in ({}, ON)
    )
    assert_allclose(real.spectral_efficiency, linear.spectral_efficiency, rtol=5e-3)


def test_keys_that_do_not_reach_a_rate_say_so():
    with pytest.warns(raq.ModelWarning, match="readout.if_centre does not change"):
        raq.simulate(at(0, {"readout.if_centre": "60 kHz"}), 1, schemes=FIXED[0])


@pytest.mark.long
@pytest.mark.parametrize(
    ("dbm", "edits", "bands"), [(10, {}, 2), (30, {}, 2), (30, {"readout.if_centre": "150 kHz"}, 2)], ids=str
)
def test_the_optimisers_rates_are_those_of_the_master_equation(dbm, edits, bands):
    checks = raq.study.validate(at(dbm, ON | edits, bands=bands))
    assert sum("delivered rate" in check.name for check in checks) == 4
    assert [check.name for check in checks if not check.passed] == []


@pytest.mark.slow
def test_sublevels_work_in_a_thin_cell():
    thin = {"cell.depletion": False, "cell.profile": "uniform"}
    scenario = at(-10, ON | thin, bands=1, preset="laboratory")
    scenario = scenario.replace({"readout.bandwidth": "1 kHz", "uplink.power": "-30 dBm"})  # no roll-off
    linear = scenario.replace({"readout.distortion": False})
    delivered, expected = (
        raq.simulate(one, 2, schemes=FIXED[0]).spectral_efficiency for one in (scenario, linear)
    )
    assert_allclose(delivered, expected, rtol=0.01)
