"""pint quantities, of the application registry and of others."""

import math
from decimal import Decimal

import numpy as np
import pint
import pytest

from raq_qutip import InputError, Quantity
from raq_qutip.units import KINDS, as_text, from_si, to_si, to_si_array

TWO_PI = 2 * math.pi


@pytest.fixture(scope="module")
def other():
    registry = pint.UnitRegistry()
    registry.define("span = 0.25 m")
    return registry


@pytest.mark.parametrize(
    ("number", "unit", "kind", "expected"),
    [
        (8, "MHz", "angular", TWO_PI * 8e6),
        (8, "Mrad/s", "angular", 8e6),
        (60, "rpm", "angular", TWO_PI),
        (8, "1/us", "rate", 8e6),
        (8, "kHz", "rate", TWO_PI * 8e3),
        (TWO_PI, "rad/s", "frequency", 1),
        (27, "degC", "temperature", 300.15),
        (20, "dBm", "power", 0.1),
        (20, "dB", "ratio", 100),
        (-140, "dB/Hz", "rin", 1e-14),
        (1, "debye", "dipole", 3.33564095e-30),
        (2, "yard", "length", 1.8288),
        (3, "nV/Hz**0.5", "voltage_noise", 3e-9),
        (80, "percent", "fraction", 0.8),
        (180, "degree", "angle", math.pi),
    ],
)
def test_scalars_and_arrays_of_any_registry(other, number, unit, kind, expected):
    for make in (Quantity, other.Quantity):
        si = to_si(make(number, unit), kind, "key")
        assert si == pytest.approx(expected, rel=1e-8, abs=0)
        assert to_si(as_text(make(number, unit), kind, "key"), kind, "key") == si
        assert to_si_array(make([[number] * 3], unit), kind, "key") == pytest.approx(
            np.full((1, 3), si), abs=0, rel=1e-8
        )


def test_a_unit_of_the_users_own(other):
    assert as_text(other.Quantity(2, "span"), "length", "key") == "0.5 m"


@pytest.mark.parametrize("number", [np.float32(2.5), np.float64(2.5), np.array(2.5), Decimal("2.5")])
def test_numpy_numbers(number):
    assert to_si(Quantity(number, "cm"), "length", "key") == 0.025


@pytest.mark.parametrize(
    ("number", "unit", "kind", "cause"),
    [
        (1, "1/s", "angular", "ambiguous"),
        (1, "kg", "length", "not a length"),
        (1, "", "length", "not a length"),
        (1, "", "angle", "not an angle"),
        (1, "dB", "power", "not a power"),
        (math.nan, "m", "length", "finite"),
        ([1, math.inf], "m", "length", "finite"),
        (1j, "V/m", "field", "real"),
        (1e308, "km", "length", "beyond the range"),
    ],
)
def test_refused_quantities(number, unit, kind, cause):
    with pytest.raises(InputError, match=f"^key: .*{cause}"):
        to_si_array(Quantity(number, unit), kind, "key")


def test_lists():
    rows = [["1 m", Quantity(2, "cm")], Quantity([3, 4], "km")]
    assert to_si_array(rows, "length", "key").tolist() == [[1, 0.02], [3000, 4000]]
    with pytest.raises(InputError, match="differ in length"):
        to_si_array([["1 m"], ["1 m", "2 m"]], "length", "key")
    with pytest.raises(InputError, match="need their unit"):
        to_si_array(np.ones(3), "length", "key")
    with pytest.raises(InputError, match="one value"):
        to_si(Quantity([1, 2], "m"), "length", "key")


@pytest.mark.parametrize("kind", KINDS)
def test_from_si_is_the_inverse(kind):
    si = to_si(KINDS[kind].example, kind, "key")
    assert to_si(from_si(si, kind), kind, "key") == si
    assert to_si_array(from_si([si], kind), kind, "key") == pytest.approx([si], rel=1e-8, abs=0)


def test_angular_values_leave_in_hertz():
    """In rad/s, pint's `.to("MHz")` would be wrong by 2π."""
    assert from_si(TWO_PI * 8.08e6, "angular").m_as("MHz") == pytest.approx(8.08)


def test_text_never_reaches_pint_and_its_registry_stays_as_it_was(monkeypatch):
    registry = pint.get_application_registry().get()
    assert not any(name in registry for name in ("rtHz", "dBc"))
    monkeypatch.setattr(pint.util.ParserHelper, "from_string", None)
    monkeypatch.setattr(type(registry), "parse_expression", None)
    assert to_si("7,5 nV/rtHz", "voltage_noise", "key") == 7.5e-9
