"""The shifts by all lines, and bands that work through them: against measurements, closed forms and QuTiP."""

import math

import numpy as np
import pytest
import qutip
from scipy.constants import hbar

import raq_qutip as raq
from raq_qutip.atoms.shifts import neighbours
from raq_qutip.physics import harmonic_balance, time_domain, volterra
from raq_qutip.physics.tones import Tuples
from raq_qutip.receiver.validation import _series, floquet

MHZ = 2e6 * math.pi
SHIFT_ONLY = {"carrier": "3.5 GHz"}


def cold(*bands, **changes):
    """The paper's cell, with the other lines, some transit, and fewer atoms."""
    edits = {"cell.other_lines": True, "cell.transit_rate": "100 kHz", "bands": list(bands)}
    return raq.load_scenario("dual-band").replace(edits | {"cell.density": "1e9 cm^-3"} | changes)


def rubidium(species, level, band):
    return raq.load_scenario(
        {
            "species": species,
            "cell": {"length": "1 mm", "model": "ideal", "other_lines": True},
            "probe": {"level": "5P3/2", "rabi": "8 MHz", "power": "30 uW"},
            "control": {"level": level, "rabi": "2 MHz"},
            "bands": [band],
        }
    )


def shift(scenario, field):
    """Of the control's level in MHz, from the Hamiltonian that users get."""
    hamiltonian = raq.Receiver(scenario).hamiltonian([f"{field} V/m"]).full()[2:, 2:]
    energies, states = np.linalg.eigh(hamiltonian)
    return energies[np.abs(states[0]).argmax()] / MHZ


def test_a_slow_field_gives_the_measured_polarisability():
    """δ = −α·E²/4, with the measured α = 50.5 MHz/(V/cm)² of Rb 50S1/2."""
    assert shift(rubidium("Rb85", "50S1/2", {"carrier": "100 MHz"}), 10) == pytest.approx(
        -50.5 * 0.1**2 / 4, rel=0.01
    )


@pytest.mark.parametrize("level", [None, "57P3/2", "55F7/2"])
def test_far_from_all_lines_the_written_one_does_not_matter(level):
    """One line alone gives 1.57 MHz. The others cancel most of that."""
    scenario = rubidium("Rb85", "56D5/2", {"carrier": "1.72 GHz", "level": level})
    assert abs(shift(scenario, 10)) == pytest.approx(0.27, abs=0.006)


def test_dipoles_follow_the_clebsch_gordan_coefficients():
    near = neighbours(raq.species("Cs133"), "47D5/2")
    for level, j in (("48P3/2", 1.5), ("45F5/2", 2.5), ("45F7/2", 3.5)):
        factors = np.abs([qutip.clebsch(2.5, 1, j, m, 0, m) if m <= j else 0 for m in (0.5, 1.5, 2.5)])
        rabi = near.rabi[:, near.levels.index(level)]
        dipole = raq.species("Cs133").transition("47D5/2", level).dipole.m_as("C*m")
        assert rabi == pytest.approx(dipole / hbar * factors / factors[0])


@pytest.mark.parametrize("carrier", ["1 GHz", "6.9 GHz", "7.4 GHz", "20 GHz", "31.792 GHz"])
def test_each_m_j_shifts_as_its_floquet_state(carrier):
    cell = raq.Receiver(cold({"carrier": carrier}, **{"cell.sublevels": True}))._cell
    found, expected = floquet.level_shifts(cell, 0, cell.lo[0])
    assert len(found) == 2 and found == pytest.approx(expected, abs=0.01 * expected.max())


