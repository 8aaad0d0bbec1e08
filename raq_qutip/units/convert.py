"""Text, pint quantities and lists of them to plain SI numbers, and SI numbers back to quantities and text."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union

import numpy as np
import pint
from numpy.typing import ArrayLike
from pint import Quantity

from raq_qutip.arrays import Axes, Trials, by_labels, is_labelled
from raq_qutip.units.constants import ATOMIC_MASS
from raq_qutip.units.kinds import CYCLIC, KINDS, TWO_PI, Unreadable, expected, naming, shown
from raq_qutip.units.text import (
    allowed_radians,
    finite,
    is_real,
    missing_unit,
    normalise,
    read_text,
    scale_of,
    times_two_pi,
    two_pi_power_of,
)

if TYPE_CHECKING:
    from xarray import DataArray

# What `to_si_array` takes: text with a unit, a quantity, a labelled array with units, or a list of them.
QuantityLike: TypeAlias = Union[str, Quantity, "DataArray", Sequence["QuantityLike"]]
Sign = Literal["positive", "nonnegative"] | None

_DEEPEST_LIST = 16
# pint's names for the units that are not a plain product of their symbols, as this package's text.
_LOGARITHMIC = {"decibelmilliwatt": "dBm", "decibelwatt": "dBW", "decibel": "dB"}


def to_si(value: object, kind: str, name: str, sign: Sign = None) -> float:
    """One text or pint quantity as an SI number. Rabi frequencies, detunings and rates become rad/s.

    `name` is the key that an error names. NaN and infinity are refused.

    >>> to_si("2,5 cm", "length", "cell.length")
    0.025
    >>> round(to_si("1 Hz", "angular", "probe.rabi"), 4)
    6.2832
    """
    with naming(name, value):
        si = _one(value, kind)
        _check(np.asarray(si), kind, sign)
    return si


def to_si_array(value: object, kind: str, name: str, sign: Sign = None) -> np.ndarray:
    """Like `to_si`, for a quantity of any shape or for nested lists of texts and quantities.

    A labelled array is read in its own order, and in the unit of its ``units`` attribute.

    >>> to_si_array(["20 mV/m", Quantity(1, "V/cm")], "field", "lo").tolist()
    [0.02, 100.0]
    """
    return _nested(without_labels(value, kind, name), kind, name, sign, 0)


def without_labels(value: object, kind: str, name: str, *layouts: Axes, trials: Trials | None = None) -> Any:
    """`by_labels` for physical values: an array with a ``units`` attribute becomes a quantity."""

    def as_quantity(numbers: np.ndarray, unit: str) -> Any:
        if numbers.dtype.kind not in "iufc":
            return numbers
        with naming(f"{name}: its units attribute", unit):
            scale = scale_of(normalise(unit), kind)
        if scale.decibel or scale.offset:
            return np.reshape([f"{number!r} {unit}" for number in numbers.ravel().tolist()], numbers.shape)
        return Quantity(numbers * scale.to_si(Fraction(1)), KINDS[kind].unit)

    return by_labels(value, name, *layouts, trials=trials, with_unit=as_quantity)


def _nested(value: object, kind: str, name: str, sign: Sign, depth: int) -> np.ndarray:
    if isinstance(value, np.ndarray) and (value.dtype.kind in "OU" or not KINDS[kind].unit):
        value = value.tolist()
    with naming(name, value):
        if isinstance(value, list | tuple):
            if depth > _DEEPEST_LIST:
                raise Unreadable("its lists are nested too deeply.")
            rows = [_nested(item, kind, name, sign, depth + 1) for item in value]
            if len({row.shape for row in rows}) > 1:
                raise Unreadable("its rows differ in length.")
            return np.array(rows, dtype=float)
        if isinstance(value, np.ndarray):
            raise Unreadable(f"bare numbers need their unit: use Quantity(values, {KINDS[kind].unit!r}).")
        many = isinstance(value, Quantity) and np.ndim(value.magnitude) > 0
        si = _by_pint(value, kind) if many else np.asarray(_one(value, kind))
        _check(si, kind, sign)
    return si


def _one(value: object, kind: str) -> float:
    if isinstance(value, np.ndarray) and np.ma.is_masked(value):
        raise Unreadable("it is masked, and so has no value.")
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        written, scale = read_text(value, kind)
        return scale.to_si(written.number)
    if isinstance(value, Quantity) and np.ndim(value.magnitude) == 0:
        # Through the text where there is one, so that a quantity and its stored form agree to the last bit.
        text = _text_in_own_unit(value, kind)
        return _one(text, kind) if text else float(_by_pint(value, kind))
    if is_real(value):
        if KINDS[kind].unit:
            raise missing_unit(shown(value), kind)
        return finite(value)
    many = isinstance(value, list | tuple | np.ndarray | Quantity) or (
        is_labelled(value) and getattr(value, "ndim", 0) > 0
    )
    raise Unreadable(f"{'one value is needed here' if many else 'this is not a quantity'}: {expected(kind)}.")


def _text_in_own_unit(value: Any, kind: str) -> str | None:
    """A scalar quantity as text in its own unit, if this package's grammar reads that as pint does."""
    by_pint = float(_by_pint(value, kind))
    number = finite(value.magnitude)
    text = f"{number!r}".removesuffix(".0") + " " + _unit_text(value)
    try:
        written, scale = read_text(text, kind)
        agrees = abs(scale.to_si(written.number) - by_pint) <= 1e-8 * abs(by_pint)
    except Unreadable:
        return None
    return text.strip() if agrees else None


