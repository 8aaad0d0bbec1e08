"""The fast solver against QuTiP, closed forms and symmetries."""

import pickle
import warnings

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.constants import Boltzmann, hbar
from scipy.special import wofz

import raq_qutip as raq
from benchmarks.scenarios import edited
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.vapour import Vapour

MHZ = 2e6 * np.pi


def fields(values):
    return raq.Quantity(np.asarray(values, float), "V/m")


def detuned(bands, **more):
    parts = ["probe", "control", *(f"bands.{band}" for band in range(bands))]
    detunings = {
        f"{part}.detuning": f"{mhz} MHz" for part, mhz in zip(parts, [2, -0.7, 1.5, -1, 3, 0.4], strict=False)
    }
    return edited(detunings | {"cell.density": "1e9 cm^-3"} | more, bands)


def by_qutip(receiver, lo):
    return qutip.steadystate(receiver.hamiltonian(fields(lo)), receiver.collapse_operators()).full()


def test_the_hamiltonian_and_the_signs_of_its_detunings():
    receiver = raq.Receiver(detuned(2))
    below, above = (band.dipole * 0.04 / hbar / MHZ for band in receiver.scenario.si.bands)
    upper = np.zeros((5, 5))
    upper[[0, 1, 2, 2], [1, 2, 3, 4]] = np.array([8.08, 2.05, below, above]) / 2
    expected = upper + upper.T + np.diag([0, -2, -1.3, -1.3 + 1.5, -1.3 + 1])
    assert_allclose(receiver.hamiltonian().full() / MHZ, expected, atol=1e-12)


@pytest.mark.parametrize("bands", [1, 2, 3, 4])
def test_state_gain_and_jacobian_against_qutip(bands):
    receiver, lo, step = raq.Receiver(detuned(bands)), np.linspace(0.05, 0.2, bands), 2e-5
    assert np.abs(receiver.steady_state(fields(lo)).full() - by_qutip(receiver, lo)).max() < 1e-8
    point, axes = receiver.response(fields(lo)), step * np.eye(bands)
    depth = np.log(point.transmission) / point.coherence.imag

    def current_per_length(at):
        clear = point.photocurrent.m_as("A") / point.transmission
        return clear * np.exp(depth * by_qutip(receiver, at)[1, 0].imag) / 0.02

    gain = [(current_per_length(lo + a) - current_per_length(lo - a)) / (2 * step) for a in axes]
    assert_allclose(point.transconductance.m_as("S"), gain, rtol=1e-5)
    jacobian = np.zeros((bands, bands))
    for m, n in zip(*np.triu_indices(bands), strict=True):
        corners = [
            i * j * current_per_length(lo + i * axes[m] + j * axes[n]) for i in (1, -1) for j in (1, -1)
        ]
        jacobian[m, n] = jacobian[n, m] = sum(corners) / (4 * step**2)
    assert_allclose(point.jacobian.m_as("S*m/V"), jacobian, atol=1e-4 * np.abs(jacobian).max())


