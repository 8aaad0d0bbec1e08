"""Signals at IFs of MHz in a warm cell, and the compression field at any IF."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raq_qutip as raq
from benchmarks.scenarios import edited
from raq_qutip.physics import compression, harmonic_balance, propagation, sidebands, time_domain, volterra
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.harmonic_balance import Tone
from raq_qutip.receiver import validation
from raq_qutip.receiver.validation import mesolve

slow = pytest.mark.slow
THIN = {"cell.depletion": False}
FAST = {"readout.if_centre": "4 MHz"}
QUICK = {"cell.transit_rate": "50 kHz", "cell.density": "1e9 cm^-3"}  # at rest, and settled within 20 µs
SUBLEVELS = THIN | {"cell.sublevels": True}
RESONANT = THIN | {
    "cell.transit_rate": "109202 1/s",
    "probe.detuning": "0 Hz",
    "control.detuning": "0 Hz",
    "bands.0.detuning": "0 Hz",
    "bands.0.lo": "0.5 V/m",
}


def warm(edits, bands=1):
    return VapourCell(edited(edits, bands, "warm-cell").si)


def tones(amplitudes, hertz, microseconds=20, samples=24):
    """Times, and the envelope of one tone in each band."""
    times = np.arange(0, microseconds * 1e-6, 1 / (samples * np.abs(hertz).max()))
    return times, np.exp(2j * np.pi * np.outer(times, hertz)) * amplitudes


def settled(light, times, hertz):
    """The amplitude of exp(iδt) in T/T̄, over the last quarter of the record."""
    count = len(times) // 4
    change = (light / light[0] - 1) * np.exp(-2j * np.pi * hertz * times)
    return np.average(change[-count:], weights=np.hanning(count))


def linear(cell, hertz):
    return cell.sideband_response(cell.lo, np.array([hertz]))[0] / 2


@pytest.mark.parametrize(
    ("edits", "hertz"),
    [
        (THIN, [4e6]),
        (THIN, [-1e6]),
        pytest.param(THIN, [1e6, 4e6], marks=slow),
        pytest.param({}, [4e6], marks=slow),
        pytest.param(THIN | {"cell.profile": "gaussian"}, [4e6], marks=slow),
        pytest.param(SUBLEVELS, [2e6], marks=slow),
    ],
    ids=["thin", "below the LO", "two bands", "thick", "Gaussian beams", "sublevels"],
)
def test_weak_fast_tones_follow_the_if_response(edits, hertz):
    cell, (times, envelope) = warm(edits, len(hertz)), tones(1e-5, hertz)
    rise = np.sin(np.pi / 2 * np.minimum(times / 2e-6, 1))[:, None] ** 2
    light = time_domain.transmission(cell, cell.lo[None], times, (rise * envelope)[None])[0]
    for band, own in enumerate(hertz):
        assert settled(light, times, own) == pytest.approx(1e-5 * linear(cell, own)[band], rel=3e-3)


def test_fixed_steps_follow_the_scenarios_if_band():
    cell, (times, envelope) = warm(THIN | FAST), tones(1e-5, [4.03e6])
    light = time_domain.transmission(cell, cell.lo[None], times, envelope[None], times[1])[0]
    assert settled(light, times, 4.03e6) == pytest.approx(1e-5 * linear(cell, 4.03e6)[0], rel=3e-3)


def test_the_kernels_of_a_fast_tone():
    """The gain is that of the IF response, and its change that of harmonic balance."""
    cell, field = warm(THIN), 0.02
    tuples = volterra.Tuples(
        np.arange(2), np.array([4e6, -4e6]), np.zeros((0, 2), int), np.array([[0, 0, 1]])
    )
    transmission, terms, _ = volterra.kernels(cell, cell.lo, tuples)
    assert terms[0] / transmission == pytest.approx(linear(cell, 4e6)[0], rel=3e-3)
    weak, strong = harmonic_balance.beat(
        cell, np.tile(cell.lo, (2, 1)), np.array([1e-6, field]), Tone(0, 4e6)
    )
    assert field**2 / 2 * terms[-1] / terms[0] == pytest.approx(strong / weak * 1e-6 / field - 1, rel=0.1)


def test_slow_signals_take_few_velocity_classes():
    cell, (times, envelope) = warm({}, 2), tones(0.01, [4e4, 7e4], 200)

    def classes(frequencies):
        at_lo = cell.tree.parameters(cell.lo)
        return len(next(propagation.velocity_classes(cell, at_lo, frequencies)).weights)

    for frequencies in (sidebands.of_if_band(cell), sidebands.of_signal(cell, cell.lo, times, envelope)):
        assert classes(frequencies) <= 1.2 * classes(np.zeros(0))


def test_a_weak_fast_tone_is_found_beside_a_strong_slow_one_at_uneven_times():
    cell, times = warm(THIN), 40e-6 * np.linspace(0, 1, 3000) ** 1.1
    envelope = np.exp(2j * np.pi * np.outer(times, [5e4, -4e6])) @ [[1e-4], [1e-6]]
    found = sidebands.of_signal(cell, cell.lo, times, envelope)
    assert np.abs(found - 4e6).min() < 5e4
    assert not ((found > 5e5) & (np.abs(found - 4e6) > 5e5)).any()


def test_validate_notices_velocity_classes_that_miss_the_if(monkeypatch):
    cell = warm(THIN | FAST)
    assert validation._weak_tone(cell, cell.lo).passed
    monkeypatch.setattr(sidebands, "of_signal", lambda *_: np.zeros(0))
    assert not validation._weak_tone(cell, cell.lo).passed


def test_the_compression_field_of_a_warm_cell_at_5_mhz():
    """The values are those of a separate harmonic balance, and of the steady state around the beat."""
    receiver = raq.Receiver(edited(RESONANT | {"readout.if_centre": "5 MHz"}, 1, "warm-cell"))
    assert_allclose(receiver.compression_field().m_as("V/m"), 0.074, atol=5e-4)
    assert_allclose(receiver.compression_field(frequency="0 Hz").m_as("V/m"), 0.194, atol=5e-4)
    assert_allclose(receiver.compression_field(frequency="1 Hz").m_as("V/m"), 0.194, atol=1e-3)


@pytest.mark.parametrize(
    ("edits", "preset", "hertz"),
    [
        (QUICK | {"bands.0.detuning": "150 kHz"}, "dual-band", -4e5),
        (QUICK | {"cell.depletion": True}, "dual-band", 4e5),
        (QUICK | {"cell.profile": "gaussian"}, "dual-band", 4e5),
        pytest.param(THIN, "warm-cell", 4e6, marks=slow),
        pytest.param({}, "warm-cell", 1e6, marks=slow),
    ],
    ids=["detuned", "thick", "Gaussian beams", "warm", "warm and thick"],
)
def test_a_tone_at_the_compression_field_is_1_db_off_in_time(edits, preset, hertz):
    cell = VapourCell(edited(edits, 1, preset).si)
    field = compression.compression_field(cell, cell.lo, hertz)
    times, envelope = tones(field, [hertz], 60 if preset == "dual-band" else 24)
    light = time_domain.transmission(cell, cell.lo[None], times, envelope[None])[0]
    gain = abs(settled(light, times, hertz) / (field * linear(cell, hertz))[0])
    assert abs(20 * np.log10(gain)) == pytest.approx(1, abs=0.03 if preset == "dual-band" else 0.08)


@pytest.mark.parametrize("largest_dense", [100, 0], ids=["continued fraction", "GMRES"])
def test_harmonic_balance_follows_mesolve_in_a_thick_cell(largest_dense, monkeypatch):
    monkeypatch.setattr(harmonic_balance, "_LARGEST_DENSE", largest_dense)
    edits = {"cell.transit_rate": "300 kHz", "cell.density": "1e8 cm^-3", "cell.depletion": True}
    cell = VapourCell(edited(edits | {"bands.0.detuning": "200 kHz"}, 1).si)
    times, envelope = tones(0.06, [1e6], 7.99)
    light = mesolve.transmission(cell, cell.lo, times, envelope)
    expected = np.mean(((light / light[0] - 1) * envelope[:, 0].conj() / 0.06)[-24:])
    found = harmonic_balance.beat(cell, cell.lo[None], np.array([0.06]), Tone(0, 1e6))[0]
    assert found == pytest.approx(expected, rel=1e-3)


@slow
@pytest.mark.parametrize(
    ("rough", "tolerance"), [pytest.param(False, 0.02, marks=pytest.mark.long), (True, 0.1)]
)
def test_harmonic_balance_of_sublevels_meets_the_steady_state_around_a_slow_beat(rough, tolerance):
    """The tolerances are of the dB, and so twice those of the field."""
    cell, ratio = warm(SUBLEVELS | {"bands.0.lo": "0.5 V/m"}), np.array([0.3])
    steady, at_1_hz = (
        compression._departure_at(cell, cell.lo[None], Tone(0, hertz, rough))(ratio) for hertz in (0, 1)
    )
    assert_allclose(at_1_hz, steady, rtol=tolerance)


def test_with_sublevels_a_tone_counts_as_a_slow_one_of_the_same_compression():
    """The rule itself needs no sublevels, and in a thin cell it is exact at the scenario's LO."""
    cell = warm(RESONANT | {"readout.if_centre": "5 MHz"})
    lo, ratio = np.tile(cell.lo, (2, 1)), np.array([0.07, 0.078]) / 0.5
    factor = compression.slow_over_if_field(cell, 0)

    def gains(log_lo):
        value, gradient, hessian = cell.log_transmission(np.exp(log_lo))
        slope = np.exp(log_lo) * (hessian[:, 0] + gradient**2)
        return np.exp(value)[:, None] * np.hstack([gradient, slope])

    compressed = compression.is_compressed_with_sublevels(cell, lo, 0, ratio, gains, lambda: factor)
    assert compressed.tolist() == [False, True]


@pytest.mark.parametrize("spread", [0, 1e-6], ids=["one LO point", "many"])
def test_the_linear_range_ends_at_the_compression_field_of_the_if(spread):
    cell = warm(RESONANT | {"readout.if_centre": "5 MHz"})
    lo, fields = cell.lo + spread * np.c_[:4], np.array([0.02, 0.07, 0.078, 0.15])
    assert compression.is_compressed(cell, lo, 0, fields / 0.5).tolist() == [False, False, True, True]


def test_the_compression_field_takes_one_frequency():
    with pytest.raises(raq.InputError, match="frequency: got 2 values"):
        raq.Receiver("dual-band").compression_field(frequency=["1 kHz", "2 kHz"])
