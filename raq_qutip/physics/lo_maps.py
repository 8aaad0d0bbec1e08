"""A warm cell at many LO points. Motion makes it smooth in the fields, so most points are interpolated.

The interpolant is a Chebyshev series in `LevelTree.stretched` of each field that varies. Its last terms bound
its error, and a point at which that error is too large beside the point's own values is solved after all.
"""

from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip._numerics.splines import ChebyshevInterpolant, tensor_grid
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.depletion import Derivatives

_EXACT_NODES = (36, 60)  # on each axis, in turn
_FITTED_NODES = (16, 36)
_POINTS_FOR_EACH_NODE = 4  # that must be waiting, or the nodes would not pay
_EXACT_ERROR = 1e-5
_FITTED_ERROR = 3e-3
_CURVATURE_ERROR = 10  # times those
_POINTS_AT_ONCE = 4096
_LAST_TERMS = (-2, -1)  # an odd and an even one


def lo_map(cell: VapourCell, lo: Floats) -> tuple[Complexes, Derivatives]:
    """`VapourCell.solve` at the LO fields (..., M), under the scenario's lasers."""
    if not (cell.si.cell.doppler and lo.size and lo.min() > 0):
        return cell.solve(cell.tree.parameters(lo))
    points = lo.reshape(-1, cell.bands)
    varying = np.count_nonzero(np.ptp(cell.tree.stretched(points), axis=0))
    counts, allowed = (
        (_EXACT_NODES, _EXACT_ERROR) if cell.accuracy.is_exact else (_FITTED_NODES, _FITTED_ERROR)
    )
    if not varying or len(points) < _POINTS_FOR_EACH_NODE * counts[0] ** varying:
        return cell.solve(cell.tree.parameters(lo))

    rows, waiting = np.empty((len(points), 3 + cell.bands + cell.bands**2)), np.arange(len(points))
    for nodes in counts:
        if len(waiting) < _POINTS_FOR_EACH_NODE * nodes**varying:
            break
        found, error = (part[waiting] for part in _interpolated(cell, points, nodes))
        rows[waiting] = found
        waiting = waiting[~(error <= allowed * _sizes(found, cell.bands)).all(axis=1)]
    rows[waiting] = _solved(cell, points[waiting])

    shape = lo.shape[:-1]
    real, imaginary, value = (column.reshape(shape) for column in rows.T[:3])
    slopes, hessian = np.split(rows[:, 3:], [cell.bands], axis=1)
    derivatives = Derivatives(value, slopes.reshape(lo.shape) * lo, hessian.reshape(*lo.shape, cell.bands))
    return real + 1j * imaginary, derivatives


def _solved(cell: VapourCell, lo: Floats) -> Floats:
    """Rows of Re ρ21, Im ρ21, ln T, each of its slopes over that slope's field, and its Hessian."""
    coherence, (value, gradient, hessian) = cell.solve(cell.tree.parameters(lo))
    flat_hessian = hessian.reshape(len(lo), cell.bands**2)
    return np.column_stack([coherence.real, coherence.imag, value, gradient / lo, flat_hessian])


def _sizes(rows: Floats, bands: int) -> Floats:
    """What the error of each entry is judged against."""
    sizes = np.abs(rows)
    sizes[:, :2] = sizes[:, :2].max(axis=1, keepdims=True)
    sizes[:, 3 + bands :] = _CURVATURE_ERROR * sizes[:, 3:].max(axis=1, keepdims=True)
    return sizes


def _interpolated(cell: VapourCell, lo: Floats, nodes: int) -> tuple[Floats, Floats]:
    """The rows of `_solved` at the points (point, M), and the size of each entry's last terms."""
    places = cell.tree.stretched(lo)
    low, span = places.min(axis=0), np.ptp(places, axis=0)
    varying, shares = np.flatnonzero(span), (chebyshev.chebpts2(nodes) + 1) / 2
    axes = [start + size * (shares if size else np.zeros(1)) for start, size in zip(low, span, strict=True)]
    at_nodes = _solved(cell, cell.tree.unstretched(tensor_grid(axes)).reshape(-1, cell.bands))
    series = ChebyshevInterpolant.through(at_nodes.reshape(*[nodes] * len(varying), -1)).series
    abscissae = 2 * (places - low)[:, varying] / span[varying] - 1

    error = np.zeros((len(lo), series.shape[-1]))
    for axis, term in product(range(len(varying)), _LAST_TERMS):
        error += np.abs(_summed(np.moveaxis(series, axis, 0)[term], np.delete(abscissae, axis, axis=1)))
    return _summed(series, abscissae), error


def _summed(series: Floats, abscissae: Floats) -> Floats:
    """A Chebyshev series (term, ..., entry) at the points (point, axis)."""
    if not abscissae.shape[1]:
        return series
    if len(abscissae) > _POINTS_AT_ONCE:
        return np.vstack([_summed(series, half) for half in np.array_split(abscissae, 2)])
    first, *others = (chebyshev.chebvander(own, len(series) - 1) for own in abscissae.T)
    total = np.tensordot(first, series, 1)
    for terms in others:
        total = np.einsum("pk,pk...->p...", terms, total)
    return total