@pytest.mark.parametrize(
    ("carrier", "levels"),
    [
        ("3.5 GHz", []),
        ("6.9 GHz", ["48P3/2"]),
        ("31.78 GHz", ["45F7/2"]),
        ("31.793 GHz", ["45F7/2", "45F5/2"]),
    ],
)
def test_a_carrier_takes_the_lines_that_are_near(carrier, levels):
    scenario = cold({"carrier": carrier})
    receiver = raq.Receiver(scenario)
    assert sorted(receiver.states[3:], reverse=True) == levels
    assert scenario["bands.0.level"] in (levels or [None])
    assert scenario.replace({"bands": scenario["bands"]}) == scenario
    assert ("bands.0.dipole" in str(scenario)) == bool(levels)
    assert len(receiver.level_diagram().couplings) == 2 + len(levels)
    texts = [text.get_text() for text in raq.plots.plot_levels(scenario).texts]
    assert set(levels or ["no line"]) <= set(texts)


def test_the_default_lo_shifts_a_real_cell_as_far_as_a_resonant_one_would():
    for carrier in ("3.5 GHz", "6.9 GHz", "6.9452 GHz"):
        scenario = cold({"carrier": carrier}, **{"cell.model": "real", "cell.sublevels": False})
        assert abs(
            shift(scenario.replace({"cell.rydberg_loss": "0 Hz"}), scenario.si.bands[0].lo)
        ) == pytest.approx(4, rel=0.02)


def test_the_sensitivity_does_not_jump_where_a_line_joins_the_ladder():
    real = raq.load_scenario("laboratory").replace({"cell.sublevels": False})

    def at(hertz):
        return real.replace({"bands": [{"carrier": f"{hertz} Hz"}]})

    for far, near in ((5e9, 6.9e9), (9e9, 7e9)):
        while abs(far - near) > 1e5:
            middle = (far + near) / 2
            far, near = (far, middle) if at(middle)["bands.0.level"] else (middle, near)
        without, with_line = (raq.Receiver(at(hertz)).sensitivity().field.m for hertz in (far, near))
        assert with_line == pytest.approx(without, rel=0.03)


@pytest.mark.filterwarnings("ignore::raq_qutip.ModelWarning")
def test_where_the_shifts_cancel_a_line_joins_the_ladder_before_the_sum_fails():
    bands = {"carrier": "34.6 GHz"}, {"carrier": "34.6 GHz", "level": "55P3/2"}
    cells = (raq.load_scenario("rubidium").replace({"bands": [band]}) for band in bands)
    by_itself, with_line = (raq.Receiver(cell).response().transconductance.m for cell in cells)
    assert by_itself == pytest.approx(with_line, rel=0.02)


@pytest.mark.parametrize("bands", [[SHIFT_ONLY, {"carrier": "31.793 GHz"}], [{"carrier": "6.9 GHz"}]])
@pytest.mark.slow
def test_validate_passes_and_asks_floquet(bands):
    checks = raq.Receiver(cold(*bands)).validate()
    assert [check for check in checks if not check.passed] == []
    assert sum("Floquet" in check.name for check in checks) == len(bands)


@pytest.mark.parametrize("sublevels", [False, True])
def test_slow_kernels_are_the_derivatives_of_the_steady_state(sublevels):
    """T(|E + s|) for real and imaginary s gives the terms of s·s* and s²·s*, in which |s|² has a part."""
    cell = raq.Receiver(cold(SHIFT_ONLY, **{"cell.sublevels": sublevels}))._cell
    field, step = cell.lo[0], 2e-3 * cell.lo[0]
    light = np.exp(cell.log_transmission(field + step * np.arange(-2, 3)[:, None]).value)
    first, second, third = (
        light @ np.array(weights) / step**order
        for order, weights in enumerate(([0, -0.5, 0, 0.5, 0], [0, 1, -2, 1, 0], [-0.5, 1, 0, -1, 0.5]), 1)
    )
    tuples = Tuples(np.array([0, 1]), np.array([2.0, -1.0]), np.array([[0, 1]]), np.array([[0, 0, 1]]))
    _, pairs, triples = tuples.by_order(volterra.kernels(cell, cell.lo, tuples).terms)
    assert pairs[tuples.pair_index(np.array([0, 1]))] == pytest.approx((second + first / field) / 4, rel=0.01)
    assert triples[0] == pytest.approx((third + second / field - first / field**2) / 8, rel=0.01)


