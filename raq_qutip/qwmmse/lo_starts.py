"""One scan of gain²/noise over the LO fields, to find the local maxima from which searches start."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from raq_qutip._numerics.aliases import Floats

_GRID_POINTS = {1: 1024, 2: 72}  # along each axis, by number of bands
_SCATTERED_POINTS = 512
_LINE_POINTS = 17
_MOST_PAIRED_BANDS = 5  # beyond, pairs would outnumber the other starts several times
_SAME_PLACE = 0.15  # in ln E


def _unit_points(bands: int) -> Floats:
    if bands in _GRID_POINTS:
        axis = np.linspace(0, 1, _GRID_POINTS[bands])
        return np.stack(np.meshgrid(*[axis] * bands), axis=-1).reshape(-1, bands)
    # Random points alone miss where many bands are good at once: the diagonal, and one LO on with the rest
    # low.
    line = np.linspace(0, 1, _LINE_POINTS)[:, None, None]
    rays = (line * np.vstack([np.ones(bands), np.eye(bands)])).reshape(-1, bands)
    return np.vstack([rays, np.random.default_rng(0).random((_SCATTERED_POINTS, bands))])


def _sets_of_bands(bands: int) -> Floats:
    """All bands, each alone, and pairs. A search never wakes a band whose LO starts at its minimum."""
    alone = np.eye(bands)
    pairs = [first + second for first, second in combinations(alone, 2) if 2 < bands <= _MOST_PAIRED_BANDS]
    return np.vstack([np.ones(bands), alone, *pairs])


def _refine(merit: Callable[[Floats], Floats], point: Floats, low: Floats, high: Floats) -> Floats:
    """Coordinate search, over ever shorter lines."""
    offsets = np.linspace(-1, 1, _LINE_POINTS)
    for reach in (0.5, 0.15, 0.03):
        for band in range(len(point)):
            line = np.tile(point, (_LINE_POINTS, 1))
            line[:, band] += offsets * reach * (high - low)[band]
            line = line.clip(low, high)
            point = line[np.argmax(merit(line))]
    return point


def promising_log_lo(sensitivity: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Starts (start, band) in ln E: the peaks of the product of ``sensitivity`` over some sets of bands."""
    bands = len(low)
    points = low + _unit_points(bands) * (high - low)

    def log_sensitivity(log_lo: Floats) -> Floats:
        return np.log(sensitivity(log_lo) + np.finfo(float).tiny)

    scanned = log_sensitivity(points)
    starts: list[Floats] = []
    for emphasis in _sets_of_bands(bands):

        def merit(log_lo: Floats, emphasis: Floats = emphasis) -> Floats:
            return log_sensitivity(log_lo) @ emphasis

        peak = _refine(merit, points[np.argmax(scanned @ emphasis)], low, high)
        if all(np.abs(peak - start).max() > _SAME_PLACE for start in starts):
            starts.append(peak)
    return np.array(starts)
