"""A species' data as plain SI numbers, and the checks that hold whichever way the data came."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from raq_qutip.atoms.level import Level, check_allowed, parse_level
from raq_qutip.atoms.nucleus import Nucleus, parse_nucleus
from raq_qutip.atoms.vapour import Phase, parse_phases
from raq_qutip.errors import InputError
from raq_qutip.units import to_si

DipolesByPair = dict[tuple[str, str], float]


class Lines:
    """All the lines of a species. They are arrays, because a built-in species has about 130,000.

    Line k joins the levels `names[lower[k]]` and `names[upper[k]]`, and has the dipole `dipole[k]` in C·m.
    """

    def __init__(
        self, names: list[str], first: NDArray[np.intp], second: NDArray[np.intp], dipole: NDArray[np.float64]
    ) -> None:
        """`names` is in order of energy. `first` and `second` are the two ends, in either order."""
        self.names = names
        self.index = {name: i for i, name in enumerate(names)}
        keys = np.minimum(first, second) * len(names) + np.maximum(first, second)
        order = np.argsort(keys, kind="stable")
        self._keys, self.dipole = keys[order], dipole[order]
        self.lower, self.upper = np.divmod(self._keys, len(names))

    @classmethod
    def from_pairs(cls, energy: Mapping[str, float], dipoles: DipolesByPair) -> "Lines":
        index = {name: i for i, name in enumerate(energy)}
        ends = np.array([(index[a], index[b]) for a, b in dipoles], np.intp).reshape(-1, 2)
        return cls(list(energy), ends[:, 0], ends[:, 1], np.array(list(dipoles.values()), float))

    def between(self, a: str, b: str) -> float | None:
        """The dipole of one line, if it is listed."""
        lower, upper = sorted((self.index[a], self.index[b]))
        key = lower * len(self.names) + upper
        k = np.searchsorted(self._keys, key)
        return float(self.dipole[k]) if k < len(self) and self._keys[k] == key else None

    def of_level(self, name: str) -> dict[str, float]:
        """The dipole from this level to each level that it couples to."""
        i = self.index[name]
        rows = np.flatnonzero((self.lower == i) | (self.upper == i))
        others = (self.lower[rows] + self.upper[rows] - i).tolist()
        return {self.names[k]: dipole for k, dipole in zip(others, self.dipole[rows].tolist(), strict=True)}

    def has_repeats(self) -> bool:
        return bool(np.any(np.diff(self._keys) == 0))

    def __len__(self) -> int:
        return len(self.dipole)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Lines)
            and self.names == other.names
            and np.array_equal(self._keys, other._keys)
            and np.array_equal(self.dipole, other.dipole)
        )


@dataclass(frozen=True)
class Tables:
    """Levels are keyed by their standard spelling, which hashes far faster than a `Level`."""

    mass: float  # kg
    energy: dict[str, float]  # Hz above the ground level, in rising order
    decay: dict[str, float]  # 1/s at 0 K
    temperatures: tuple[float, ...]  # K, rising from above 0
    blackbody: dict[str, tuple[float, ...]]  # 1/s at each of those
    lines: Lines
    phases: tuple[Phase, ...]
    nucleus: Nucleus

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        return tuple(map(parse_level, self.energy))


def add_level(energies: dict[str, float], text: object, energy: float) -> str:
    name = str(parse_level(text))
    if name in energies:
        raise InputError(f"the level {name} is listed twice. Keep one.")
    energies[name] = energy
    return name


def above_ground(energies: dict[str, float]) -> dict[str, float]:
    """Sort the energies and count them from the lowest. Any zero will do, such as the ionisation limit."""
    if len(energies) < 2:
        raise InputError(f"a species needs at least two levels, and this has {len(energies)}.")
    lowest = min(energies.values())
    return {
        name: energies[name] - lowest for name in sorted(energies, key=lambda name: (energies[name], name))
    }


def listed_level(energies: Mapping[str, float], text: object) -> str:
    name = str(parse_level(text))
    if name not in energies:
        raise InputError(f"the level {name} has no energy. Add it to the levels.")
    return name


def add_line(dipoles: DipolesByPair, first: str, second: str, dipole: float) -> None:
    check_allowed(parse_level(first), parse_level(second))
    if (first, second) in dipoles or (second, first) in dipoles:
        raise InputError(f"the line {first}–{second} is listed twice. Keep one.")
    if dipole == 0:
        raise InputError(f"the line {first}–{second} has a dipole of 0. Leave it out.")
    dipoles[first, second] = abs(dipole)


def tables_from_values(
    mass: object,
    energies: object,
    dipoles: object,
    decay: object,
    vapour_pressure: object,
    nuclear_spin: object,
    abundance: object,
    hyperfine: object,
) -> Tables:
    """Tables from the arguments of `Species`."""
    energy: dict[str, float] = {}
    for level, value in _items("energies", energies):
        add_level(energy, level, to_si(value, "frequency", f"energies[{level!r}]"))
    lines: DipolesByPair = {}
    for pair, value in _items("dipoles", dipoles):
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"dipoles has the key {pair!r:.60}. Use two levels, such as ('6S1/2', '6P3/2').")
        first, second = (listed_level(energy, level) for level in pair)
        add_line(lines, first, second, to_si(value, "dipole", f"dipoles[{pair!r}]"))
    rates = {
        listed_level(energy, level): to_si(value, "rate", f"decay[{level!r}]", sign="nonnegative")
        for level, value in _items("decay", decay)
    }
    energy = above_ground(energy)
    return Tables(
        mass=to_si(mass, "mass", "mass", sign="positive"),
        energy=energy,
        decay=rates,
        temperatures=(),
        blackbody={},
        lines=Lines.from_pairs(energy, lines),
        phases=parse_phases(vapour_pressure),
        nucleus=parse_nucleus(nuclear_spin, abundance, hyperfine, energy),
    )


def _items(key: str, mapping: object) -> list[tuple[object, object]]:
    if not isinstance(mapping, Mapping):
        raise InputError(f"{key} must be a dict, not {mapping!r:.80}.")
    return list(mapping.items())
