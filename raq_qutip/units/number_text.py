"""The number at the start of a text, as people type it. There is no arithmetic beyond 2π and 10^n."""

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction

from raq_qutip.limits import MAX_QUANTITY_CHARACTERS
from raq_qutip.units.messages import Unreadable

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
class Written:
    """A text taken apart. The number is exact, so that '2 cm' and '20 mm' give the same float."""

    number: Fraction
    two_pi: bool
    unit: str


def tidy(text: str) -> str:
    """One spelling for the many spaces, minus signs, products and powers."""
    if len(text) > MAX_QUANTITY_CHARACTERS:
        raise Unreadable(f"it has {len(text)} characters, and the limit is {MAX_QUANTITY_CHARACTERS}.")
    # Superscripts get their caret first: NFKC alone would turn 10³ into 103.
    text = _SUPERSCRIPTS.sub(lambda match: "^" + match[0], text).translate(_LOOKALIKES)
    text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
    return " ".join(text.replace("**", "^").split())


def take_apart(text: str, advice: str) -> Written:
    """Split a text into its number, a factor 2π if it has one, and the rest."""
    text, negative = tidy(text), False
    if before := _TWO_PI_BEFORE.fullmatch(text):
        negative, text, two_pi = before[1] == "-", (before[2] or before[3] or "").strip(), 1
    else:
        text, two_pi = _TWO_PI_AFTER.subn(" ", text, count=1)
    if text.startswith(("+", "-")):
        negative, text = negative != (text[0] == "-"), text[1:].lstrip()
    number, rest = _leading_number(text, advice)
    return Written(-number if negative else number, bool(two_pi), rest.strip())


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
