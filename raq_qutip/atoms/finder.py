"""Which lines lie near a frequency, and which Rydberg levels receive several frequencies at once."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from raq_qutip.atoms import lookup
from raq_qutip.atoms.level import Level, parse_level
from raq_qutip.atoms.model import Species, Transition, Value
from raq_qutip.atoms.tables import Tables
from raq_qutip.atoms.vapour import temperature_at
from raq_qutip.errors import InputError
from raq_qutip.limits import MAX_BANDS
from raq_qutip.units import Quantity, format_si, from_si, to_si, to_si_array

_UNRESOLVED = 1e-3  # fine-structure lines closer than this, relatively, count as one

# A ladder's scenario is like `dual-band`: its beams, about its density, and LO fields that give a line of
# any strength the Rabi frequency that 40 mV/m gives one of 1400 e·a0.
_DENSITY = 5e16  # 1/m³
_LO_TIMES_DIPOLE = 0.04 * 1400  # V/m × e·a0
_DEFAULT_LO_RANGE = (3e-3, 1.0)  # V/m
_CARRIER_TOLERANCE = 0.0099  # a scenario warns of a carrier that is 1 % from its line


@dataclass(frozen=True, repr=False)
class Match(Transition):
    """A `Transition` found near the frequency `near`. `offset` is the line's frequency minus `near`.

    `level` is the line's other end, seen from the level searched; in a search of all levels, the upper one.

    >>> import raq_qutip as raq
    >>> raq.find_transitions("Cs133", "6.938 GHz", level="47D5/2", limit=1)
    [<Match 48P3/2–47D5/2: 6.9452 GHz (+7.2 MHz), 1443.5 e·a0>]
    """

    level: Level
    near: Quantity
    offset: Quantity

    @property
    def relative_offset(self) -> float:
        """`offset` as a signed fraction of `near`."""
        return float(self.offset.m_as("Hz") / self.near.m_as("Hz"))

    def __repr__(self) -> str:
        frequency = format_si(self.frequency.m_as("Hz"), "frequency")
        offset = f" ({_signed(self.offset)})" if self.relative_offset else ""
        dipole = format_si(self.dipole.m_as("C*m"), "dipole")
        return f"<Match {self.lower}–{self.upper}: {frequency}{offset}, {dipole}>"


@dataclass(frozen=True, repr=False)
class Ladder:
    """The probe's and the control's `Transition`, and one `Match` for each band, in the order asked for.

    >>> import raq_qutip as raq
    >>> ladder = raq.find_ladders("Cs133", ["6.938 GHz", "31.793 GHz"])[0]
    >>> round(ladder.control.wavelength.m_as("nm")), f"{ladder.worst_offset:.1%}"
    (510, '0.1%')
    """

    species: Species
    probe: Transition
    control: Transition
    bands: tuple[Match, ...]

    @property
    def level(self) -> Level:
        """The Rydberg level, to which the control laser drives."""
        return self.control.upper

    @property
    def worst_offset(self) -> float:
        """The largest distance of a band from its line, as a fraction of its frequency."""
        return max(abs(band.relative_offset) for band in self.bands)

    def to_dict(self) -> dict[str, Any]:
        """A scenario for `raq.load_scenario`, with every band on resonance.

        A carrier is the frequency asked for if that is within 1 % of its line, and otherwise the line's.

        >>> import raq_qutip as raq
        >>> raq.find_ladders("Rb87", "14.23 GHz")[0].to_dict()["control"]["level"]
        '53D5/2'
        """
        kelvin = temperature_at(self.species._tables.phases, _DENSITY)
        vapour = {"temperature": f"{kelvin} K"} if kelvin else {"density": f"{_DENSITY / 1e6:g} cm^-3"}
        return {
            "format": 1,
            "species": str(self.species.folder or self.species.name),
            "cell": {"length": "2 cm", **vapour},
            "probe": {"level": str(self.probe.upper), "rabi": "8.08 MHz", "power": "29.8 uW"},
            "control": {"level": str(self.level), "rabi": "2.05 MHz"},
            "bands": [_band(band) for band in self.bands],
        }

    def to_toml(self) -> str:
        """The same scenario as the text of a file, with the wavelengths and offsets in comments.

        >>> import raq_qutip as raq
        >>> print(raq.find_ladders("Rb87", "14.23 GHz")[0].to_toml())
        format = 1
        species = "Rb87"
        ...
        """
        scenario = self.to_dict()
        parts = [tomli_w.dumps({key: scenario[key] for key in ("format", "species")})]
        parts.append(f"[cell]\n{tomli_w.dumps(scenario['cell'])}")
        for key, line in (("probe", self.probe), ("control", self.control)):
            parts.append(f"[{key}]  # {line.wavelength.m_as('nm'):.3f} nm\n{tomli_w.dumps(scenario[key])}")
        for band, table in zip(self.bands, scenario["bands"], strict=True):
            asked = format_si(band.near.m_as("Hz"), "frequency")
            note = f"the line is {_signed(band.offset)} from {asked}; the model takes the band as resonant"
            if abs(band.relative_offset) >= _CARRIER_TOLERANCE:
                note += ", at the line's frequency"
            parts.append(f"[[bands]]  # {note}\n{tomli_w.dumps(table)}")
        return "\n".join(parts)

    def __repr__(self) -> str:
        bands = ", ".join(f"{band.level} ({band.relative_offset:+.2%})" for band in self.bands)
        control = self.control.wavelength.m_as("nm")
        return f"<Ladder {self.species.name} {self.level}, control {control:.3f} nm: {bands}>"


def _band(band: Match) -> dict[str, str]:
    carrier = band.near if abs(band.relative_offset) < _CARRIER_TOLERANCE else band.frequency
    lo = _LO_TIMES_DIPOLE / band.dipole.m_as("e*a0")
    table = {
        "level": str(band.level),
        "frequency": format_si(carrier.m_as("Hz"), "frequency", 9),
        "lo": format_si(lo, "field", 2),
    }
    if lo / 2 < _DEFAULT_LO_RANGE[0]:
        table["lo_min"] = format_si(lo / 10, "field", 2)
    if lo * 5 > _DEFAULT_LO_RANGE[1]:
        table["lo_max"] = format_si(lo * 25, "field", 2)
    return table


def _signed(offset: Quantity) -> str:
    hertz = offset.m_as("Hz")
    return ("+" if hertz > 0 else "") + format_si(hertz, "frequency", 2)


def find_transitions(
    species: str | os.PathLike[str] | Species,
    near: Value | None = None,
    *,
    level: str | Level | None = None,
    within: str | float | None = None,
    min_dipole: Value = "0 e*a0",
    limit: int | None = 10,
) -> list[Match]:
    """The lines nearest to the frequency `near`, nearest first: those from `level`, or from any level.

    With a level and no frequency, its strongest lines. `within` bounds the offset, as a fraction of `near`
    such as "1 %". `limit=None` gives all.

    >>> import raq_qutip as raq
    >>> best = raq.find_transitions("Cs133", "6.938 GHz", level="47D5/2")[0]
    >>> str(best.level), round(best.offset.m_as("MHz"), 1), round(best.dipole.m_as("e*a0"))
    ('48P3/2', 7.2, 1443)
    """
    atom = lookup.species(species)
    if near is None and level is None:
        raise InputError("Give a frequency, such as near='6.9 GHz', or a level, such as level='47D5/2'.")
    if near is None and within is not None:
        raise InputError("within bounds the offset from a frequency. Give near as well, such as '6.9 GHz'.")
    target = None if near is None else to_si(near, "frequency", "near", sign="positive")
    tolerance, weakest, count = _bounds(within, min_dipole, limit)
    lines = atom._tables.lines
    energy = np.array(list(atom._tables.energy.values()))
    start, end = lines.lower, lines.upper
    frequency = energy[end] - energy[start]
    offset = np.zeros(len(lines)) if target is None else np.abs(frequency - target) / target
    wanted = (frequency > 0) & (lines.dipole >= weakest) & (offset <= tolerance)
    if level is not None:
        own = lines.index[str(atom.level(level))]
        wanted &= (start == own) | (end == own)
        start, end = np.full_like(start, own), start + end - own
    rows = np.flatnonzero(wanted)
    best = rows[np.lexsort((-lines.dipole[rows], offset[rows]))[:count]]
    return [_match(atom, lines.names[start[k]], lines.names[end[k]], target) for k in best]


def find_ladders(
    species: str | os.PathLike[str] | Species,
    near: Sequence[Value] | Value,
    *,
    level: str | Level | None = None,
    probe: str | Level | None = None,
    within: str | float | None = None,
    min_dipole: Value = "10 e*a0",
    limit: int | None = 10,
) -> list[Ladder]:
    """The Rydberg levels that receive all the frequencies in `near` at once, each on a line of its own.

    Best first, by the largest relative offset of any band; `within`, such as "1 %", bounds that. The levels
    tried are those that a control laser reaches from `probe` (default: the ground level's strongest line),
    or `level` alone. Of two fine-structure lines within 0.1 % of each other, the stronger is taken.

    >>> import raq_qutip as raq
    >>> best = raq.find_ladders("Cs133", ["6.938 GHz", "31.793 GHz"])[0]
    >>> str(best.level), [str(band.level) for band in best.bands]
    ('47D5/2', ['48P3/2', '45F7/2'])
    """
    atom = lookup.species(species)
    tables = atom._tables
    targets = _targets(near)
    tolerance, weakest, count = _bounds(within, min_dipole, limit)
    ground, middle = str(atom.ground), _probe_level(atom, probe)
    controls = [name for name in tables.lines.of_level(middle) if tables.energy[name] > tables.energy[middle]]
    if level is not None:
        wanted = atom.transition(middle, level).upper
        if str(wanted) == middle:
            raise InputError(f"level {level!s} lies below the probe's level {middle}. Give a Rydberg level.")
        controls = [str(wanted)]
    ranked = []
    for control in controls:
        lines = _band_lines(tables, control, {ground, middle}, weakest)
        if len(lines) < len(targets):
            continue
        offsets = np.abs(np.array(list(lines.values())) / targets[:, None] - 1)
        chosen = _assign(offsets)
        worst = offsets[range(len(targets)), chosen].max()
        if worst <= tolerance:
            ranked.append((worst, control, [list(lines)[i] for i in chosen]))
    return [
        Ladder(
            atom,
            atom.transition(ground, middle),
            atom.transition(middle, control),
            tuple(_match(atom, control, end, float(f)) for end, f in zip(ends, targets, strict=True)),
        )
        for _, control, ends in sorted(ranked)[:count]
    ]


def _bounds(within: object, min_dipole: object, limit: object) -> tuple[float, float, int | None]:
    if limit is not None and (isinstance(limit, bool) or not isinstance(limit, Integral) or int(limit) < 1):
        raise InputError(f"limit is {limit!r:.60}. Give a whole number from 1, or None for all.")
    return (
        math.inf if within is None else to_si(within, "fraction", "within", sign="positive"),
        to_si(min_dipole, "dipole", "min_dipole", sign="nonnegative"),
        None if limit is None else int(limit),
    )


def _targets(near: object) -> NDArray[np.float64]:
    targets = np.atleast_1d(to_si_array(near, "frequency", "near", sign="positive"))
    if targets.ndim != 1 or not 1 <= len(targets) <= MAX_BANDS:
        raise InputError(f"near has {targets.size} frequencies. Give a flat list of 1 to {MAX_BANDS}.")
    values, counts = np.unique(targets, return_counts=True)
    if counts.max() > 1:
        repeated = format_si(values[counts.argmax()], "frequency")
        raise InputError(f"near has {repeated} twice. Give each band's frequency once.")
    return targets


def _probe_level(atom: Species, probe: str | Level | None) -> str:
    if probe is not None:
        return str(atom.transition(atom.ground, probe).upper)
    lines = atom._tables.lines.of_level(str(atom.ground))
    if not lines:
        raise InputError(
            f"{atom.name} has no line from its ground level {atom.ground}. Add one, for the probe."
        )
    return max(lines, key=lines.__getitem__)


def _band_lines(tables: Tables, control: str, taken: Iterable[str], weakest: float) -> dict[str, float]:
    """The frequency to each level that could serve a band."""
    dipoles = tables.lines.of_level(control)
    lines: dict[str, float] = {}
    strongest: dict[tuple[int, int], float] = {}
    for end in sorted(dipoles, key=dipoles.__getitem__, reverse=True):
        frequency = abs(tables.energy[end] - tables.energy[control])
        if end in taken or frequency == 0 or dipoles[end] < weakest:
            continue
        level = parse_level(end)
        if abs(strongest.get((level.n, level.l), 0) / frequency - 1) > _UNRESOLVED:
            lines[end] = frequency
            strongest.setdefault((level.n, level.l), frequency)
    return lines


def _assign(offsets: NDArray[np.float64]) -> NDArray[np.intp]:
    """A line (column) of its own for each band (row), so that the largest offset is as small as possible."""
    nearest = offsets.argmin(axis=1)
    if len(set(nearest)) == len(nearest):
        return nearest
    from scipy.optimize import linear_sum_assignment

    bounds = np.unique(offsets)
    low, high = 0, len(bounds) - 1
    while low < high:
        middle = (low + high) // 2
        beyond = offsets > bounds[middle]
        low, high = (middle + 1, high) if beyond[linear_sum_assignment(beyond)].any() else (low, middle)
    return linear_sum_assignment(np.where(offsets <= bounds[low], offsets, np.inf))[1]


def _match(atom: Species, start: str, end: str, target: float | None) -> Match:
    line = atom.transition(start, end)
    offset = 0.0 if target is None else line.frequency.m_as("Hz") - target
    near = line.frequency if target is None else from_si(target, "frequency")
    return Match(**vars(line), level=parse_level(end), near=near, offset=from_si(offset, "frequency"))
