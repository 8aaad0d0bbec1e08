"""Which lines lie near a frequency, and which Rydberg levels receive several frequencies at once."""

import heapq
import math
import os
from collections.abc import Iterable, Sequence
from numbers import Integral

import numpy as np

from raq_qutip.atoms import lookup
from raq_qutip.atoms.ladder import Ladder, Match
from raq_qutip.atoms.level import Level, parse_level
from raq_qutip.atoms.model import Species
from raq_qutip.atoms.tables import Tables
from raq_qutip.errors import InputError
from raq_qutip.limits import MAX_BANDS
from raq_qutip.units import Quantity, format_si, from_si, to_si, to_si_array

_TWIN_SPLITTING = 1e-3  # fine-structure lines closer than this, relatively, count as one


def find_transitions(
    species: str | os.PathLike[str] | Species,
    near: str | Quantity | None = None,
    *,
    level: str | Level | None = None,
    within: str | float | None = None,
    min_dipole: str | Quantity = "0 e*a0",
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
    energy, dipoles = atom._tables.energy, atom._tables.dipoles
    ranked = []
    for start in energy if level is None else [str(atom.level(level))]:
        for end, dipole in dipoles[start].items():
            step = energy[end] - energy[start]
            if step == 0 or (level is None and step < 0) or dipole < weakest:
                continue
            offset = 0.0 if target is None else abs(abs(step) - target) / target
            if offset <= tolerance:
                ranked.append((offset, -dipole, start, end))
    best = heapq.nsmallest(count or len(ranked), ranked)
    return [_match(atom, start, end, target) for _, _, start, end in best]


def find_ladders(
    species: str | os.PathLike[str] | Species,
    near: Sequence[str | Quantity] | str | Quantity,
    *,
    level: str | Level | None = None,
    probe: str | Level | None = None,
    within: str | float | None = None,
    min_dipole: str | Quantity = "10 e*a0",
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
    controls = [name for name in tables.dipoles[middle] if tables.energy[name] > tables.energy[middle]]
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


def _targets(near: object) -> np.ndarray:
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
    lines = atom._tables.dipoles[str(atom.ground)]
    if not lines:
        raise InputError(
            f"{atom.name} has no line from its ground level {atom.ground}. Add one, for the probe."
        )
    return max(lines, key=lines.__getitem__)


def _band_lines(tables: Tables, control: str, taken: Iterable[str], weakest: float) -> dict[str, float]:
    """The frequency to each level that could serve a band."""
    dipoles = tables.dipoles[control]
    lines: dict[str, float] = {}
    strongest: dict[tuple[int, int], float] = {}
    for end in sorted(dipoles, key=dipoles.__getitem__, reverse=True):
        frequency = abs(tables.energy[end] - tables.energy[control])
        if end in taken or frequency == 0 or dipoles[end] < weakest:
            continue
        level = parse_level(end)
        if abs(strongest.get((level.n, level.l), 0) / frequency - 1) > _TWIN_SPLITTING:
            lines[end] = frequency
            strongest.setdefault((level.n, level.l), frequency)
    return lines


def _assign(offsets: np.ndarray) -> np.ndarray:
    """A line (column) of its own for each band (row), with the least possible largest offset."""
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
