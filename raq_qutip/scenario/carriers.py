"""With `cell.other_lines`: each band's lines in the ladder, its shifts by all others, and its LO fields.

A line's *mixing* is Ω/2Δ at the band's strongest LO field. The sum of `atoms.shifts` misses a line's term by
the square of that. Frequencies are in rad/s.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Floats
from raq_qutip.atoms.shifts import Neighbours, fine_structure, neighbours
from raq_qutip.errors import InputError
from raq_qutip.scenario.cell_model import LOFields, default_lo_fields, within_bounds
from raq_qutip.scenario.levels import ScenarioLevels, finite
from raq_qutip.scenario.resolved import Band, Line, OtherLines, Resolved
from raq_qutip.scenario.schema import BandTable
from raq_qutip.units import format_si
from raq_qutip.units.constants import HBAR

_NEAR = 0.2  # a line of more mixing joins the ladder, or bounds the default LO fields
_TOO_NEAR = 0.3  # a written LO field that gives a summed line more is refused
_REACHED = 0.4  # a level of less mixing holds so few atoms that its own resonances do nothing
_OPPOSING = 0.25  # of the usual shift: the default of a band that shifts against the others
_LONGEST_REACH = 3.0  # times that which follows from a line's mixing
_FARTHEST = 0.3  # of the carrier: a line's detuning, beyond which it gets no longer reach
_MOST_LINES = 3  # of one band in the ladder
_FAINT = 0.05  # of the main line's strength and shift: such a near line is left out
_USUAL_SPLITTING = 2 * math.pi * 8e6  # the main line is the one that reaches it with the weakest field
_LEAST_NET_SHIFT = 0.5  # of the main line's resonant part: it bounds the default LO where lines cancel


class _Level(NamedTuple):
    """A Rydberg level of the ladder."""

    section: str  # of the field that leads to it
    name: str
    offset: float  # its energy in the rotating frame's photons, less its own
    mixing: float  # of the line that leads to it; infinite on resonance


class _Limit(NamedTuple):
    """What the sum cannot follow beyond some LO field."""

    field: Callable[[float], float]  # in V/m, for a given mixing
    cause: str


def with_other_lines(
    si: Resolved, tables: list[BandTable], tree: ScenarioLevels, decay_of: Callable[[str, str], float]
) -> tuple[Band, ...]:
    """``decay_of`` takes a band's path and a level to that level's decay rate."""
    # Linear polarisation keeps m_J, so the lasers reach none beyond the least j on their way.
    reached = round(min(tree.couplings[laser].level.j for laser in si.lasers) + 0.5) if si.sublevels else 1
    drives = [_Drive(si, index, table, tree, reached) for index, table in enumerate(tables)]
    # Equal and opposite shifts would leave the lasers on the EIT peak, where there is no gain.
    signs = [drive.sign for drive in drives if drive.sign]
    for drive in drives:
        drive.opposes = drive.sign == -max(signs, key=signs.count, default=1)
        drive.keep_clear_of(drives, si.readout.upper_edge)
        drive.take_lines(decay_of)
    levels = list(_levels(_Level("control", si.control.level, 0.0, math.inf), drives))
    return tuple(drive.resolved(levels) for drive in drives)


def _levels(level: _Level, drives: list["_Drive"]) -> Iterator[_Level]:
    """This level, and all that are reached through it."""
    yield level
    for drive in drives:
        for section, line in drive.lines.items() if drive.start == level.section else ():
            offset = level.offset + (line.detuning if line.above else -line.detuning)
            rabi = drive.strongest[drive.near.levels.index(line.level)] * drive.lo_max
            mixing = rabi / (2 * abs(offset)) if offset else math.inf
            yield from _levels(_Level(section, line.level, offset, mixing), drives)


class _Drive:
    """One band's field, as the atoms meet it."""

    def __init__(
        self, si: Resolved, index: int, table: BandTable, tree: ScenarioLevels, reached: int
    ) -> None:
        self.path, self.band, self._table = f"bands.{index}", si.bands[index], table
        self._model, self._species, self._reached = si.cell.model, tree.species, reached
        self.start = next(path for path, field in si.fields.items() if field.level == self.band.start)
        self.omega, self.near = 2 * math.pi * self.band.frequency, neighbours(tree.species, self.band.start)
        if self.band.level:
            self.near = self.near.with_dipole(self.band.level, self.band.dipole)
            self.omega = abs(self.near.gap[self.near.levels.index(self.band.level)]) + self.band.detuning
        if self.omega <= 2 * math.pi * si.readout.upper_edge:
            raise InputError(
                f"{self.path}: its carrier is {_hertz(self.omega)}, which is not above the IF band. Check "
                f"the value and unit of {self.path}.{'carrier' if table.carrier else 'detuning'}."
            )
        self.strongest = self.near.rabi[:reached].max(axis=0)
        self._denominators = self.near.denominators(self.omega)
        self._detuning = np.abs(self._denominators[0])
        # A line alone splits the level by R where Ω² = R² + 2·R·|Δ|.
        self._needed = np.sqrt(_USUAL_SPLITTING * (_USUAL_SPLITTING + 2 * self._detuning)) / self.near.rabi[0]
        self._main = int(np.argmin(self._needed))
        self._off_resonance, self.sign = self._net_shift()
        self.opposes = False  # whether most bands shift the level the other way
        self._limits: list[_Limit] = []
        self._left_out: list[str] = []
        self.lines: dict[str, Line] = {}  # by section

    def _net_shift(self) -> tuple[float, int]:
        """1/(2·δ) for the shift δ per (V/m)², rms over |m_J|, and its sign. Both are 0 on resonance."""
        if not self._detuning[self._main]:
            return 0.0, 0
        # No other line may shift the level by more than its own Rabi frequency allows.
        saturation = self.strongest * self._needed[self._main]
        saturation[self._main] = 0
        inverse = (self._denominators / (self._denominators**2 + saturation**2)).sum(axis=0)
        shifts = self.near.rabi[: self._reached] ** 2 @ inverse / 4
        rotating, counter_rotating = self.strongest[self._main] ** 2 / (4 * self._denominators[:, self._main])
        least = _LEAST_NET_SHIFT * (abs(rotating) - abs(counter_rotating))
        return float(1 / (2 * max(math.sqrt(np.mean(shifts**2)), least))), int(np.sign(shifts.sum()))

    @property
    def _dipole(self) -> float:
        return float(self.near.rabi[0, self._main] * HBAR)

    def _field_for(self, splitting: float) -> float:
        return math.hypot(splitting * HBAR / self._dipole, math.sqrt(splitting * self._off_resonance))

    def _lo_fields(self) -> LOFields:
        """The defaults keep within the limits that are known so far."""
        table, limit = self._table, min(limit.field(_NEAR) for limit in self._limits)
        usual, highest = default_lo_fields(self._model, self._dipole, self._off_resonance)
        if self.opposes:
            usual = default_lo_fields(self._model, self._dipole, _OPPOSING * self._off_resonance).lo
        defaults = LOFields(min(usual, limit), highest)
        lo, lo_max = within_bounds(defaults, table.lo, table.lo_min, table.lo_max)
        finite(lo_max, f"{self.path}.lo_max", f"{self.path}.lo")
        return LOFields(lo, table.lo_max or max(lo, min(lo_max, limit)))

    def keep_clear_of(self, drives: list["_Drive"], upper_edge: float) -> None:
        """The shift is a mean over time. So it must be small beside each beat, also that at 2ω."""
        beats = {f"the beat of its carrier with itself, at {_hertz(2 * self.omega)}": 2 * self.omega}
        for other in (drive for drive in drives if drive is not self):
            beat = abs(other.omega - self.omega)
            beats[f"its beat with {other.path}, at {_hertz(beat)}"] = beat
            if beat <= 4 * math.pi * upper_edge:
                raise InputError(
                    f"{self.path} and {other.path}: their carriers are {_hertz(beat)} apart, so one's LO "
                    "beats with the other's LO or signals in the IF band. Make them one band, or move them "
                    f"more than {format_si(2 * upper_edge, 'frequency')} apart."
                )
        cause = min(beats, key=beats.__getitem__)
        self._limits.append(_Limit(lambda mixing: self._field_for(2 * mixing * beats[cause]), cause))
        self.lo_max = self._lo_fields().lo_max

    def _reach(self) -> Floats:
        """Where the lines' shifts cancel, the error of each weighs more, so it joins from further off."""
        terms = (self.near.rabi[: self._reached] ** 2).mean(axis=0) / np.hypot(self._denominators, 1.0)
        net_shift = abs((terms * np.sign(self._denominators)).sum())
        reach = np.sqrt(np.clip(terms[0] / max(net_shift, 1e-300), 1, _LONGEST_REACH**2))
        return np.where(self._detuning < _FARTHEST * self.omega, reach, 1.0)

    def take_lines(self, decay_of: Callable[[str, str], float]) -> None:
        """The written line, and then the near ones from the same level, the strongest first."""
        band, main = self.band, self._main
        is_near = self._reach() * self.strongest * self.lo_max > 2 * _NEAR * self._detuning
        strength = (self.strongest / self.strongest[main]) ** 2
        is_faint = (strength < _FAINT) & (strength * self._detuning[main] <= _FAINT * self._detuning)
        self._left_out = [self.near.levels[line] for line in np.flatnonzero(is_near & is_faint)]
        if band.level:
            self.lines[self.path] = Line(band.level, band.above, band.detuning, band.decay, band.dipole)
        for line in sorted(np.flatnonzero(is_near & ~is_faint), key=self._needed.__getitem__):
            level, gap = self.near.levels[line], float(self.near.gap[line])
            if level != band.level and len(self.lines) < _MOST_LINES:
                dipole = float(self.near.rabi[0, line] * HBAR)
                taken = Line(level, gap < 0, self.omega - abs(gap), decay_of(self.path, level), dipole)
                self.lines[f"{self.path}.{level}" if self.lines else self.path] = taken

    def resolved(self, levels: list[_Level]) -> Band:
        shifts = tuple((level.section, tuple(self._shift(level).tolist())) for level in levels)
        self._limit_by_fine_structure(levels[0].name)
        lo, lo_max = self._lo_fields()
        limit = min(self._limits, key=lambda one: one.field(_TOO_NEAR))
        if lo_max > (strongest := limit.field(_TOO_NEAR)):
            key = "lo_max" if self._table.lo_max else "lo" if self._table.lo else "lo_min"
            raise InputError(
                f"{self.path}.{key}: got {format_si(lo_max, 'field')}, but the level shifts of "
                f"cell.other_lines hold only up to {format_si(strongest, 'field', 3)}, because of "
                f"{limit.cause}. Use a weaker LO field, another carrier or another control.level."
            )
        first: dict[str, Any] = self.lines[self.path]._asdict() if self.lines else {}
        further = tuple(self.lines.values())[1:]
        others = OtherLines(further, shifts, self._dipole, self._off_resonance, strongest, limit.cause)
        return replace(self.band, **first, lo=lo, lo_max=lo_max, other_lines=others)

    def _shift(self, level: _Level) -> Floats:
        """By all terms that the ladder lacks. The one of most mixing is added to the limits."""
        near, exact = neighbours(self._species, level.name), []
        if level.section == self.start:
            near, exact = self.near, [*(line.level for line in self.lines.values()), *self._left_out]
        elif level.section in self.lines:
            near = near.with_dipole(self.band.start, self.lines[level.section].dipole)
            exact = [self.band.start]
        # Atoms reach a level through the fields, so they have the photons' energy there, and not its own.
        is_reached = level.mixing > _REACHED
        denominators = near.denominators(self.omega, level.offset if is_reached else 0.0)
        rabi = near.rabi[: self._reached].max(axis=0)
        summed = np.array([~np.isin(near.levels, exact), np.ones(len(rabi), bool)])
        fields = 2 * np.abs(denominators) / rabi  # at which each term's mixing is 1
        if is_reached:
            self._limit_by(level, near, np.where(summed, fields, np.inf))
        else:
            summed &= _NEAR * fields > self.lo_max
        return near.shift(denominators, summed & (denominators != 0))

    def _limit_by(self, level: _Level, near: Neighbours, fields: Floats) -> None:
        """A term's mixing counts as far as its level is mixed in itself, which grows with its own band."""
        line, field = int(fields.min(axis=0).argmin()), float(fields.min())

        def strongest(mixing: float) -> float:
            if level.section in self.lines:
                return max(mixing * field, math.sqrt(mixing * field * self.lo_max / level.mixing))
            return mixing * field / min(level.mixing, 1)

        cause = f"the line {level.name}–{near.levels[line]} at {_hertz(abs(near.gap[line]))}"
        self._limits.append(_Limit(strongest, cause))

    def _limit_by_fine_structure(self, level: str) -> None:
        """A shift that depends on m_J also couples the two j, by about its step from 1/2 to 3/2."""
        near, splitting = neighbours(self._species, level), fine_structure(self._species, level)
        denominators = near.denominators(self.omega)
        rabi = near.rabi[: self._reached].max(axis=0) * self.lo_max
        shifts = near.shift(denominators, rabi < 2 * _REACHED * np.abs(denominators))  # the rest have limits
        if splitting and (coupling := float(np.ptp(shifts[:2]))):
            cause = f"the fine structure of {level}, which is {_hertz(splitting)}"
            self._limits.append(_Limit(lambda mixing: math.sqrt(mixing * splitting / coupling), cause))


def _hertz(omega: float) -> str:
    return format_si(omega / (2 * math.pi), "frequency")
