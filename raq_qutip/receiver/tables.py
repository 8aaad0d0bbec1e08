"""Tables of gains and noise over the LO fields of one or two bands, each checked against exact solves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.constants import hbar

from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.cell import VapourCell
from raq_qutip.receiver.spline import (
    ChebyshevInterpolant,
    least_in_cells,
    spline_at_centres,
    spline_coefficients,
    tensor_grid,
)

MOST_BANDS = 2

_REPORTING_TOLERANCE = 1e-5  # of each value itself: a rate goes at worst as the ratio of two squared gains
_SEARCH_TOLERANCE = 1e-4  # of each row's largest value
_SLOW_SEARCH_TOLERANCE = 1e-3  # the alternative costs milliseconds a call, and a peak is flat
_WELL_COVERED = 0.9  # the share of the LO range fit for reporting at which refinement stops
_CHECK_MARGIN = 2  # the largest error is taken as this many times the largest at the check points
_NARROWEST_SPAN = 0.01  # in log LO, so that a fixed field has derivatives too

# By the number of bands:
_DIRECT_CELLS = {1: (512, 4096), 2: (96, 224)}
_RESAMPLED_CELLS = {1: 4096, 2: 384}
_CHEBYSHEV_NODES = {1: (25, 49, 97, 193, 385, 769), 2: (13, 25, 49, 97, 193)}  # each grid holds the last
_CHECK_POINTS = {1: 60, 2: 11}  # on each axis


class Table(NamedTuple):
    """A spline that is good for a search everywhere, and for reported rates in its ``trusted`` cells."""

    start: Floats
    step: Floats
    coefficients: Floats
    trusted: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Tabulator:
    """``optics`` maps LO fields (..., M) to the slopes of ln T and ln T itself (..., M + 1).

    ``electronics`` maps those to the rows of a gain kernel: each band's gain, then the noise.
    """

    cell: VapourCell
    optics: Callable[[Floats], Floats]
    electronics: Callable[[Floats], Floats]

    def direct(self) -> Table | None:
        """A table for searching, from exact solves on its own grid: for a cell that is cheap to solve."""
        bands = self.cell.ladder.bands
        for cells in _DIRECT_CELLS[bands]:
            knots, centres = _knots_and_centres(cells)
            values = self.electronics(self.optics(self._fields(knots)))
            coefficients = spline_coefficients(values)
            sample = slice(None, None, 2 * bands - 1)
            exact = self.electronics(self.optics(self._fields(centres[sample])))
            error = spline_at_centres(coefficients)[(sample,) * bands] - exact
            if (_largest(error) <= _SEARCH_TOLERANCE * _largest(values)).all():
                return self._table(coefficients, np.zeros((cells,) * bands, dtype=bool))
        return None

    def resampled(self, most_solves: float) -> Table | None:
        """A table for a slow cell, by way of a Chebyshev interpolant, which needs far fewer solves."""
        bands = self.cell.ladder.bands
        checks = np.sort(np.cos(np.pi * (np.arange(1, _CHECK_POINTS[bands] + 1) * (5**0.5 - 1) / 2 % 1)))
        exact = self._flattened(self._fields(checks))
        table, values = None, None
        for nodes in _CHEBYSHEV_NODES[bands]:
            if values is not None and nodes**bands > most_solves:
                break
            values = self._refined(values, nodes)
            interpolant = ChebyshevInterpolant.through(values)
            at_checks = interpolant.on_grid(checks)
            table, covered = self._resample(interpolant, checks, at_checks, exact)
            if table is not None and covered >= _WELL_COVERED:
                break
        return table

    def _refined(self, coarse: Floats | None, nodes: int) -> Floats:
        fields = self._fields(chebyshev.chebpts2(nodes))
        if coarse is None:
            return self._flattened(fields)
        known = (slice(None, None, 2),) * fields.shape[-1]
        values, new = np.empty((*fields.shape[:-1], coarse.shape[-1])), np.ones(fields.shape[:-1], dtype=bool)
        values[known], new[known] = coarse, False
        values[new] = self._flattened(fields[new])
        return values

    def _resample(
        self, interpolant: ChebyshevInterpolant, checks: Floats, at_checks: Floats, exact: Floats
    ) -> tuple[Table | None, float]:
        """The table if it is fit for a search, and the share of it where the interpolant is fit to report."""

        def rows(flattened: Floats, abscissae: Floats) -> Floats:
            optics = flattened * self._envelope(self._fields(abscissae))
            optics[..., -1] = np.minimum(optics[..., -1], 0)  # a poor interpolant must not overflow
            return self.electronics(optics)

        knots, centres = _knots_and_centres(_RESAMPLED_CELLS[self.cell.ladder.bands])
        at_knots = interpolant.on_grid(knots)
        values = rows(at_knots, knots)
        coefficients = spline_coefficients(values)
        spline_error = np.abs(spline_at_centres(coefficients) - rows(interpolant.on_grid(centres), centres))
        search_error = _largest(rows(at_checks, checks) - rows(exact, checks)) + _largest(spline_error)
        if not (search_error <= _SLOW_SEARCH_TOLERANCE * _largest(values)).all():
            return None, 0.0

        # An error in ln T is a relative error of the photocurrent, and so of every row.
        error = _CHECK_MARGIN * _largest(at_checks - exact)
        allowed = _REPORTING_TOLERANCE - 2 * error[-1]
        covered = (error[:-1] <= allowed * least_in_cells(at_knots[..., :-1])).all(axis=-1)
        smooth = (spline_error <= _REPORTING_TOLERANCE / 4 * least_in_cells(values)).all(axis=-1)
        return self._table(coefficients, covered & smooth), float(covered.mean())

    def _flattened(self, lo: Floats) -> Floats:
        return self.optics(lo) / self._envelope(lo)

    def _envelope(self, lo: Floats) -> Floats:
        """Roughly how the slopes rise and fall with the fields. Dividing it out evens the relative error."""
        si = self.cell.si
        rabi = lo * np.array([band.dipole for band in si.bands]) / hbar
        splitting = np.sum(rabi**2, axis=-1, keepdims=True) / (si.probe.rabi + si.control.rabi) ** 2
        return np.concatenate([lo / (1 + splitting), np.ones_like(splitting)], axis=-1)

    def _range(self) -> tuple[Floats, Floats]:
        start = np.log(self.cell.lo_min)
        return start, np.maximum(np.log(self.cell.lo_max) - start, _NARROWEST_SPAN)

    def _fields(self, abscissae: Floats) -> Floats:
        """The LO fields on the square grid that has these abscissae, from −1 to 1, on each axis."""
        start, span = self._range()
        return tensor_grid(np.exp(start + span * (abscissae[:, None] + 1) / 2).T)  # type: ignore[arg-type]

    def _table(self, coefficients: Floats, trusted: NDArray[np.bool_]) -> Table:
        start, span = self._range()
        return Table(start, span / len(trusted), coefficients, trusted)


def _knots_and_centres(cells: int) -> tuple[Floats, Floats]:
    both = np.linspace(-1, 1, 2 * cells + 1)
    return both[::2], both[1::2]


def _largest(table: Floats) -> Floats:
    return np.abs(table).reshape(-1, table.shape[-1]).max(axis=0)