def _unit_text(value: Any) -> str:
    powers = dict(value.unit_items())
    if _is_decibel_per_hertz(powers):
        return "dBc/Hz"
    if len(powers) == 1 and (symbol := _LOGARITHMIC.get(next(iter(powers)))):
        return symbol
    if powers == {"bohr": 1, "elementary_charge": 1}:
        return "e*a0"
    return format(value.units, "~C").replace("**", "^").replace("µ", "u").replace("μ", "u")


def _is_decibel_per_hertz(powers: dict[str, Any]) -> bool:
    return {name.removeprefix("delta_"): power for name, power in powers.items()} == {
        "decibel": 1,
        "hertz": -1,
    }


def _by_pint(value: Any, kind: str) -> np.ndarray:
    """Convert in the quantity's own registry, and put in the 2π that pint leaves out."""
    magnitude = np.asarray(value.magnitude)
    if magnitude.dtype.kind == "O" and all(is_real(item) for item in magnitude.flat):
        magnitude = np.reshape([finite(item) for item in magnitude.flat], magnitude.shape)
    if magnitude.dtype.kind not in "iuf" or np.ma.is_masked(value.magnitude):
        raise Unreadable(f"its magnitude is not a real number: {expected(kind)}.")
    magnitude, powers = magnitude.astype(float), dict(value.unit_items())
    if not np.isfinite(magnitude).all():
        raise Unreadable("it is not a finite number.")
    wrong = Unreadable(f"that is not {KINDS[kind].noun}: write it like {KINDS[kind].example!r}.")
    with np.errstate(all="ignore"):
        if kind == "rin" and _is_decibel_per_hertz(powers):
            return np.asarray(10 ** (magnitude / 10))
        if kind == "fraction" and "decibel" in powers:
            raise wrong
        try:
            si = type(value)(magnitude, value.units).m_as(KINDS[kind].unit)
            radians = dict(type(value)(1.0, value.units).to_root_units().unit_items()).get("radian", 0)
        except (pint.PintError, ArithmeticError):
            raise wrong from None
        if Fraction(radians) not in allowed_radians(kind):
            raise wrong
        if kind in CYCLIC:
            si = times_two_pi(
                si, two_pi_power_of(kind, any(name.endswith("hertz") for name in powers), bool(radians))
            )
    return np.asarray(si, dtype=float)


def _check(si: np.ndarray, kind: str, sign: Sign) -> None:
    if not np.isfinite(si).all():
        raise Unreadable("it is beyond the range of a floating-point number.")
    zero = "absolute zero" if kind == "temperature" else "zero"
    if sign == "positive" and (si <= 0).any():
        raise Unreadable(f"it must be positive (above {zero}), such as {KINDS[kind].example!r}.")
    if sign == "nonnegative" and (si < 0).any():
        raise Unreadable(f"it must not be negative (below {zero}): {expected(kind)}.")
    if kind == "fraction" and ((si < 0) | (si > 1)).any():
        raise Unreadable("a fraction must be between 0 and 1: write 0.8 or '80 %'.")


# pint would turn rad/s into Hz without the 2π, so no quantity leaves the package in rad/s.
_RETURNED_IN = {"angular": "Hz", "rate": "Hz", "dipole": "e*a0"}
_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
_SYMBOLS = {"resistance": "Ω", "voltage_noise": "V/√Hz", "current_noise": "A/√Hz"}


def from_si(number: ArrayLike, kind: str) -> Any:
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
    return Quantity(times_two_pi(np.asarray(number), -scale.two_pi_power) / float(scale.factor), unit)  # type: ignore[arg-type]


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
    if isinstance(value, Quantity) and (text := _text_in_own_unit(value, kind)):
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
        return scale_of(normalise(unit), kind).from_si(si)