def test_the_three_level_weak_probe_formula():
    receiver = raq.Receiver(detuned(1, **{"probe.rabi": "100 Hz"}))
    probe, control = 2.6 - 2j, 0.0039 / 2 - 1.3j  # half a decay rate, less i times the detuning
    expected = -0.5j * 1e-4 / (probe + 2.05**2 / 4 / control)
    assert receiver.steady_state(fields([0])).full()[1, 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("megahertz", [0, 3, 250, -600])
def test_a_weak_probe_alone_sees_the_voigt_profile(megahertz):
    edits = {"cell.doppler": True, "probe.rabi": "100 Hz", "control.rabi": "0 Hz"}
    receiver = raq.Receiver(edited(edits | {"probe.detuning": f"{megahertz} MHz"}, bands=1))
    si = receiver.scenario.si
    width = 2 * np.pi / si.probe.wavelength * np.sqrt(2 * Boltzmann * 300 / si.mass)
    voigt = np.sqrt(np.pi) / width * wofz((megahertz + 2.6j) * MHZ / width)
    assert receiver.steady_state().full()[1, 0] == pytest.approx(-0.5j * si.probe.rabi * voigt, rel=1e-7)


def test_a_depleted_two_level_probe_follows_the_saturated_beer_law():
    """ln T + s·(T − 1) = −(the weak probe's depth), with the saturation s = 2Ω²/Γ² at the entrance."""
    edits = {"control.rabi": "0 Hz", "probe.detuning": "0 Hz", "cell.density": "5e8 cm^-3"}
    with pytest.warns(raq.ModelWarning, match="control.rabi is zero"):
        thin, thick = (
            raq.Receiver(edited(edits | {"cell.depletion": on}, bands=1)).response().transmission
            for on in (False, True)
        )
    saturation = 2 * (8.08 / 5.2) ** 2
    assert thick < 0.8 * thin
    assert np.log(thick) + saturation * (thick - 1) == pytest.approx(
        np.log(thin) * (1 + saturation), rel=1e-7
    )


def test_with_equal_decays_only_the_sum_of_squared_rabi_frequencies_counts():
    still = {f"{part}.detuning": None for part in ("probe", "control", "bands.0", "bands.1")}
    receiver = raq.Receiver(edited(still | {"bands.1.decay": "1.7 kHz"}))
    angles, dipoles = np.linspace(0, np.pi / 2, 7), [band.dipole for band in receiver.scenario.si.bands]
    lo = np.column_stack([np.cos(angles), np.sin(angles)]) * MHZ * hbar / dipoles
    coherence = receiver.response(fields(lo)).coherence
    assert_allclose(coherence, coherence[0], rtol=1e-9)


def test_swapping_two_bands_swaps_their_gains():
    scenario = detuned(2, **{"bands.0.lo": "25 mV/m"})
    one, other = (
        raq.Receiver(s).response() for s in (scenario, scenario.replace({"bands": scenario["bands"][::-1]}))
    )
    assert_allclose(one.transconductance.m, other.transconductance.m[::-1], rtol=1e-9)
    assert_allclose(one.noise_temperature.m, other.noise_temperature.m[::-1], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "edits",
    [
        {},
        {"cell.doppler": True, "probe.rabi": "50 kHz"},
        {"cell.doppler": True, "probe.detuning": "300 MHz", "control.detuning": "-500 MHz"},
        {"cell.depletion": True},
        {"cell.transit_rate": "50 kHz"},
        {"cell.dephasing": "30 kHz"},
        {"probe.linewidth": "10 kHz", "control.linewidth": "50 kHz"},
    ],
    ids=str,
)
def test_each_effect_alone_passes_validation(edits):
    checks = raq.Receiver(detuned(2, **edits)).validate()
    assert [check for check in checks if not check.passed] == []


def test_validation_catches_a_wrong_solver(monkeypatch):
    honest = Vapour.state
    monkeypatch.setattr(Vapour, "state", lambda self, settings: honest(self, settings) * (1 + 1e-6))
    assert not raq.Receiver("dual-band").validate()[0].passed


def test_a_ladder_without_a_unique_steady_state_is_refused():
    with pytest.raises(raq.InputError, match=r"bands\.0\.decay, bands\.1\.decay.*no unique steady state"):
        raq.Receiver(edited({"bands.0.decay": "0 Hz", "bands.1.decay": "0 Hz"}))
    undriven = raq.Receiver(edited({"bands.0.decay": "0 Hz"}))
    with pytest.raises(raq.InputError, match=r"bands\.0\.decay.*no unique steady state"):
        undriven.response(fields([0, 0.04]))


@pytest.mark.parametrize(
    "lo", [[0.04, 0.04], fields([0.04]), fields([-1, 1]), ["1 V", "1 V"], fields([np.nan, 1])]
)
def test_bad_lo_fields_are_refused(lo):
    with pytest.raises(raq.InputError, match="lo"):
        raq.Receiver("dual-band").response(lo)


def test_a_receiver_pickles_and_prints():
    receiver = raq.Receiver("warm-cell")
    assert pickle.loads(pickle.dumps(receiver)).response().transmission == receiver.response().transmission
    assert "48P3/2 at 6.938 GHz" in repr(receiver) and "doppler = true" in receiver._repr_html_()


rates, offsets = st.floats(-3, 1.5).map(lambda power: 10**power), st.floats(-50, 50)
ladders = st.lists(st.tuples(rates, rates, offsets), min_size=3, max_size=6)  # MHz: Rabi, decay, detuning


def ladder_state(steps, scale=1.0):
    edits = {}
    for part, (rabi, decay, detuning) in zip(
        ["probe", "control", *(f"bands.{n}" for n in range(4))], steps, strict=False
    ):
        edits |= {f"{part}.decay": f"{decay * scale} MHz", f"{part}.detuning": f"{detuning * scale} MHz"}
        edits |= {} if "bands" in part else {f"{part}.rabi": f"{rabi * scale} MHz"}
    lo = [0.06 * rabi * scale for rabi, _, _ in steps[2:]]
    return raq.Receiver(edited(edits, len(lo))).steady_state(fields(lo)).full()


@pytest.mark.slow
# The scaled ladder is detuned by up to a THz. Its equations keep their symmetry, though no atom obeys them.
@pytest.mark.filterwarnings("ignore:.*(rotating-wave approximation|LO also drives):raq_qutip.ModelWarning")
@settings(max_examples=25, derandomize=True, deadline=None)
@given(ladders)
def test_any_ladder_has_a_density_matrix_that_no_common_scale_changes(steps):
    state = ladder_state(steps)
    assert_allclose(state, state.conj().T, atol=1e-14)
    assert np.trace(state) == pytest.approx(1, abs=1e-10)
    assert np.linalg.eigvalsh(state).min() > -1e-10
    assert_allclose(ladder_state(steps, 1e4), state, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("detuning", ["100 MHz", "1 GHz", "-10 GHz"])
def test_far_from_resonance_the_tiny_gains_keep_their_digits(detuning):
    receiver = raq.Receiver(edited({"probe.detuning": detuning}))
    with warnings.catch_warnings(action="ignore", category=raq.ModelWarning):  # next to no gain
        assert [check.name for check in receiver.validate() if not check.passed] == []


def test_validate_checks_the_response_at_the_edge_of_a_shifted_if_band(monkeypatch):
    asked, respond = [], VapourCell.signals
    monkeypatch.setattr(
        VapourCell,
        "signals",
        lambda cell, lo, hertz: asked.extend(hertz) or respond(cell, lo, hertz),
    )
    checks = raq.Receiver(edited({"readout.if_centre": "300 kHz"}, 1)).validate()
    assert asked == [350e3, 300e3] and all(check.passed for check in checks)
