"""The grammar of a unit: products, quotients, small powers and square roots of known symbols."""

import re
from fractions import Fraction
from functools import lru_cache

from raq_qutip.units.messages import Unreadable
from raq_qutip.units.symbols import ONE, Unit, look_up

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
    """The unit that a tidied text spells. `advice` ends the message if there is none."""
    reader = _Reader(text, advice)
    unit = reader.product(0) if text else ONE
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
        unit = ONE if self.take("1") or self.tokens[:1] == [("sign", "/")] else self.factor(depth)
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
            unit = look_up(text)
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