@pytest.mark.slow
def test_the_series_follows_the_time_domain():
    cell = raq.Receiver(cold(SHIFT_ONLY, **{"cell.sublevels": True, "cell.doppler": True}))._cell
    assert _series(cell, cell.lo).passed


@pytest.mark.parametrize("sublevels", [False, True])
def test_harmonic_balance_of_a_strong_slow_tone_follows_the_steady_state(sublevels):
    cell = raq.Receiver(cold(SHIFT_ONLY, **{"cell.sublevels": sublevels}))._cell
    fields = np.abs(cell.lo * (1 + 0.3 * np.exp(2j * np.pi * np.arange(32) / 32)))
    light = np.exp(cell.log_transmission(fields[:, None]).value - cell.log_transmission(cell.lo).value)
    found = harmonic_balance.beat(cell, cell.lo[None], 0.3 * cell.lo, harmonic_balance.Tone(0, 10.0))
    assert found[0] == pytest.approx(np.fft.rfft(light, norm="forward")[1], rel=3e-3)


def test_two_bands_near_one_line_act_as_one_field_with_their_beat():
    """The time domain takes the second LO as a signal of the first band, with no approximation."""
    weak = {"lo": "150 mV/m", "lo_max": "150 mV/m"}
    first, second = ({"carrier": carrier, "level": "48P3/2", **weak} for carrier in ("6.94 GHz", "6.96 GHz"))
    both, one = (raq.Receiver(cold(*bands))._cell for bands in ([first, second], [first]))
    times = np.arange(6401) / 320e6
    envelope = 0.15 * np.exp(2j * np.pi * 20e6 * times)[None, :, None]
    light = time_domain.transmission(one, one.lo[None], times, envelope)[0]
    found, expected = np.exp(both.log_transmission(both.lo).value), light[-160:].mean()
    without_lo = np.exp(one.log_transmission(0 * one.lo).value)
    assert found - without_lo == pytest.approx(expected - without_lo, rel=0.01)
    assert found - light[0] == pytest.approx(expected - light[0], rel=0.1)  # the second's own small part


def test_close_carriers_lower_the_default_lo_fields():
    near, apart = (cold(SHIFT_ONLY, {"carrier": carrier}).si.bands[0] for carrier in ("3.501 GHz", "5 GHz"))
    assert near.lo_max < apart.lo < apart.lo_max
    with pytest.warns(raq.ModelWarning, match=r"hold only up to .* its beat with bands.1"):
        raq.Receiver(cold(SHIFT_ONLY, {"carrier": "3.501 GHz"})).response(["10 V/m", "1 V/m"])


@pytest.mark.parametrize(
    ("bands", "changes", "message"),
    [
        ([SHIFT_ONLY], {"cell.other_lines": False}, "A carrier alone needs cell.other_lines"),
        ([{"lo": "1 V/m"}], {}, "bands.0.level: missing.*or give bands.0.carrier"),
        ([SHIFT_ONLY | {"dipole": "1000 e*a0"}], {}, "bands.0.dipole: only a band with a level"),
        ([{"carrier": "3.5 kHz"}], {}, "not above the IF band"),
        ([SHIFT_ONLY, {"carrier": "3.50015 GHz"}], {}, "150 kHz apart.*in the IF band"),
        ([SHIFT_ONLY | {"lo": "20 V/m"}, {"carrier": "3.501 GHz"}], {}, "bands.0.lo: .* beat with bands.1"),
        ([{"level": "48P3/2", "lo_max": "900 V/m"}], {}, "bands.0.lo_max: .* the line 48P3/2–47D3/2"),
        ([SHIFT_ONLY | {"lo": "1 mV/m"}], {}, "bands.0.lo: .* must lie between"),
    ],
)
def test_refusals(bands, changes, message):
    with pytest.raises(raq.InputError, match=message):
        cold(*bands, **changes)


