import warnings

import numpy as np
import pint
import pytest
import xarray as xr

import raq_qutip as raq
from benchmarks.scenarios import LINEAR
from raq_qutip.study import rerun, scenario_of, swept_paths
from tests.study.cases import SCHEMES, edited, matched_filter_rate, one_link, watched_channels


def test_a_grid_meets_the_closed_form_at_every_point():
    powers = raq.Quantity([-10, 10, 30], "dBm")
    study = raq.sweep(
        one_link(), {"uplink.power": powers, "array.elements": range(1, 3)}, 20, schemes="csdma"
    )
    assert study.spectral_efficiency.dims == ("uplink_power", "array_elements", "scheme", "trial")
    assert swept_paths(study) == {"uplink_power": "uplink.power", "array_elements": "array.elements"}
    channels = raq.draw_channels(one_link(), 20)
    for dbm, watts in [(-10, 1e-4), (10, 1e-2), (30, 1)]:
        for elements in (1, 2):
            found = study.spectral_efficiency.sel(uplink_power=dbm, array_elements=elements, scheme="csdma")
            np.testing.assert_allclose(
                found, matched_filter_rate(channels[:, :, :, :elements], watts), rtol=1e-6
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "values", "coordinate", "units"),
    [
        ("cell.length", ["1 cm", raq.Quantity(25, "mm"), "0,03 m"], [1, 2.5, 3], "cm"),
        ("cell.length", pint.UnitRegistry().Quantity([10, 20], "mm"), [10, 20], "mm"),
        ("cell.length", xr.DataArray([1.0, 2.0], attrs={"units": "cm"}), [1, 2], "cm"),
        ("probe.detuning", ["1 Hz", f"{4 * np.pi!r} rad/s"], [1, 2], "Hz"),
        ("uplink.power", "0 dBm;1 W", [0, 30], "dBm"),
        ("uplink.antennas", np.array([2, 1]), [2, 1], None),
        ("uplink.path_loss_exponent", [2, 2.5], [2, 2.5], None),
        ("uplink.channel", ["rayleigh", "correlated"], ["rayleigh", "correlated"], None),
        ("uplink.distance", [["1 km", "2 km"], None], ["[1 km, 2 km]", "none"], None),
        ("bands.1", [None], ["none"], None),
        ("uplink.distance.1", ["2 km", "3000 m"], [2, 3], "km"),
        ("options.rician.k_factor", raq.Quantity([0, 10], "dB"), [0, 10], "dB"),
        ("options.rician.correlated", [False, True], [False, True], None),
    ],
)
def test_coordinates_keep_their_unit_through_a_file_and_a_rerun(tmp_path, path, values, coordinate, units):
    scenario, dim = edited({"uplink.channel": "rician"}), path.replace(".", "_")
    study = raq.sweep(scenario, {path: values}, 2, schemes="csdma", out=tmp_path / "study.nc")
    assert study[dim].values.tolist() == coordinate
    assert study[dim].attrs.get("units") == units
    xr.testing.assert_identical(rerun(tmp_path / "study.nc"), study)


def test_a_point_equals_its_own_simulation():
    bare = edited({"bands.0.frequency": None, "bands.0.decay": None})
    study = raq.sweep(bare, {"bands.0.level": ["48P3/2", "49P3/2"]}, 4, schemes=SCHEMES, seed=3)
    point = study.sel(bands_0_level="49P3/2")
    assert scenario_of(point) == bare.replace({"bands.0.level": "49P3/2"})
    xr.testing.assert_equal(point.drop_vars("bands_0_level"), raq.simulate(scenario_of(point), 4, 3, SCHEMES))
    with pytest.raises(raq.InputError, match="pick one"):
        scenario_of(study)


def test_what_is_ragged_is_padded_with_nan():
    study = raq.compare({"one": one_link(), "six": LINEAR}, 3, schemes=SCHEMES, keep_solutions=True)
    alone = raq.simulate(one_link(), 3, schemes=SCHEMES, keep_solutions=True)
    one = study.sel(scenario="one", drop=True)
    xr.testing.assert_equal(one.isel({dim: slice(size) for dim, size in alone.sizes.items()}), alone)
    for name in ("user_rate", "precoder", "channel"):
        assert one[name].count() == alone[name].size
        assert study[name].sel(scenario="six").notnull().all()
    assert scenario_of(study.sel(scenario="one")) == one_link()
    xr.testing.assert_identical(rerun(study), study)


