"""`optimise` against closed forms and grids, and what it refuses."""

import math
import warnings

import numpy as np
import pytest

import raq_qutip as raq
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.sensitivity import opacity
from raq_qutip.study.optimisation.goals import SensitivityGoal

IDEAL = raq.load_scenario("dual-band")
FIXED_LO = IDEAL.replace({f"bands.{band}.lo_{end}": "40 mV/m" for band in (0, 1) for end in ("min", "max")})
SHOT_NOISE_ALONE = FIXED_LO.replace(
    {
        "sky_temperature": "0 K",
        "readout.bias_resistor": "1e12 ohm",
        "readout.rin": "-300 dBc/Hz",
        "readout.current_noise": "0 pA/sqrt(Hz)",
        "readout.voltage_noise": "0 nV/sqrt(Hz)",
        **{f"{field}.decay": IDEAL[f"{field}.decay"] for field in ("control", "bands.0", "bands.1")},
    }
)
LENGTH = {"cell.length": "1 mm:5 cm"}


def mid_band(scenario):
    field = raq.Receiver(scenario).sensitivity(frequency=scenario["readout.if_centre"]).field
    return math.sqrt(field.m_as("V/m/Hz**0.5").prod())


@pytest.fixture(scope="module")
def best_length():
    return raq.optimise(IDEAL, LENGTH, workers=2)


@pytest.mark.parametrize(("current_noise", "depth"), [("0 pA/sqrt(Hz)", 2), ("1 nA/sqrt(Hz)", 1)])
def test_the_best_optical_depth_is_that_of_the_closed_form(current_noise, depth):
    """The signal goes as OD·exp(−OD), and shot noise as exp(−OD/2). Most of this range is opaque."""
    scenario = SHOT_NOISE_ALONE.replace({"readout.current_noise": current_noise})
    found = raq.optimise(scenario, {"cell.length": ("1 mm", "100 m")})
    assert -math.log(raq.Receiver(found.scenario).response().transmission) == pytest.approx(depth, rel=0.05)
    assert np.isnan(found.profiles["cell.length"].goal[-1]) and not found.binding


def test_the_values_are_those_of_the_scenarios(best_length):
    found = best_length
    assert found.value.m_as("V/m/Hz**0.5") == pytest.approx(mid_band(found.scenario), rel=1e-12)
    assert found.start_value.m_as("V/m/Hz**0.5") == pytest.approx(mid_band(IDEAL), rel=1e-12)
    assert found.exact_sensitivity.magnitude == pytest.approx(found.value.magnitude, rel=1e-9)
    assert IDEAL.replace(found.values) == found.scenario
    budget = raq.Receiver(found.scenario).noise_budget(frequency="50 kHz")
    np.testing.assert_allclose(found.noise_budget.share, budget.share)


def test_no_cell_of_a_sweep_is_better_at_its_best_lo_fields(best_length):
    """The best hill over the LO fields is narrow here, and 2 dB above a wide one."""
    for millimetres in (5, 10, 15, 20, 25, 35, 50):
        receiver = raq.Receiver(IDEAL.replace({"cell.length": f"{millimetres} mm"}))
        with warnings.catch_warnings(action="ignore"):  # that they lie on a bound
            lo = receiver.best_lo(frequency="50 kHz")
        field = receiver.sensitivity(lo, "50 kHz").field.magnitude
        assert best_length.value.magnitude < 1.005 * math.sqrt(field.prod())


@pytest.mark.long
def test_the_number_of_cores_changes_nothing(best_length):
    assert raq.optimise(IDEAL, LENGTH, workers=1).scenario == best_length.scenario


def test_the_plot_has_each_key_through_the_best_point(best_length):
    panels = raq.plots.plot_optimum(best_length).figure.axes
    assert [panel.get_xlabel() for panel in panels] == [
        "cell length (mm)",
        "LO field of band 0 (V/m)",
        "LO field of band 1 (V/m)",
    ]
    for panel in panels:
        assert np.nanmin(panel.lines[0].get_ydata()) == pytest.approx(1e9 * best_length.value.m, rel=0.005)


@pytest.mark.slow
def test_a_gentle_slope_ends_on_its_bound():
    """More efficiency is always better, but gains little beside the blackbody noise."""
    found = raq.optimise(IDEAL, {"readout.efficiency": "50 %:90 %"})
    assert found.values["readout.efficiency"] == 0.9 and found.binding["readout.efficiency"] == "upper"


def test_a_third_value_of_a_beam_gives_way_and_follows():
    found = raq.optimise(FIXED_LO, {"probe.waist": "0.3 mm:2 mm"})
    assert found.other_changes == {"probe.rabi": None}
    before, after = (one.si.probe for one in (FIXED_LO, found.scenario))
    assert after.power == before.power
    assert after.rabi * after.waist == pytest.approx(before.rabi * before.waist)


def test_own_bounds_of_an_lo_field_replace_the_scenarios():
    found = raq.optimise(FIXED_LO, {"bands.0.lo": "30 mV/m:2 V/m"})
    band = found.scenario.si.bands[0]
    assert (band.lo_min, band.lo, band.lo_max) == (0.03, 0.03, 2) and found.binding == {"bands.0.lo": "lower"}


