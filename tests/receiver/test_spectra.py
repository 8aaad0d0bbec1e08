"""The further EIT peaks, against the tables and QuTiP, and the field that a splitting means."""

import math

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.constants import h

import raq_qutip as raq
from raq_qutip.physics.accuracy import FITTED
from raq_qutip.physics.vapour import Vapour

WARM = raq.load_scenario(
    {
        "species": "Rb87",
        "cell": {
            "model": "ideal",
            "length": "2 cm",
            "doppler": True,
            "sublevels": True,
            "transit_rate": "auto",
            "dephasing": "1 MHz",
        },
        "probe": {"level": "5P3/2", "rabi": "1 MHz", "waist": "0.5 mm"},
        "control": {"level": "45D5/2", "rabi": "2 MHz"},
    }
)
RB85, RB87 = raq.species("Rb85"), raq.species("Rb87")
RATIO = WARM.si.probe.wavelength / WARM.si.control.wavelength
FINE_STRUCTURE = (RB87.energy("45D3/2") - RB87.energy("45D5/2")).m_as("MHz")
# Steck's "D Line Data", in MHz: Rb87's F′ = 2 from its F′ = 3, and Rb85's cycling line from Rb87's.
NEXT_LINE, RB85_LINE = -266.65, 1126.49


def depth(scenario, megahertz, laser="control", lo=None):
    receiver = scenario if isinstance(scenario, raq.Receiver) else raq.Receiver(scenario)
    return -np.log(receiver.spectrum(raq.Quantity(megahertz, "MHz"), laser, lo).transmission)


def eit(scenario, megahertz, laser="control"):
    """What the control takes off the optical depth."""
    return depth(scenario.replace({"control.rabi": "1 Hz"}), megahertz, laser) - depth(
        scenario, megahertz, laser
    )


def on_partner(scenario):
    """The same beams, with the partner as the control's level."""
    dipoles = [RB87.transition("5P3/2", level).dipole for level in ("45D3/2", "45D5/2")]
    rabi = scenario["control.rabi"] * (dipoles[0] / dipoles[1]).m_as("")
    return scenario.replace({"control.level": "45D3/2", "control.rabi": rabi})


@pytest.mark.parametrize(("laser", "scale"), [("control", 1), ("probe", 1 / RATIO)])
def test_the_partner_s_peak_lies_at_the_fine_structure_interval(laser, scale):
    assert round(FINE_STRUCTURE) == -128
    offsets = np.linspace(-2, 2, 9)
    assert eit(WARM, scale * FINE_STRUCTURE + offsets, laser).argmax() == 4


def test_the_partner_s_peak_is_that_of_a_cell_whose_control_drives_it():
    offsets = np.array([-5, 0, 2])
    expected = eit(on_partner(WARM), offsets)
    found = eit(WARM, FINE_STRUCTURE + offsets) - eit(WARM, [FINE_STRUCTURE + 60])
    assert_allclose(found, expected, atol=0.03 * expected.max())


def test_at_rest_the_partner_s_peak_is_qutips():
    cold = WARM.replace({"cell.doppler": False, "cell.density": "1e8 cm^-3", "control.rabi": "5 MHz"})

    def by_qutip(scenario):
        receiver = raq.Receiver(scenario)
        state = qutip.steadystate(receiver.hamiltonian(), receiver.collapse_operators())
        return qutip.expect(receiver._cell.full_model.coherence, state).imag

    dark = by_qutip(on_partner(cold).replace({"control.rabi": "1 Hz"}))
    found = raq.Receiver(cold).spectrum([f"{FINE_STRUCTURE} MHz"], "control").coherence.imag
    assert found - dark == pytest.approx(by_qutip(on_partner(cold)) - dark, rel=0.02)


