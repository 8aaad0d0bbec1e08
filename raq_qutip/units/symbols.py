"""Units as text: the known symbols, and their products, quotients, small powers and square roots."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from raq_qutip.units.constants import ATOMIC_MASS, BOHR_RADIUS, ELEMENTARY_CHARGE, SPEED_OF_LIGHT
from raq_qutip.units.kinds import Unreadable


@dataclass(frozen=True)
class Unit:
    """A multiple of a product of base units. Hz and rad count as bases, since 2π depends on them."""

    scale: Fraction
    powers: dict[str, Fraction]

    def __mul__(self, other: "Unit") -> "Unit":
        bases = self.powers.keys() | other.powers.keys()
        powers = {base: Fraction(self.powers.get(base, 0) + other.powers.get(base, 0)) for base in bases}
        return Unit(self.scale * other.scale, {base: power for base, power in powers.items() if power})

    def __pow__(self, exponent: Fraction | int) -> "Unit":
        if abs(exponent * (math.log10(self.scale.numerator) - math.log10(self.scale.denominator))) > 150:
            raise Unreadable("the powers in its unit are too large.")
        powers = {base: power * exponent for base, power in self.powers.items() if exponent}
        return Unit(Fraction(self.scale**exponent), powers)

    @property
    def dimension(self) -> dict[str, Fraction]:
        """The powers of the SI base units alone."""
        hertz, radian = (-self.powers.get(base, 0) for base in ("Hz", "rad"))
        return (self * _unit(1, Hz=hertz, s=hertz, rad=radian)).powers


def _unit(scale: float | str, **powers: int | Fraction) -> Unit:
    return Unit(Fraction(str(scale)), {base: Fraction(power) for base, power in powers.items()})


_ONE = _unit(1)
_CHARGE, _BOHR = _unit(ELEMENTARY_CHARGE, A=1, s=1), _unit(BOHR_RADIUS, m=1)

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2, "d": -1, "": 0, "k": 3}
_PREFIXES |= {"K": 3, "M": 6, "G": 9, "T": 12}
_LONG_PREFIXES = {"femto": -15, "pico": -12, "nano": -9, "micro": -6, "milli": -3, "centi": -2, "deci": -1}
_LONG_PREFIXES |= {"": 0, "kilo": 3, "mega": 6, "giga": 9, "tera": 12}
_OHM = _unit(1, kg=1, m=2, s=-3, A=-2)

# symbol: (unit, names)
_WITH_PREFIX = {
    "m": (_unit(1, m=1), "meter metre"),
    "s": (_unit(1, s=1), "second sec"),
    "g": (_unit("1e-3", kg=1), "gram"),
    "K": (_unit(1, K=1), "kelvin"),
    "A": (_unit(1, A=1), "ampere amp"),
    "C": (_unit(1, A=1, s=1), "coulomb"),
    "Hz": (_unit(1, Hz=1), "hertz"),
    "W": (_unit(1, kg=1, m=2, s=-3), "watt"),
    "V": (_unit(1, kg=1, m=2, s=-3, A=-1), "volt"),
    "Ω": (_OHM, ""),
    "ohm": (_OHM, "ohm"),
    "rad": (_unit(1, rad=1), "radian"),
}
_WITHOUT_PREFIX = {
    "e elementary_charge": _CHARGE,
    "a0 a_0 bohr bohr_radius": _BOHR,
    "ea0 ea_0": _CHARGE * _BOHR,
    "D debye": Unit(Fraction("1e-21") / int(SPEED_OF_LIGHT), (_CHARGE * _BOHR).powers),
    "u amu Da dalton": _unit(ATOMIC_MASS, kg=1),
    "Å angstrom": _unit("1e-10", m=1),
    "micron": _unit("1e-6", m=1),
    "in inch inches": _unit("0.0254", m=1),
    "ft foot feet": _unit("0.3048", m=1),
    "mi mile": _unit("1609.344", m=1),
    "cc": _unit("1e-6", m=3),
    "min minute": _unit(60, s=1),
    "h hour": _unit(3600, s=1),
    "kiloohm kilohm": _unit(1000) * _OHM,
    "megohm": _unit("1e6") * _OHM,
    "° deg degree": Unit(Fraction(math.pi) / 180, {"rad": Fraction(1)}),
}

_SYMBOLS = {
    prefix + symbol: _unit(f"1e{exponent}") * unit
    for symbol, (unit, _) in _WITH_PREFIX.items()
    for prefix, exponent in _PREFIXES.items()
} | {symbol: unit for symbols, unit in _WITHOUT_PREFIX.items() for symbol in symbols.split()}

# Spelt-out names mean the same in any case, and in the plural.
_NAMES = {
    prefix + name: _unit(f"1e{exponent}") * unit
    for unit, names in _WITH_PREFIX.values()
    for name in names.split()
    for prefix, exponent in _LONG_PREFIXES.items()
} | {name: unit for names, unit in _WITHOUT_PREFIX.items() for name in names.split() if len(name) > 2}

_CASELESS_SYMBOLS = {"hz": "Hz", "w": "W", "v": "V", "a": "A", "ohm": "ohm", "ohms": "ohm", "sec": "s"}
_CASELESS_PREFIXES = {"g": "G", "t": "T", "U": "u", "N": "n"}


def _look_up(word: str) -> Unit | None:
    """The unit that a word names. Wrong case is accepted where it is not ambiguous."""
    lower = word.lower()
    if unit := _SYMBOLS.get(word) or _NAMES.get(lower) or _NAMES.get(lower.removesuffix("s")):
        return unit
    if lower in ("cm", "km") and word != "Cm":
        return _SYMBOLS[lower]
    for prefix, rest in (("", lower), (word[:1], lower[1:])):
        if symbol := _CASELESS_SYMBOLS.get(rest):
            # 'Mhz' is a common way to write MHz, but 'Mw' is more often a typing error for mW.
            if (prefix == "m" and symbol not in ("s", "ohm")) or (
                prefix == "M" and symbol in ("W", "V", "A")
            ):
                raise Unreadable(f"{word!r} may mean milli or mega: write 'M{symbol}' or 'm{symbol}'.")
            return _SYMBOLS.get(_CASELESS_PREFIXES.get(prefix, prefix) + symbol)
    return None


_SMALL = r"[+-]?(?:\d?\.5|\d(?:\.0)?)"
_TOKEN = re.compile(
    r" ?(?:(?P<root>√|(?i:sqrt|root|rt)[- ]?)"
    r"|(?P<word>e?a_?0|[^\W\d]+|°)"
    rf"|(?P<power>\^ ?(?:[({{] ?(?:[+-]?\d/2|{_SMALL}) ?[)}}]|[+-]?1/2|{_SMALL})"
    r"|(?<=[^\W\d])-?\d)(?!\.?\d)"
    r"|(?P<sign>[*./()]|1(?= ?/)))"
)
_HALF = Fraction(1, 2)
_DEEPEST = 4

Token = tuple[str, str]


@lru_cache(maxsize=256)
def read_unit(text: str, advice: str = "") -> Unit:
    """The unit that a normalised text spells. `advice` ends the message if there is none."""
    reader = _Reader(text, advice)
    unit = reader.product(0) if text else _ONE
    if reader.tokens:
        raise reader.malformed()
    return unit


class _Reader:
    def __init__(self, text: str, advice: str) -> None:
        self.text, self.advice = text, advice
        self.tokens: list[Token] = []
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if not match or not match.lastgroup:
                raise self.malformed()
            token = (match.lastgroup, match[match.lastgroup])
            self.tokens.append(("sign", "/") if token == ("word", "per") else token)
            position = match.end()

    def malformed(self) -> Unreadable:
        return Unreadable(
            f"{self.text!r} is not a unit (write one number and one unit, no arithmetic): {self.advice}."
        )

    def take(self, sign: str) -> bool:
        found = self.tokens[:1] == [("sign", sign)]
        if found:
            del self.tokens[0]
        return found

    def product(self, depth: int) -> Unit:
        unit = _ONE if self.take("1") or self.tokens[:1] == [("sign", "/")] else self.factor(depth)
        while self.tokens and self.tokens[0] != ("sign", ")"):
            if self.take("/"):
                unit *= self.factor(depth) ** -1
            else:
                _ = self.take("*") or self.take(".")  # a space multiplies too
                unit *= self.factor(depth)
        return unit

    def factor(self, depth: int) -> Unit:
        if not self.tokens or depth > _DEEPEST:
            raise self.malformed()
        group, text = self.tokens.pop(0)
        if group == "root":
            return self.factor(depth + 1) ** _HALF
        if group == "word":
            unit = _look_up(text)
            if unit is None:
                raise Unreadable(f"the unit {text!r} is unknown: {self.advice}.")
        elif text == "(":
            unit = self.product(depth + 1)
            if not self.take(")"):
                raise self.malformed()
        else:
            raise self.malformed()
        if self.tokens and self.tokens[0][0] == "power":
            unit **= Fraction(self.tokens.pop(0)[1].strip("^(){} "))
        return unit
