"""Fine-structure levels of one valence electron: their spellings, and the selection rules between them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

from raq_qutip.errors import InputError
from raq_qutip.limits import MAX_QUANTITY_CHARACTERS

_LETTERS = "SPDFGHIK"
_LATEX_FRACTION = re.compile(r"\\[td]?frac\s*\{?(\d+?)\}?\s*\{?2\}?")
_DOUBLET_MARK = re.compile(r"(?:²|\^\s*\{?2\}?|(?<=\d)\s+2)(?=[\s{]*[A-Za-z])")
_DECORATION = re.compile(r"\\(?:mathrm|text|rm|,|;| )|[$|<>⟩~]")
_LEVEL = re.compile(r"([0-9]{1,4}) *([A-Z]) *(?:([0-9]{1,2}) */ *2|([0-9])[.,]5)?")


@dataclass(frozen=True, order=True)
class Level:
    """A level n, l, j. Get one from `Species.level`.

    >>> import raq_qutip as raq
    >>> level = raq.species("Cs133").level("47 d_{5/2}")
    >>> str(level), level.n, level.l, level.j
    ('47D5/2', 47, 2, 2.5)
    """

    n: int
    l: int  # noqa: E741
    j: float

    def __str__(self) -> str:
        return f"{self.n}{series_name(self.l, self.j)}"

    def __repr__(self) -> str:
        return f"<Level {self}>"


def series_name(ell: int, j: float) -> str:
    return f"{_LETTERS[ell]}{round(2 * j)}/2"


def parse_level(text: object) -> Level:
    """The level that a text names: 47D5/2, 47d5/2, 47 D_{5/2}, 47²D₅/₂, 47D2.5 and the like."""
    if isinstance(text, Level):
        return text
    if not isinstance(text, str) or len(text) > MAX_QUANTITY_CHARACTERS:
        raise InputError(f"{text!r:.60} is not a level. Write one as text, such as '47D5/2'.")
    return _parse_text(text)


@lru_cache(maxsize=4096)
def _parse_text(text: str) -> Level:
    plain = _DECORATION.sub("", _LATEX_FRACTION.sub(r"\1/2", text))
    plain = _DOUBLET_MARK.sub("", plain)  # before NFKC, which would turn 47²D into 472D
    plain = re.sub(r"[\s_{}()]+", " ", unicodedata.normalize("NFKC", plain))
    match = _LEVEL.fullmatch(plain.replace("⁄", "/").replace("∕", "/").strip().upper())
    if match is None or match[2] not in _LETTERS:
        raise InputError(f"{text!r} is not a level. Write n, the orbital letter and j, such as '47D5/2'.")
    n, ell = int(match[1]), _LETTERS.index(match[2])
    if ell >= n:
        raise InputError(f"{text!r} does not exist: a {match[2]} level has l = {ell}, and needs n > l.")
    possible = _j_values(ell)
    spellings = " or ".join(f"'{Level(n, ell, j)}'" for j in possible)
    if match[3] is None and match[4] is None:
        if len(possible) > 1:
            raise InputError(f"{text!r} has no j. Write {spellings}.")
        return Level(n, ell, possible[0])
    j = int(match[3]) / 2 if match[3] else int(match[4]) + 0.5
    if j not in possible:
        raise InputError(f"{text!r} does not exist: j must be l ± 1/2. Write {spellings}.")
    return Level(n, ell, j)


def describe_levels(levels: Iterable[Level]) -> str:
    """The levels in brief, such as "6S1/2; 6P1/2; n = 15 to 120 in S1/2, P1/2"."""
    spans: dict[tuple[int, int], list[str]] = {}
    ordered = sorted(levels, key=lambda level: (level.l, level.j, level.n))
    for (ell, j, _), run in groupby(enumerate(ordered), lambda at: (at[1].l, at[1].j, at[1].n - at[0])):
        numbers = [level.n for _, level in run]
        spans.setdefault((numbers[0], numbers[-1]), []).append(series_name(ell, j))
    parts = [
        ", ".join(f"{low}{one}" for one in series)
        if low == high
        else f"n = {low} to {high} in {', '.join(series)}"
        for (low, high), series in sorted(spans.items())
    ]
    return "; ".join(parts if len(parts) <= 12 else [*parts[:12], "and more"])


def is_allowed(a: Level, b: Level) -> bool:
    """The electric-dipole selection rules: Δl = ±1, and Δj = 0 or ±1."""
    return abs(a.l - b.l) == 1 and abs(a.j - b.j) <= 1


def check_allowed(a: Level, b: Level) -> None:
    """Refuse a pair that no electric-dipole transition joins, with the rule that it breaks."""
    if is_allowed(a, b):
        return
    if abs(a.l - b.l) != 1:
        rule = f"Δl = ±1, and here |Δl| = {abs(a.l - b.l)}"
    else:
        rule = f"Δj = 0 or ±1, and here |Δj| = {abs(a.j - b.j):g}"
    partners = [
        series_name(ell, j)
        for ell in (a.l - 1, a.l + 1)
        if 0 <= ell < len(_LETTERS)
        for j in _j_values(ell)
        if abs(j - a.j) <= 1
    ]
    raise InputError(
        f"The transition {a}–{b} is forbidden: the electric-dipole selection rule is {rule}. "
        f"{a} couples to {', '.join(partners)} levels."
    )


def _j_values(ell: int) -> list[float]:
    return [j for j in (ell - 0.5, ell + 0.5) if j > 0]