@pytest.mark.parametrize(
    ("rabi", "lines"), [("2 MHz", (3,)), pytest.param("60 MHz", (1, 2, 3), marks=pytest.mark.slow)]
)
def test_another_hyperfine_line_s_peak_is_that_of_the_model_with_all_states(rabi, lines):
    receiver = raq.Receiver(
        WARM.replace({"control.level": "45S1/2", "probe.rabi": rabi, "control.rabi": "8 MHz"})
    )
    cell, megahertz = receiver._cell, NEXT_LINE * (RATIO - 1) + np.array([-25, -2, 0, 2])
    assert cell.lines == lines
    fine = FITTED._replace(velocity_error=1e-7)
    points = cell.tree.scanned(cell.lo, "control", 2e6 * math.pi * megahertz)
    expected = Vapour(cell.tree, cell.full_model, accuracy=fine).absorption(points, order=0)[1].value
    found = -cell.at_accuracy(fine).solve(points, order=0)[1].value
    assert_allclose(found[1:] - found[0], expected[1:] - expected[0], rtol=0.07)


def test_the_other_isotope_s_peak_is_that_of_a_cell_made_for_it():
    natural = WARM.replace({"cell.abundance": "natural", "bands": [{"level": "46P3/2", "lo": "0.5 V/m"}]})
    # Rb85's F′ = 4 and Rb87's F′ = 3 lie 100.21 and 193.74 MHz above the tables' levels.
    upper = [atom.transition("5P3/2", "45D5/2").frequency.m_as("MHz") for atom in (RB85, RB87)]
    control, offsets = upper[0] - upper[1] + 193.74 - 100.21, np.array([-12, -4, 0, 4])
    tuned = natural.replace({"control.detuning": f"{control} MHz"})
    expected = eit(natural.replace({"species": "Rb85"}), offsets, "probe")
    assert_allclose(eit(tuned, RB85_LINE + offsets, "probe"), expected, atol=0.03 * expected.max())

    there = raq.Receiver(tuned.replace({"probe.detuning": f"{RB85_LINE} MHz"}))
    own = raq.Receiver(natural.replace({"species": "Rb85"}))
    assert there.response().transmission == pytest.approx(own.response().transmission, rel=1e-3)
    gains = [one.frequency_response(["0 Hz", "200 kHz"]).m_as("S") for one in (there, own)]
    assert_allclose(*gains, rtol=0.03)


def test_a_peak_s_term_starts_with_no_step():
    receiver, megahertz = raq.Receiver(WARM), FINE_STRUCTURE + np.arange(20, 80.0)
    added = depth(receiver, megahertz)
    height = depth(receiver, [FINE_STRUCTURE + 80]) - depth(receiver, [FINE_STRUCTURE])
    receiver._cell.peaks = []
    added -= depth(receiver, megahertz)
    assert added[0] != 0 == added[-1]
    assert np.abs(np.diff(added, 2)).max() < 1e-3 * height


@pytest.mark.parametrize("level", ["75D5/2", "100D5/2"])  # the partner is 26 and 11 MHz away
def test_the_spectrum_at_the_scenario_s_detuning_is_the_response(level):
    receiver = raq.Receiver(WARM.replace({"control.level": level}))
    found = receiver.spectrum(["-20 MHz", "0 MHz"], "control").transmission[1]
    assert found == pytest.approx(receiver.response().transmission, rel=1e-12)


def test_a_scenario_on_the_partner_s_peak_has_it_and_is_told_that_its_bands_do_not():
    there = WARM.replace({"control.detuning": f"{FINE_STRUCTURE} MHz"})
    found = depth(WARM, FINE_STRUCTURE + 60) + np.log(raq.Receiver(there).response().transmission)
    assert found == pytest.approx(eit(on_partner(WARM), 0), rel=0.03)
    with pytest.warns(raq.ModelWarning, match="EIT peak of 45D3/2.* make it control.level"):
        raq.Receiver(there.replace({"bands": [{"level": "46P3/2"}]}))