def test_a_shift_that_would_mix_the_fine_structure_is_refused():
    with pytest.raises(raq.InputError, match="the fine structure of 70D5/2, which is 33"):
        rubidium("Rb85", "70D5/2", {"carrier": "1 GHz", "lo": "30 V/m"})


@pytest.mark.parametrize("preset", ["dual-band", "laboratory"])
def test_a_frequency_far_from_its_line_is_the_carrier_or_is_refused(preset):
    scenario, band = raq.load_scenario(preset), {"level": "48P3/2", "frequency": "7 GHz"}
    by_carrier = scenario.replace({"bands.0": {"level": "48P3/2", "carrier": "7 GHz"}})
    assert scenario.replace({"bands.0": band}) == by_carrier
    with pytest.raises(raq.InputError, match=r"54.8 MHz above the line.*Remove the detuning"):
        scenario.replace({"bands.0": band | {"detuning": "0 Hz"}})


def test_a_file_of_format_1_keeps_a_far_frequency_resonant():
    document = raq.find_ladders("Cs133", "6.938 GHz", level="47D5/2")[0].to_dict()
    document |= {"format": 1, "bands": [{"level": "48P3/2", "frequency": "7 GHz"}]}
    with pytest.warns(raq.ModelWarning, match="the atoms see only bands.0.detuning"):
        scenario = raq.load_scenario(document)
    assert scenario.replace({"cell.length": "1 cm"}).si.bands[0].detuning == 0


def test_rates_and_bit_errors_through_the_shift_alone():
    """With weak signals, the master equation must give the errors of the linear atoms."""
    frame = {"waveform.subcarriers": 16, "waveform.symbols": 2, "uplink.users_per_band": 1}
    scenario = cold(SHIFT_ONLY, **frame, **{"uplink.distance": "300 m"})
    exact, linear = (
        raq.simulate(scenario.replace({"waveform.atoms": atoms}), 2, schemes=["qsdma-opt"], waveform=True)
        for atoms in ("exact", "linear")
    )
    assert (exact.spectral_efficiency > 1).all()
    assert exact.coded_spectral_efficiency.values == pytest.approx(
        linear.coded_spectral_efficiency.values, rel=0.05
    )


def test_a_fit_finds_a_field_from_its_shift_and_a_far_detuning():
    axis = raq.Quantity(np.linspace(-8, 8, 81), "MHz")
    truth = cold(SHIFT_ONLY | {"lo": "9 V/m"})
    trace = raq.Receiver(truth).spectrum(axis, "control").transmission
    found = raq.fit(cold(SHIFT_ONLY), axis, trace, "bands.0.lo", "control")
    assert found.values["bands.0.lo"].m_as("V/m") == pytest.approx(9, rel=1e-3)
    with pytest.raises(raq.InputError, match="near no line"):
        raq.Receiver(truth).field_from_splitting("10 MHz")

    start, truth = (cold({"carrier": carrier, "lo": "1 V/m"}) for carrier in ("7 GHz", "7.03 GHz"))
    trace = raq.Receiver(truth).spectrum(axis, "control").transmission
    found = raq.fit(start, axis, trace, "bands.0.detuning", "control")
    assert found.scenario.si.bands[0].detuning == pytest.approx(truth.si.bands[0].detuning, rel=1e-3)


def test_the_default_lo_fields_of_opposite_shifts_do_not_cancel():
    real = raq.load_scenario("laboratory").replace({"cell.sublevels": False})
    both, alone = (
        raq.Receiver(real.replace({"bands": bands})).sensitivity().field.m[0]
        for bands in ([SHIFT_ONLY, {"carrier": "28 GHz"}], [SHIFT_ONLY])
    )
    assert both < 1.5 * alone
