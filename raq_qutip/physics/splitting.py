"""The RF field that puts the two Autler–Townes peaks of a cell's own spectrum a given distance apart.

The rule Ω = √(splitting² − Δ²) is only the start: each |m_J| has its own Rabi frequency, and peaks that
overlap pull each other inward.
"""

import math
from functools import cache

import numpy as np
from scipy.constants import hbar

from raq_qutip._numerics.aliases import Floats
from raq_qutip.errors import InputError
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.further_peaks import ladder_slope, misses
from raq_qutip.physics.sublevels import strongest_coupling
from raq_qutip.units import format_si

_NEAREST = 0.05  # of the splitting: a peak is sought from here to a whole splitting beside the middle
_POINTS = 25  # on each side, in a cell with sublevels
_POINTS_IF_QUICK = 301
_ZOOMED_POINTS = 7
_MOST_ZOOMS = 12
_ROUND_TOP = 0.03  # of a peak's prominence: a parabola fits three points that differ by less
_OVERSHOOT = 1.02  # so that the next field lies beyond the one that is sought
_LARGEST_STEP = 1.3
_MOST_STEPS = 10
_TOLERANCE = 2e-4  # of the field
_MISS = 0.01  # of the splitting: more is a jump, and no root


def field_from_splitting(cell: VapourCell, splitting: float, band: int, laser: str) -> float:
    """In V/m, for a ``splitting`` in rad/s in a scan of this laser. The other bands are off."""
    from scipy.optimize import brentq

    doublet, shown = _Doublet(cell, splitting, band, laser), _shown(splitting)
    ratio = cache(doublet.ratio)
    field = doublet.first_field
    for _ in range(_MOST_STEPS):
        step = 1 / max(ratio(field), 1 / _LARGEST_STEP)
        other = field * (step * _OVERSHOOT if step > 1 else step / _OVERSHOOT)
        if (ratio(field) - 1) * (ratio(other) - 1) <= 0:
            found = brentq(lambda one: ratio(one) - 1, field, other, xtol=_TOLERANCE * field)
            if abs(ratio(found) - 1) < _MISS:
                return float(found)
            break
        field = other
    raise InputError(
        f"splitting: no field in bands.{band} puts the two highest peaks of the {laser} scan {shown} apart. "
        "The model's line may be too wide to show that splitting, or its highest peaks change from one "
        "|m_J| to another there. Fit the band's lo to the whole trace instead."
    )


class _Doublet:
    """The scan around the place where a band splits the EIT peak."""

    def __init__(self, cell: VapourCell, splitting: float, band: int, laser: str) -> None:
        tree, field = cell.tree, cell.tree.bands[band]
        if not tree.lines[band]:
            raise InputError(
                f"band: bands.{band} is near no line, so its field shifts the EIT peak and does not split "
                "it. Fit its lo to a trace instead."
            )
        if field.start != tree.lasers[-1].level:
            raise InputError(
                f"band: bands.{band} starts from {field.start}, not from the control's level, so its field "
                "alone does not split the EIT peak. Fit its lo to a trace instead."
            )
        self._cell, self._splitting, self._band, self._laser = cell, splitting, band, laser
        no_field, own = np.zeros(cell.bands), tree.si.lasers[laser].detuning
        slope = ladder_slope(tree, laser)
        line = own - misses(tree, tree.si.mass, tree.parameters(no_field))[1] / slope
        self._middle = line - field.sign * field.detuning / (2 * slope)
        if (least := abs(field.detuning / slope)) >= splitting:
            raise InputError(
                f"splitting: got {_shown(splitting)}, but the detuning of bands.{band} alone puts the peaks "
                f"{_shown(least)} apart."
            )
        rabi = abs(slope) * math.sqrt(splitting**2 - least**2)
        self.first_field = rabi * hbar / (field.dipole * strongest_coupling(tree, field))
        with_and_without = tree.scanned(no_field, laser, np.array([line, line]))
        with_and_without[1, tree.rabi_index["control"]] = 0
        lit, dark = cell.solve(with_and_without, order=0)[1].value
        self._sign = 1 if lit >= dark else -1  # three lasers, or a detuned probe, can make the line a dip

    def ratio(self, field: float) -> float:
        """The distance of the highest peaks on either side, over the one that is sought; 0 if one lacks."""
        count = _POINTS if self._cell.atoms else _POINTS_IF_QUICK
        offsets = self._splitting * np.linspace(_NEAREST, 1, count)
        left = self._summit(field, self._middle - offsets[::-1])
        right = None if left is None else self._summit(field, self._middle + offsets)
        return 0.0 if left is None or right is None else (right - left) / self._splitting

    def _summit(self, field: float, detunings: Floats) -> float | None:
        from scipy.signal import find_peaks

        line = self._line(field, detunings)
        tops, shape = find_peaks(line, prominence=0)
        if not tops.size:
            return None
        top, prominence = tops[shape["prominences"].argmax()], shape["prominences"].max()
        for _ in range(_MOST_ZOOMS):
            if np.ptp(line[top - 1 : top + 2]) < _ROUND_TOP * prominence:
                break
            detunings = np.linspace(detunings[top - 1], detunings[top + 1], _ZOOMED_POINTS)
            line = self._line(field, detunings)
            top = 1 + line[1:-1].argmax()
        before, at, after = line[top - 1 : top + 2]
        step = detunings[1] - detunings[0]
        return float(detunings[top] + step * (after - before) / (2 * (2 * at - before - after)))

    def _line(self, field: float, detunings: Floats) -> Floats:
        parameters = self._cell.tree.scanned(
            field * np.eye(self._cell.bands)[self._band], self._laser, detunings
        )
        return self._sign * self._cell.solve(parameters, order=0)[1].value


def _shown(detuning: float) -> str:
    return format_si(detuning / (2 * math.pi), "frequency", 3)
