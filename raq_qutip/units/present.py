"""SI numbers back to quantities and text."""

import math
from typing import Any

import numpy as np
from pint import Quantity

from raq_qutip.units.convert import own_spelling, to_si
from raq_qutip.units.kinds import ATOMIC_MASS, KINDS, TWO_PI
from raq_qutip.units.messages import naming
from raq_qutip.units.number_text import tidy
from raq_qutip.units.text import read_text, scale_of, turned

# pint would turn rad/s into Hz without the 2π, so no quantity leaves the package in rad/s.
_RETURNED_IN = {"angular": "Hz", "rate": "Hz", "dipole": "e*a0"}
_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
_SYMBOLS = {"resistance": "Ω", "voltage_noise": "V/√Hz", "current_noise": "A/√Hz"}


def from_si(number: Any, kind: str) -> Any:
    """An SI number or array as a quantity: Ω/2π in Hz for angular values and rates, e·a0 for dipoles.

    >>> print(from_si(2 * math.pi * 50, "angular"))
    50.0 hertz
    """
    unit = _RETURNED_IN.get(kind)
    if unit is None:
        return Quantity(number if np.isscalar(number) else np.asarray(number), KINDS[kind].unit)
    scale = scale_of(unit, kind)
    if isinstance(number, float | int):
        return Quantity(scale.from_si(float(number)), unit)
    return Quantity(turned(np.asarray(number), -scale.turns) / float(scale.factor), unit)  # type: ignore[arg-type]


def format_si(number: float, kind: str, digits: int = 5) -> str:
    """An SI number for people. Angular values and rates show their 2π; the text can be read back.

    >>> format_si(0.04, "field"), format_si(2 * math.pi * 8.08e6, "angular")
    ('40 mV/m', '2π × 8.08 MHz')
    """
    if kind in ("angular", "rate"):
        return ("2π × " if number else "") + format_si(number / TWO_PI, "frequency", digits)
    if kind in ("rin", "ratio") and number > 0:
        return f"{10 * math.log10(number):.{digits}g} {KINDS[kind].usual_unit}"
    if kind == "mass":
        return f"{number / ATOMIC_MASS:.{digits}g} u"
    if kind in ("density", "dipole", "fraction", "angle", "temperature"):
        unit = KINDS[kind].usual_unit
        return f"{number / scale_of(unit, kind).factor:.{digits}g} {unit.replace('*', '·')}"
    rounded = float(f"{number:.{digits}g}")
    if kind == "length" and 0.01 <= abs(rounded) < 1:
        return f"{number * 100:.{digits}g} cm"
    exponent = 3 * math.floor(math.log10(abs(rounded)) / 3) if rounded and math.isfinite(rounded) else 0
    if exponent not in _PREFIXES or kind in ("rin", "ratio"):
        exponent = 0
    unit = _PREFIXES[exponent] + _SYMBOLS.get(kind, KINDS[kind].unit)
    return f"{rounded / 10.0**exponent:.{max(digits, 3)}g} {unit}".strip()


def as_text(value: object, kind: str, name: str) -> str:
    """One value as text that `to_si` reads to the very same float, in the value's own unit if it can be.

    >>> as_text(Quantity(10, "dBm"), "power", "uplink.power")
    '10 dBm'
    """
    si = to_si(value, kind, name)
    if isinstance(value, str):
        return str(value).strip()
    if isinstance(value, Quantity) and (text := own_spelling(value, kind)):
        return text
    return f"{si!r} {KINDS[kind].unit}".strip()


def split_quantity(value: object, kind: str, name: str) -> tuple[float, str]:
    """The number and the unit in which a value was given.

    >>> split_quantity("−10,5 dBm", "power", "uplink.power")
    (-10.5, 'dBm')
    """
    written, scale = read_text(as_text(value, kind, name), kind)
    unit = written.unit.removeprefix("*").strip()
    if written.two_pi and "hz" not in unit.lower():  # 2π × 5 krad/s is 5 kHz
        return float(written.number * scale.factor), "Hz"
    return float(written.number), unit


def magnitude_in(value: object, unit: str, kind: str, name: str) -> float:
    """A value's number in another unit of its kind, with the 2π between Hz and rad/s.

    >>> magnitude_in("1 W", "dBm", "power", "uplink.power")
    30.0
    """
    si = to_si(value, kind, name)
    with naming(name, unit):
        return scale_of(tidy(unit), kind).from_si(si)
