"""A species' data as plain SI numbers, and the checks that hold whichever way the data came."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from raq_qutip.atoms.level import Level, check_allowed, parse_level
from raq_qutip.atoms.vapour import Phase, parse_phases
from raq_qutip.errors import InputError
from raq_qutip.units import to_si


@dataclass(frozen=True)
class Tables:
    """Levels are keyed by their standard spelling, which hashes far faster than a `Level`."""

    mass: float  # kg
    energy: dict[str, float]  # Hz above the ground level
    decay: dict[str, float]  # 1/s at 0 K
    temperatures: tuple[float, ...]  # K, rising from above 0
    blackbody: dict[str, tuple[float, ...]]  # 1/s at each of those
    dipoles: dict[str, dict[str, float]]  # C·m; each line is there both ways round
    phases: tuple[Phase, ...]

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        return tuple(parse_level(name) for name in sorted(self.energy, key=self.energy.__getitem__))


def add_level(energies: dict[str, float], text: object, energy: float) -> str:
    name = str(parse_level(text))
    if name in energies:
        raise InputError(f"the level {name} is listed twice. Keep one.")
    energies[name] = energy
    return name


def above_ground(energies: dict[str, float]) -> dict[str, float]:
    """Count energies from the lowest, so that any zero will do, such as the ionisation limit."""
    if len(energies) < 2:
        raise InputError(f"a species needs at least two levels, and this has {len(energies)}.")
    lowest = min(energies.values())
    return {name: energy - lowest for name, energy in energies.items()}


def listed_level(energies: Mapping[str, float], text: object) -> str:
    name = str(parse_level(text))
    if name not in energies:
        raise InputError(f"the level {name} has no energy. Add it to the levels.")
    return name


def add_line(dipoles: dict[str, dict[str, float]], first: str, second: str, dipole: float) -> None:
    check_allowed(parse_level(first), parse_level(second))
    if second in dipoles[first]:
        raise InputError(f"the line {first}–{second} is listed twice. Keep one.")
    if dipole == 0:
        raise InputError(f"the line {first}–{second} has a dipole of 0. Leave it out.")
    dipoles[first][second] = dipoles[second][first] = abs(dipole)


def tables_from_values(
    mass: object, energies: object, dipoles: object, decay: object, vapour_pressure: object
) -> Tables:
    """Tables from the arguments of `Species`."""
    energy: dict[str, float] = {}
    for level, value in _items("energies", energies):
        add_level(energy, level, to_si(value, "frequency", f"energies[{level!r}]"))
    lines: dict[str, dict[str, float]] = {name: {} for name in energy}
    for pair, value in _items("dipoles", dipoles):
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"dipoles has the key {pair!r:.60}. Use two levels, such as ('6S1/2', '6P3/2').")
        first, second = (listed_level(energy, level) for level in pair)
        add_line(lines, first, second, to_si(value, "dipole", f"dipoles[{pair!r}]"))
    rates = {
        listed_level(energy, level): to_si(value, "rate", f"decay[{level!r}]", sign="nonnegative")
        for level, value in _items("decay", decay)
    }
    return Tables(
        mass=to_si(mass, "mass", "mass", sign="positive"),
        energy=above_ground(energy),
        decay=rates,
        temperatures=(),
        blackbody={},
        dipoles=lines,
        phases=parse_phases(vapour_pressure),
    )


def _items(key: str, mapping: object) -> list[tuple[object, object]]:
    if not isinstance(mapping, Mapping):
        raise InputError(f"{key} must be a dict, not {mapping!r:.80}.")
    return list(mapping.items())
