import math
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import raq_qutip as raq
from raq_qutip.scenario import loads
from raq_qutip.scenario.loading import parse_value, preset_text
from raq_qutip.scenario.schema import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::raq_qutip.ModelWarning")
quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)

PATHS = [
    f"{section}.{name}".lstrip(".").replace("bands.", "bands.1.")
    for section in KEYS
    for name in KEYS[section]
]
PATHS += [
    *filter(None, KEYS),
    "bands.0",
    "bands.2",
    "uplink.power.0.1",
    "options",
    "options.a",
    "options.a.b",
]


def quantities(low, high, *units):
    return st.builds(raq.Quantity, st.floats(low, high), st.sampled_from(units))


def nested(leaves):
    return st.recursive(
        leaves,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
        max_leaves=6,
    )


plain = (
    st.text()
    | st.booleans()
    | st.integers(-(2**62), 2**62)
    | st.floats(allow_nan=False, allow_infinity=False)
)
valid_edits = st.fixed_dictionaries(
    {},
    optional={
        "cell.length": quantities(1e-3, 100, "mm", "inch", "yard"),
        "cell.temperature": quantities(20, 150, "degC", "degF", "degR"),
        "cell.density": st.none() | quantities(1, 1e20, "cm^-3", "1/liter"),
        "probe.rabi": quantities(1e-3, 1e9, "MHz", "rad/s", "rpm"),
        "probe.dipole": st.none() | quantities(0.1, 10, "e*a0", "debye"),
        "control.decay": st.none() | quantities(0, 1e6, "kHz", "1/s", "krad/s"),
        "bands.1.detuning": quantities(-1e9, 1e9, "Hz", "rad/us"),
        "readout.efficiency": st.floats(0, 1),
        "uplink.power.1.2": quantities(0, 60, "dBm", "mW"),
        "classical.noise_figure": quantities(1, 30, "dB", ""),
        "options.mine.setting": nested(plain),
    },
)


@pytest.mark.slow
@quick
@given(changes=valid_edits)
def test_a_round_trip_through_toml_changes_no_bit(preset, changes):
    scenario = preset.replace(changes)
    again = loads(scenario.to_toml())
    assert again == scenario
    assert again.to_toml() == scenario.to_toml()


@settings(quick, max_examples=150)
@given(
    path=st.sampled_from(PATHS),
    value=nested(plain | st.none() | st.floats() | quantities(-1e308, 1e308, "Hz", "m", "K", "W")),
)
def test_any_value_gives_a_scenario_or_an_input_error(preset, path, value):
    try:
        scenario = preset.replace({path: parse_value(path, value) if isinstance(value, str) else value})
    except raq.InputError:
        return
    assert loads(scenario.to_toml()) == scenario


@quick
@given(st.integers(0, 3000), st.integers(0, 40), st.text(max_size=5))
def test_any_damage_to_a_file_gives_a_scenario_or_an_input_error(start, length, insert):
    text = preset_text("dual-band")
    with suppress(raq.InputError):
        assert loads(text[:start] + insert + text[start + length :]).si.cell.length > 0


@settings(quick, max_examples=30)
@given(megahertz=st.floats(0.01, 100), dbm=st.floats(-30, 30), celsius=st.floats(26, 120))
def test_the_same_physics_in_other_units(bare, megahertz, dbm, celsius):
    paths = ("control.rabi", "probe.power", "cell.temperature")
    usual = (f"{megahertz} MHz", f"{dbm} dBm", f"{celsius} °C")
    other = (f"{2 * math.pi * megahertz} rad/µs", f"{10 ** (dbm / 10)} mW", f"{celsius * 1.8 + 32} °F")
    one, two = (bare.replace(dict(zip(paths, values, strict=True))).si for values in (usual, other))
    assert (one.control.rabi, one.probe.rabi, one.cell.density) == pytest.approx(
        (two.control.rabi, two.probe.rabi, two.cell.density), rel=1e-11
    )