@pytest.mark.parametrize("laser", ["control", "probe"])
def test_a_dense_scan_of_a_smooth_cell_is_what_single_points_give(laser):
    receiver = raq.Receiver(WARM.replace({"cell.rydberg_loss": "2 MHz"}))
    megahertz = np.linspace(-6, 6, 241)
    dense, single = depth(receiver, megahertz, laser), depth(receiver, megahertz[::30], laser)
    assert_allclose(dense[::30], single, atol=5e-3 * np.ptp(single), rtol=0)
    assert dense[120] == pytest.approx(single[4], rel=1e-12)


@pytest.mark.slow
def test_a_fit_explains_the_partner_s_peak():
    megahertz = np.linspace(-150, 25, 176)
    signal = np.exp(-depth(WARM.replace({"cell.dephasing": "2 MHz"}), megahertz))
    signal += np.random.default_rng(0).normal(0, 0.003 * np.ptp(signal), len(signal))
    found = raq.fit(WARM, raq.Quantity(megahertz, "MHz"), signal, "cell.dephasing")
    assert found.scenario["cell.dephasing"].m_as("MHz") == pytest.approx(2, rel=0.02)


BAND = WARM.replace({"bands": [{"level": "46P3/2"}], "cell.dephasing": "0.1 MHz"})


@pytest.mark.parametrize(
    ("edits", "laser", "rabi"),
    [
        ({"cell.doppler": False, "cell.density": "1e8 cm^-3"}, "control", 100),
        ({"probe.detuning": "50 MHz"}, "control", 100),
        ({}, "probe", 100 * RATIO),
        ({"bands.0.detuning": "60 MHz"}, "control", 80),
    ],
)
def test_well_parted_peaks_of_one_state_for_each_level_follow_the_textbook(edits, laser, rabi):
    receiver = raq.Receiver(BAND.replace({"cell.sublevels": False} | edits))
    field = receiver.field_from_splitting("100 MHz", laser=laser).m_as("V/m")
    assert field == pytest.approx(h * rabi * 1e6 / BAND.si.bands[0].dipole, rel=3e-3)


@pytest.mark.slow
def test_the_highest_peaks_may_be_those_of_another_m_j():
    # From P3/2 the control drives m_J = 3/2 of D3/2 most, whose dipole to P3/2 is three times the table's.
    scenario = BAND.replace({"control.level": "45D3/2", "control.detuning": None})
    field = raq.Receiver(scenario).field_from_splitting("60 MHz").m_as("V/m")
    assert field == pytest.approx(h * 20e6 / scenario.si.bands[0].dipole, rel=0.02)


def test_the_field_from_a_splitting_is_the_one_that_made_the_spectrum():
    receiver = raq.Receiver(BAND.replace({"probe.rabi": "8 MHz", "cell.dephasing": "3 MHz"}))
    megahertz = np.arange(5, 9, 0.02)
    splitting = 2 * megahertz[depth(receiver, megahertz, lo=["1 V/m"]).argmin()]
    assert splitting != pytest.approx(BAND.si.bands[0].dipole / h / 1e6, rel=0.05)
    assert receiver.field_from_splitting(f"{splitting} MHz").m_as("V/m") == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("edits", "arguments", "cause"),
    [
        ({}, ["-4 MHz"], "splitting"),
        ({}, ["4 V/m"], "splitting"),
        ({}, ["4 MHz", 2], "band: got 2"),
        ({}, ["4 MHz", 0, "dressing"], "laser"),
        ({"bands.0.detuning": "5 MHz"}, ["4 MHz"], "alone puts the peaks 5 MHz apart"),
        ({"cell.dephasing": "50 MHz"}, ["0.1 MHz"], "too wide"),
        ({"bands.1": {"from": "48P3/2", "level": "48S1/2"}}, ["4 MHz", 1], "does not split"),
    ],
)
def test_a_splitting_that_no_field_gives_is_refused(edits, arguments, cause):
    with pytest.raises(raq.InputError, match=cause):
        raq.Receiver(raq.load_scenario("dual-band").replace(edits)).field_from_splitting(*arguments)
