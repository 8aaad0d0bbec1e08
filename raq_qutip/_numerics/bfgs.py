"""BFGS ascent with backtracking inside a box, for many small problems at once. Each stops by itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Floats, Integers

_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.3, 1.0, 1e-6  # these suit logarithms


class Ascent(NamedTuple):
    point: Floats  # (search, variable)
    value: Floats
    iterations: Integers
    converged: Booleans
    steps: list[tuple[Integers, Integers, Floats, Floats]]  # searches, their iterations, values and points


def ascend(
    function: Callable[[Integers, Floats], tuple[Floats, Floats]],
    point: Floats,
    low: Floats,
    high: Floats,
    tolerance: float,
    max_iterations: int,
) -> Ascent:
    """``function`` maps the numbers of some searches and their points to values and gradients."""
    count, identity = len(point), np.eye(point.shape[1])
    active, iterations, stalls = np.arange(count), np.zeros(count, np.int64), np.zeros(count, np.int64)
    value, gradient = function(active, point)
    steps = [(active, iterations.copy(), value.copy(), point.copy())]
    steepest = np.abs(gradient * (low < high)).max(axis=1)
    inverse, length = identity * (_FIRST_STEP / np.fmax(steepest, 1e-100))[:, None, None], np.ones(count)
    while len(active):
        at, slope = point[active], gradient[active]
        free = np.where(slope > 0, at < high, at > low)
        direction = (inverse[active] @ (slope * free)[..., None])[..., 0] * free
        direction /= np.fmax(np.abs(direction).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        moved = np.clip(at + length[active, None] * direction, low, high)
        new_value, new_slope = function(active, moved)
        increase, step, change = new_value - value[active], moved - at, (slope - new_slope) * free
        good = increase > 1e-4 * np.abs((slope * step).sum(axis=1))
        taken, s, y = active[good], step[good, :, None], change[good, :, None]
        concave = s.mT @ y > 0
        curvature = np.where(concave, s.mT @ y, np.inf)
        left = identity - s @ y.mT / curvature
        inverse[taken] = np.where(concave, 1, 4) * left @ inverse[taken] @ left.mT + s @ s.mT / curvature
        point[taken], value[taken], gradient[taken] = moved[good], new_value[good], new_slope[good]
        iterations[taken] += 1
        steps.append((taken, iterations[taken], value[taken], point[taken]))
        length[active] = np.where(good, 1, length[active] / 4)
        stalls[taken] = (stalls[taken] + 1) * (increase[good] <= tolerance * np.abs(value[taken]))
        stalls[active[~good & ~(np.abs(step).max(axis=1) > _SHORTEST_STEP)]] = 2
        active = active[(stalls[active] < 2) & (iterations[active] < max_iterations)]
    return Ascent(point, value, iterations, stalls == 2, steps)
