"""What a text means as a quantity of a given kind."""

import math
import numbers
import re
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

from raq_qutip.units.kinds import CYCLIC, KINDS, TWO_PI, wanted
from raq_qutip.units.messages import Unreadable, naming
from raq_qutip.units.number_text import Written, take_apart
from raq_qutip.units.unit_text import read_unit


@dataclass(frozen=True)
class Scale:
    """SI = factor·(2π)^turns·(number + offset), or factor·10^(number/10) for decibels."""

    factor: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)
    turns: int = 0
    decibel: bool = False

    def to_si(self, number: Fraction) -> float:
        try:
            if self.decibel:
                return 10 ** float(number / 10 + round(math.log10(self.factor)))
            return turned(float((number + self.offset) * self.factor), self.turns)
        except OverflowError:
            raise Unreadable("it is beyond the range of a floating-point number.") from None

    def from_si(self, si: float) -> float:
        """The inverse, in as few digits as give `si` back: 8.08, not 8.079999999999998."""
        if not math.isfinite(si):
            return si
        if self.decibel:
            number = 10 * math.log10(si / self.factor) if si > 0 else -math.inf
        else:
            number = turned(si, -self.turns) / self.factor - self.offset
        near = (
            float(f"{number:.13g}"),
            number,
            *(math.nextafter(number, end) for end in (-math.inf, math.inf)),
        )
        return next((x for x in near if math.isfinite(x) and self.to_si(Fraction(repr(x))) == si), number)


def turned(value: float, turns: int) -> float:
    return value * TWO_PI if turns > 0 else value / TWO_PI if turns < 0 else value


_DEGREES = r"(?:°|deg(?:rees?)?)?[ _]?"
# Units that are no plain multiple, or that mean something only for one kind. Case does not matter.
_SPECIAL = {
    "temperature": {
        _DEGREES + "(?:c|celsius)": Scale(offset=Fraction("273.15")),
        _DEGREES + "(?:f|fahrenheit)": Scale(Fraction(5, 9), Fraction("459.67")),
        _DEGREES + "k": Scale(),
    },
    "power": {
        r"db ?(?:mw?|\(mw\))": Scale(Fraction(1, 1000), decibel=True),
        r"db ?(?:w|\(w\))": Scale(decibel=True),
    },
    "dipole": {r"a\.? ?u\.?|atomic units?": Scale(read_unit("ea0").scale), "(?-i:Cm)": Scale()},
    "rin": {r"dbc? ?(?:(?:/|per) ?hz|\*? ?hz\^?-1)": Scale(decibel=True)},
    "ratio": {"db|decibels?": Scale(decibel=True)},
    "fraction": {"%|percent|per cent": Scale(Fraction(1, 100))},
}


@lru_cache(maxsize=256)
def scale_of(unit_text: str, kind: str, two_pi: bool = False) -> Scale:
    """How numbers in a unit become SI. `two_pi`: the number came with a factor 2π."""
    if two_pi and kind not in CYCLIC:
        raise Unreadable(f"a factor 2π belongs only to frequencies and rates: {wanted(kind)}.")
    for pattern, scale in _SPECIAL.get(kind, {}).items():
        if re.fullmatch(pattern, unit_text, re.I):
            return scale
    if unit_text.lower() == "db" and kind == "power":
        raise Unreadable("dB is a ratio, not a power: write dBm or dBW, such as '10 dBm'.")
    if kind == "field" and re.search("rms|pp|db", unit_text, re.I):
        raise Unreadable("fields are peak amplitudes (√2 times the rms value) in V/m, such as '40 mV/m'.")
    unit, target = read_unit(unit_text, wanted(kind)), read_unit(KINDS[kind].unit)
    radians = unit.powers.get("rad", 0)
    if unit.dimension != target.dimension or radians not in allowed_radians(kind):
        raise Unreadable(
            f"{unit_text!r} is not a unit of {KINDS[kind].noun}: write it like {KINDS[kind].example!r}."
        )
    if kind not in CYCLIC:
        return Scale(unit.scale)
    return Scale(unit.scale, turns=turns_of(kind, "Hz" in unit.powers, bool(radians), two_pi))


def allowed_radians(kind: str) -> tuple[int, ...]:
    return (0, 1) if kind in CYCLIC else (1,) if kind == "angle" else (0,)


def turns_of(kind: str, hertz: bool, radians: bool, two_pi: bool = False) -> int:
    """The power of 2π between a number per second and the SI value of its kind."""
    if two_pi or (hertz and not radians):  # the number counts cycles
        return 0 if kind == "frequency" else 1
    if radians:
        return -1 if kind == "frequency" else 0
    if kind == "angular":
        raise Unreadable("1/s is ambiguous by a factor 2π: use Hz for Ω/2π, or rad/s for Ω itself.")
    return 0


def missing_unit(number: str, kind: str) -> Unreadable:
    guess = f"{number} {KINDS[kind].usual_unit}"
    return Unreadable(f"a bare number needs its unit: give {KINDS[kind].noun}, such as {guess!r}.")


@lru_cache(maxsize=4096)  # every point of a sweep reads the whole scenario again
def read_text(text: str, kind: str) -> tuple[Written, Scale]:
    written = take_apart(text, wanted(kind))
    if not written.unit and KINDS[kind].unit:
        raise missing_unit(text.strip(), kind)
    # "4.89e16*m^-3" is how a Python user writes it.
    return written, scale_of(written.unit.removeprefix("*").strip(), kind, written.two_pi)


def is_real(value: object) -> bool:
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def finite(value: object) -> float:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (OverflowError, ValueError):
        number = math.inf
    if not math.isfinite(number):
        raise Unreadable("it is not a finite number.")
    return number


def to_number(value: object, name: str) -> float:
    """A finite number without a unit, from a number or from text.

    >>> to_number("2,5", "exponent")
    2.5
    """
    with naming(name, value):
        if isinstance(value, str):
            written = take_apart(value, "give a plain number, such as 2.5")
            if not written.unit and not written.two_pi:
                return Scale().to_si(written.number)
        elif is_real(value):
            return finite(value)
        raise Unreadable("give a plain number without a unit, such as 2.5.")
