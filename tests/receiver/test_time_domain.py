"""The compiled time domain against ``qutip.mesolve``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import raq_qutip as raq
from benchmarks.scenarios import edited
from raq_qutip.physics import time_domain
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.validation import mesolve

THIN = {"cell.density": "1e9 cm^-3"}


def two_tones(times, first, second):
    return np.exp(2j * np.pi * np.outer(times, [40e3, 70e3])) * [first, second]


def current(receiver, times, signal, lo=None):
    return receiver.time_response(raq.Quantity(times, "s"), raq.Quantity(signal, "V/m"), lo).m_as("A")


def test_the_products_of_two_tones():
    """The peak currents are those of a run of mesolve; `mesolve.transmission` gives them again."""
    receiver, times = raq.Receiver(edited({"bands.1.dipole": "1214.63 e*a0"})), np.arange(4001) * 0.5e-6
    settled = current(receiver, times, two_tones(times, 2e-3, 1.5e-3), ["20 mV/m", "20 mV/m"])[-200:]
    nanoamperes = 1e7 * np.abs(np.fft.rfft(settled))[[4, 7, 3, 8, 11, 14, 1, 10]]
    expected = [51.865, 23.075, 0.5772, 0.8082, 0.7459, 0.0852, 0.0125, 0.0026]
    assert_allclose(nanoamperes, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("edits", "field", "microseconds"),
    [
        ({}, 0.002, 20),
        ({}, 0.1, 20),
        ({"bands.0.detuning": "-1 MHz", "bands.1.detuning": "0.3 MHz", "probe.detuning": "30 MHz"}, 0.05, 5),
        (THIN | {"cell.depletion": True}, 0.06, 5),
        pytest.param({"cell.doppler": True, "cell.transit_rate": "50 kHz"}, 0.06, 2, marks=pytest.mark.slow),
    ],
    ids=["weak", "stronger than the LO", "detuned", "thick", "warm"],
)
def test_an_abrupt_signal_follows_mesolve(edits, field, microseconds):
    receiver, times = raq.Receiver(edited(edits)), np.linspace(0, microseconds * 1e-6, 101)
    cell, signal = VapourCell(receiver.scenario.si), two_tones(times, field, 0.7j * field)
    expected, found = mesolve.transmission(cell, cell.lo, times, signal), current(receiver, times, signal)
    assert_allclose(found / found[0] * expected[0], expected, rtol=0, atol=1e-4 * np.ptp(expected))


@pytest.mark.slow
@pytest.mark.parametrize("laser", ["probe", "control"])
def test_a_far_detuned_cell_follows_scipy(laser):
    """Here the swing is too small for mesolve, which follows ρ itself and not its change."""
    cell, times = VapourCell(edited({f"{laser}.detuning": "100 MHz"}).si), np.linspace(0, 0.5e-6, 26)
    signal, (vapour,), at = two_tones(times, 0.05, 0.035j), cell.vapours, cell.tree.parameters(cell.lo[None])
    equations, drives = vapour.equations, CubicSpline(times, np.hstack([signal.real, signal.imag]))
    at_rest = (
        equations.fixed + sum(p * term for p, term in zip(at[0], equations.terms, strict=True))
    ).toarray()
    terms = np.array([term.toarray() for term in (*equations.terms[:2], *equations.quadratures)])
    steady, trace = equations.state(at)[0], at_rest[0] / at_rest[0, 0]

    def slope(time, y):
        change = at_rest @ y + drives(time) @ (terms @ (steady + y))
        return np.append(-trace[1:] @ change[1:], change[1:])

    y = solve_ivp(slope, times[[0, -1]], 0 * steady, "RK45", times, rtol=1e-8, atol=1e-18).y
    expected = -vapour.depth_per_coherence(at) * (equations.coherence.imag @ y)
    found = np.log(time_domain.transmission(cell, cell.lo[None], times, signal[None])[0])
    assert_allclose(found - found[0], expected, rtol=0, atol=1e-4 * np.ptp(expected))


def test_a_short_late_pulse_is_not_missed():
    receiver, times = raq.Receiver("dual-band"), np.linspace(0, 200e-6, 20001)
    signal = np.outer(np.exp(-(((times - 190e-6) / 40e-9) ** 2)), [0.02, 0])
    whole, late = current(receiver, times, signal), current(receiver, times[18900:], signal[18900:])
    assert np.ptp(late) > 1e-3 * late[0]
    assert_allclose(whole[18900:], late, rtol=0, atol=1e-4 * np.ptp(late))


@pytest.mark.parametrize(
    "edits", [{}, THIN | {"cell.depletion": True}, {"cell.doppler": True}], ids=["thin", "thick", "warm"]
)
def test_a_waveform_does_not_depend_on_its_batch(edits):
    receiver, times = raq.Receiver(edited(edits)), np.linspace(0, 3e-6, 16)
    signals = np.linspace(0, 1, 12).reshape(3, 4, 1, 1) * two_tones(times, 0.02, 0.01)
    lo = raq.Quantity([[[0.02, 0.03]], [[0.04, 0.04]], [[0.01, 0.05]]], "V/m")
    batch = current(receiver, times, signals, lo)
    assert batch.shape == (3, 4, 16)
    assert_array_equal(batch[2, 1], current(receiver, times, signals[2, 1], lo[2, 0]))
    assert_allclose(batch[0, 0], receiver.response(lo[0, 0]).photocurrent.m_as("A"), rtol=1e-12)
    assert current(receiver, times, signals[:0, 0]).shape == (0, 16)


def test_lo_points_must_fit_the_waveforms():
    with pytest.raises(raq.InputError, match=r"lo: got \(2,\) LO points for \(3,\) waveforms"):
        current(
            raq.Receiver("dual-band"), [0, 1e-6], np.zeros((3, 2, 2)), raq.Quantity(np.ones((2, 2)), "V/m")
        )