def test_every_point_is_validated_before_the_first_is_computed():
    drawn = []
    with watched_channels(lambda: drawn.append(1)) as scenario:
        with pytest.raises(raq.InputError, match=r"At cell\.length = -1 cm: .*positive"):
            raq.sweep(scenario, {"cell.length": "1 cm;-1 cm"})
        with pytest.raises(raq.InputError, match=r"At uplink\.channel = ricain: .*'rician'"):
            raq.sweep(scenario, {"uplink.channel": ["watched", "ricain"]})
        with pytest.raises(raq.InputError, match=r"At scenario = b: "):
            raq.compare({"a": scenario, "b": "no-such-preset"})
    assert not drawn


@pytest.mark.parametrize(
    ("path", "values", "message"),
    [("cell.temperature", "310 K:340 K:4", "cell.density"), ("array.spacing", "5 mm:15 mm:4", "3 more")],
)
def test_a_warning_of_every_point_is_shown_once(path, values, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        raq.sweep(LINEAR, {path: values}, 1, schemes="csdma")
    assert len(caught) == 1 and message in str(caught[0].message)


def test_sweeping_the_options_of_an_unused_model_warns():
    with pytest.warns(raq.ModelWarning, match="'rician' is neither"):
        raq.sweep(LINEAR, {"options.rician.k_factor": [1, 2]}, 1, schemes="csdma")


def test_given_channels_cannot_follow_a_sweep_of_the_channel():
    channels = raq.draw_channels(LINEAR, 2)
    with pytest.warns(raq.ModelWarning, match="same given channels"):
        raq.sweep(LINEAR, {"uplink.path_loss_exponent": [2, 3]}, schemes="csdma", channels=channels)
    with pytest.raises(raq.InputError, match=r"At array\.elements = 6"):
        raq.sweep(LINEAR, {"array.elements": [5, 6]}, channels=channels)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "give a dict"),
        ({"uplink.power": "0 dBm;0 W"}, "zero has no value in dBm"),
        ({"cell.length": [1, 2]}, "bare number"),
        ({"cell.length": np.array([1.0, 2.0])}, "bare number"),
        ({"cell.length": raq.Quantity(1, "cm")}, "list of values"),
        ({"cell.length": []}, "empty"),
        ({"cell.length": ["1 cm", "10 mm"]}, "1 cm 2 times"),
        ({"array.elements": [2, 2.5]}, "array.elements"),
        ({"bands.0": [None], "bands.0.lo": ["1 V/m"]}, "overlap"),
        ({"array.elements": range(1, 10**12)}, "limit is 100,000"),
    ],
)
def test_bad_sweeps_are_refused(values, message):
    with pytest.raises(raq.InputError, match=message):
        raq.sweep(LINEAR, values)


def test_an_unknown_keyword_names_the_nearest():
    with pytest.raises(raq.InputError, match="Did you mean 'schemes'"):
        raq.sweep(LINEAR, {"array.elements": [2]}, scheme="csdma")


def test_a_receiver_sweep_meets_the_reference_values(tmp_path):
    values = {"bands.0.lo": "20 mV/m;40 mV/m", "bands.1.lo": "20 mV/m;40 mV/m", "cell.length": "2 cm;4 cm"}
    study = raq.sweep_receiver(LINEAR, values, out=tmp_path / "receiver.nc")
    for lo, gains, temperatures in [
        (40, [-0.69504e-3, -0.48048e-3], [5171.6, 515.34]),
        (20, [-1.35113e-3, -0.86744e-3], [2025.2, 233.98]),
    ]:
        point = study.sel(bands_0_lo=lo, bands_1_lo=lo, cell_length=2)
        np.testing.assert_allclose(point.transconductance, gains, rtol=1e-3)
        np.testing.assert_allclose(point.noise_temperature, temperatures, rtol=1e-3)
    np.testing.assert_allclose(
        study.transmission.sel(cell_length=4), study.transmission.sel(cell_length=2) ** 2
    )
    xr.testing.assert_identical(raq.load_results(tmp_path / "receiver.nc"), study)


def test_a_receiver_sweep_gives_the_sensitivity_in_mid_band_and_the_bandwidth():
    study = raq.sweep_receiver(LINEAR, {"bands.0.lo": "20 mV/m;40 mV/m", "readout.if_centre": "50 kHz;1 MHz"})
    point = study.sel(bands_0_lo=20, readout_if_centre=1000)
    receiver = raq.Receiver(LINEAR.replace({"bands.0.lo": "20 mV/m"}))
    np.testing.assert_allclose(point.sensitivity, receiver.sensitivity(frequency="1 MHz").field.magnitude)
    gains = np.abs(receiver.frequency_response(raq.Quantity([0, *point.bandwidth.values], "Hz")).magnitude)
    np.testing.assert_allclose(gains[1:].diagonal(), gains[0] / np.sqrt(2), rtol=1e-5)
