"""Quantities as people type them: one number and one unit, with no arithmetic beyond 2π and 10^n."""

import math
import numbers
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

from raq_qutip.limits import MAX_QUANTITY_CHARACTERS
from raq_qutip.units.kinds import CYCLIC, KINDS, TWO_PI, Unreadable, expected, naming
from raq_qutip.units.symbols import read_unit

_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣", "-")
    | dict.fromkeys("×·⋅∙•∗✕", "*")
    | dict.fromkeys("∕⁄", "/")
    | dict.fromkeys("º˚", "°")
    | dict.fromkeys("’ʼ", "'")
    | dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u2060\ufeff")
)
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")

_TWO_PI = r"(?:2(?:\.0)? ?[*x]? ?(?:np\.|numpy\.|math\.|\\)?(?:pi(?!co)|π))"
_TWO_PI_BEFORE = re.compile(rf"([+-]?) ?(?:{_TWO_PI}|\({_TWO_PI}\)) ?[*x]? ?(?:\((.*)\)|(.*))", re.I)
_TWO_PI_AFTER = re.compile(rf" ?[*x] ?(?:{_TWO_PI}|\({_TWO_PI}\))", re.I)

_POWER_OF_TEN = r"10 ?\^ ?(?:\(([+-]?\d+)\)|\{([+-]?\d+)\}|([+-]?\d+))"
_BARE_POWER = re.compile(_POWER_OF_TEN, re.A)
_EXPONENT = re.compile(rf"[eE]([+-]?\d+)| ?[*xX] ?{_POWER_OF_TEN}", re.A)
# A space belongs to the digits unless it comes before the 1 of "1/s".
_DIGITS = re.compile(r"[.,]?\d(?:\d|[.,'_]\d| (?!1 ?/)\d)*(?:\.(?![\d.]))?", re.A)
_PLAIN = re.compile(r"(\d*)(?:[.,](\d*))?", re.A)
_THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2},\d{3}", re.A)
_GROUPED = re.compile(
    r"(?P<whole>[1-9]\d{0,2}(?P<gap>[ '_,.])\d{3}(?:(?P=gap)\d{3})*|\d+)"
    r"(?:(?P<mark>[.,])(?P<part>\d*|(?:\d{3}[ _])+\d{1,4}))?",
    re.A,
)
_LARGEST_EXPONENT = 400


@dataclass(frozen=True)
class ParsedText:
    """The parts of a text. The number is exact, so that '2 cm' and '20 mm' give the same float."""

    number: Fraction
    two_pi: bool
    unit: str


def normalise(text: str) -> str:
    """One spelling for the many spaces, minus signs, products and powers."""
    if len(text) > MAX_QUANTITY_CHARACTERS:
        raise Unreadable(f"it has {len(text)} characters, and the limit is {MAX_QUANTITY_CHARACTERS}.")
    # Superscripts get their caret first: NFKC alone would turn 10³ into 103.
    text = _SUPERSCRIPTS.sub(lambda match: "^" + match[0], text).translate(_LOOKALIKES)
    text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return " ".join(text.replace("**", "^").split())


def split_text(text: str, advice: str) -> ParsedText:
    """Split a text into its number, a factor 2π if it has one, and the rest."""
    text, negative = normalise(text), False
    if before := _TWO_PI_BEFORE.fullmatch(text):
        negative, text, two_pi = before[1] == "-", (before[2] or before[3] or "").strip(), 1
    else:
        text, two_pi = _TWO_PI_AFTER.subn(" ", text, count=1)
    if text.startswith(("+", "-")):
        negative, text = negative != (text[0] == "-"), text[1:].lstrip()
    number, rest = _leading_number(text, advice)
    return ParsedText(-number if negative else number, bool(two_pi), rest.strip())


def _leading_number(text: str, advice: str) -> tuple[Fraction, str]:
    if power := _BARE_POWER.match(text):
        return _power_of_ten(power), text[power.end() :]
    digits = _DIGITS.match(text)
    if not digits:
        if text.lower().startswith(("nan", "inf", "∞")):
            raise Unreadable(f"it is not a finite number: {advice}.")
        raise Unreadable(
            f"{'it does not start with a number' if text else 'the number is missing'}: {advice}."
        )
    rest = text[digits.end() :]
    number = _decimal(digits[0], rest)
    if exponent := _EXPONENT.match(rest):
        return number * _power_of_ten(exponent), rest[exponent.end() :]
    return number, rest


def _power_of_ten(match: re.Match[str]) -> Fraction:
    exponent = int(next(group for group in match.groups() if group))
    if abs(exponent) > _LARGEST_EXPONENT:
        raise Unreadable("its exponent is beyond the range of a floating-point number.")
    return Fraction(10) ** exponent