@pytest.mark.parametrize(
    ("objective", "of_a_trial"),
    [
        ("sum", lambda rate: rate.sum(["band", "user"])),
        pytest.param("max-min", lambda rate: rate.min(["band", "user"]), marks=pytest.mark.slow),
        pytest.param(
            "proportional-fair",
            lambda rate: np.exp(np.log(rate).mean(["band", "user"])),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_rate_is_the_mean_objective_and_beats_a_sweep(objective, of_a_trial):
    small = {"uplink.users_per_band": 1, "uplink.antennas": 1, "array.elements": 2}
    scenario = FIXED_LO.replace(small | {"uplink.objective": objective})
    study = {"trials": 2, "seed": 5, "schemes": "qfdma-noopt"}
    found = raq.optimise(scenario, LENGTH, "rate", **study)
    again = of_a_trial(raq.simulate(found.scenario, **study).user_rate).mean().item()
    swept = of_a_trial(raq.sweep(scenario, {"cell.length": "2 mm:16 mm:8"}, **study).user_rate).mean("trial")
    assert found.value.m_as("bit/s") == pytest.approx(again, rel=1e-9)
    assert again > 0.998 * swept.max()


@pytest.mark.long
def test_a_scheme_that_tunes_its_lo_gets_about_its_own_best_cell():
    one_band = IDEAL.replace({"bands.1": None})
    found = raq.optimise(one_band, LENGTH, "rate", trials=4)
    swept = raq.sweep(one_band, {"cell.length": "5 mm:50 mm:4"}, 4, schemes="qsdma-opt").sum_rate.mean(
        "trial"
    )
    assert found.value.m_as("bit/s") > 0.98 * swept.max()


@pytest.mark.long
def test_in_a_real_cell_the_derived_values_follow():
    scenario = raq.load_scenario("laboratory").replace({"cell.density": None, "bands.1": None})
    found = raq.optimise(scenario, {"cell.temperature": "300 K:345 K", "probe.waist": "0.3 mm:1 mm"})
    cell, probe = found.scenario.si.cell, found.scenario.si.probe
    density = raq.species("Cs133").vapour_density(found.values["cell.temperature"])
    assert cell.density == pytest.approx(density.m_as("m**-3"))
    speed = math.sqrt(8 * 1.380649e-23 * cell.temperature / (math.pi * found.scenario.si.mass))
    assert cell.transit_rate == pytest.approx(speed / (2 * probe.waist))
    assert found.value < found.start_value
    assert found.value.magnitude == pytest.approx(found.exact_sensitivity.magnitude, rel=0.01)


def test_opacity_is_one_where_a_thick_cell_lets_a_millionth_through():
    scenario = raq.load_scenario("warm-cell")
    cell = VapourCell(scenario.si)
    length = scenario["cell.length"] / opacity(cell, cell.lo)
    dark = VapourCell(scenario.replace({"cell.length": length}).si)
    assert dark.log_transmission(cell.lo).value == pytest.approx(math.log(1e-6), rel=0.05)


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    estimates, estimate = [], SensitivityGoal.estimate

    def interrupted(goal, scenario):
        if len(estimates) == 9:
            raise KeyboardInterrupt
        estimates.append(estimate(goal, scenario))
        return estimates[-1]

    monkeypatch.setattr(SensitivityGoal, "estimate", interrupted)
    with pytest.warns(raq.ModelWarning, match="interrupted"):
        found = raq.optimise(IDEAL, LENGTH, workers=1)
    assert found.interrupted and found.value.magnitude == pytest.approx(min(estimates))


@pytest.mark.parametrize(
    ("free", "warning"),
    [
        ({"readout.reference_voltage": "1 mV:2 mV"}, "does not change with readout.reference_voltage"),
        ({"readout.if_centre": "10 kHz:1 MHz"}, "refused, and count as bad.*below 0 Hz"),
        ({"cell.length": "5 cm:6 cm"}, "worse than the start"),
    ],
)
def test_what_a_user_should_know_is_a_warning(free, warning):
    with pytest.warns(raq.ModelWarning, match=warning):
        raq.optimise(FIXED_LO, free)


@pytest.mark.parametrize(
    ("free", "keywords", "cause"),
    [
        ({"cell.length": "5 cm:1 cm"}, {}, "5 cm and 1 cm are reversed"),
        ({"cell.length": "1 cm:10 mm"}, {}, "equal"),
        ({"cell.length": "1 mW:5 mW"}, {}, "cell.length.*a length"),
        ({"cell.length": (1, 5)}, {}, "cell.length.*unit"),
        ({"cell.length": "0 cm:5 cm"}, {}, "cell.length"),
        ({"cell.length": "1 cm:5 cm:9"}, {}, "two bounds"),
        ({"cell.temperature": "300 K:340 K"}, {}, "cell.temperature is masked: cell.density is written"),
        ({"probe.power": "10 uW:1 mW"}, {}, "probe.rabi is written.*write probe.waist"),
        ({"cell.doppler": "false:true"}, {}, "not one physical value"),
        ({"uplink.power": "0 dBm:10 dBm"}, {}, "does not depend on uplink.power"),
        (LENGTH, {"goal": "rate", "schemes": "csdma"}, "does not depend on cell.length"),
        ({"bands.0.lo_max": "1 V/m:2 V/m"}, {}, "itself a bound"),
        ({"cell.length": "10 m:20 m"}, {}, "opaque"),
        (["cell.length"], {}, "paths with their bounds"),
        (LENGTH, {"goal": "sensitivty"}, "Did you mean 'sensitivity'"),
        (LENGTH, {"trials": 5}, 'belongs to the goal "rate"'),
        (LENGTH, {"goal": "rate", "schemes": ["qsdma-opt", "csdma"]}, "one scheme"),
        (LENGTH, {"goal": "rate", "out": "a.nc"}, "Give it to simulate"),
    ],
)
def test_refusals_name_the_cause(free, keywords, cause):
    with pytest.raises(raq.InputError, match=cause):
        raq.optimise(FIXED_LO, free, **keywords)