def _decimal(digits: str, rest: str) -> Fraction:
    if _THOUSANDS_OR_DECIMAL.fullmatch(digits):
        decimal, thousands = digits.replace(",", ".") + rest, digits.replace(",", "") + rest
        raise Unreadable(
            "the comma is ambiguous, as it may mark decimals or thousands: "
            f"write {decimal!r} or {thousands!r}."
        )
    if plain := _PLAIN.fullmatch(digits):
        whole, part = plain[1], plain[2]
    elif (grouped := _GROUPED.fullmatch(digits)) and not (
        grouped["gap"] and grouped["gap"] == grouped["mark"]
    ):
        whole, part = grouped["whole"], grouped["part"]
    else:
        raise Unreadable(
            f"{digits!r} is not one number: write it like 1500.25, or group the digits in threes."
        )
    whole, part = (re.sub(r"\D", "", piece or "") for piece in (whole, part))
    return Fraction(int(whole + part), 10 ** len(part))


@dataclass(frozen=True)
class Scale:
    """SI = factor·(2π)^two_pi_power·(number + offset), or factor·10^(number/10) for decibels."""

    factor: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)
    two_pi_power: int = 0
    decibel: bool = False

    def to_si(self, number: Fraction) -> float:
        try:
            if self.decibel:
                return 10 ** float(number / 10 + round(math.log10(self.factor)))
            return times_two_pi(float((number + self.offset) * self.factor), self.two_pi_power)
        except OverflowError:
            raise Unreadable("it is beyond the range of a floating-point number.") from None

    def from_si(self, si: float) -> float:
        """The inverse, in as few digits as give `si` back: 8.08, not 8.079999999999998."""
        if not math.isfinite(si):
            return si
        if self.decibel:
            number = 10 * math.log10(si / self.factor) if si > 0 else -math.inf
        else:
            number = times_two_pi(si, -self.two_pi_power) / self.factor - self.offset
        near = (
            float(f"{number:.13g}"),
            number,
            *(math.nextafter(number, end) for end in (-math.inf, math.inf)),
        )
        return next((x for x in near if math.isfinite(x) and self.to_si(Fraction(repr(x))) == si), number)


def times_two_pi(value: float, two_pi_power: int) -> float:
    return value * TWO_PI if two_pi_power > 0 else value / TWO_PI if two_pi_power < 0 else value


_DEGREES = r"(?:°|deg(?:rees?)?)?[ _]?"
# Units that are not a plain multiple, or that mean something only for one kind. Case does not matter.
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
        raise Unreadable(f"a factor 2π is allowed only in frequencies and rates: {expected(kind)}.")
    for pattern, scale in _SPECIAL.get(kind, {}).items():
        if re.fullmatch(pattern, unit_text, re.I):
            return scale
    if unit_text.lower() == "db" and kind == "power":
        raise Unreadable("dB is a ratio, not a power: write dBm or dBW, such as '10 dBm'.")
    if kind == "field" and re.search("rms|pp|db", unit_text, re.I):
        raise Unreadable("fields are peak amplitudes (√2 times the rms value) in V/m, such as '40 mV/m'.")
    unit, target = read_unit(unit_text, expected(kind)), read_unit(KINDS[kind].unit)
    radians = unit.powers.get("rad", 0)
    if unit.dimension != target.dimension or radians not in allowed_radians(kind):
        raise Unreadable(
            f"{unit_text!r} is not a unit of {KINDS[kind].noun}: write it like {KINDS[kind].example!r}."
        )
    if kind not in CYCLIC:
        return Scale(unit.scale)
    return Scale(unit.scale, two_pi_power=two_pi_power_of(kind, "Hz" in unit.powers, bool(radians), two_pi))


def allowed_radians(kind: str) -> tuple[int, ...]:
    return (0, 1) if kind in CYCLIC else (1,) if kind == "angle" else (0,)


def two_pi_power_of(kind: str, hertz: bool, radians: bool, two_pi: bool = False) -> int:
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
def read_text(text: str, kind: str) -> tuple[ParsedText, Scale]:
    written = split_text(text, expected(kind))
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

    >>> to_number("2,5", "exponent"), to_number("1/8", "prefix")
    (2.5, 0.125)
    """
    with naming(name, value):
        if isinstance(value, str) and (ratio := re.fullmatch(r" *([0-9]{1,9})/([1-9][0-9]{0,8}) *", value)):
            return int(ratio[1]) / int(ratio[2])
        if isinstance(value, str):
            written = split_text(value, "give a plain number, such as 2.5")
            if not written.unit and not written.two_pi:
                return Scale().to_si(written.number)
        elif is_real(value):
            return finite(value)
        raise Unreadable("give a plain number without a unit, such as 2.5.")
