"""Limited-memory BFGS ascent with a trust radius, in which every lane tests one step at a time.

A lane whose step failed does not hold up the others with a line search: it learns the curvature from the
failure, shrinks its radius and tries again. The first variables may have bounds, which are met by projection.
"""

from typing import NamedTuple

from raq_qutip._numerics.aliases import Floats
from raq_qutip._numerics.jit import subroutine
from raq_qutip._numerics.simd import Mask, Real, madd, maximum, minimum, splat, where
from raq_qutip._numerics.simd_algebra import TINY
from raq_qutip._numerics.simd_arrays import Array, lane_tuple, reals

MEMORY = 6
_SMALL_STEPS = 3  # increases below the tolerance, in a row, that end a search
_ARMIJO = 1e-4
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 1.0


@lane_tuple
class Ascent(NamedTuple):
    point: Array  # the best so far
    gradient: Array
    test_point: Array  # where the next value and gradient are due
    test_gradient: Array
    metric: Array  # a guess of the inverse Hessian's diagonal, set by the caller
    direction: Array
    steps: Array  # (memory, variable)
    changes: Array  # (memory, variable): of the gradient
    reciprocal: Array  # (memory): 1/(step·change), or 0 for no pair
    projection: Array  # (memory)
    status: Array  # indexed by the names below


VALUE, PROMISED, LENGTH, RADIUS, SCALE, SMALL, FRESH = range(7)


def make_ascent(variables: int) -> Ascent:
    pairs = reals(MEMORY, variables), reals(MEMORY, variables)
    vectors = [reals(variables) for _ in range(6)]
    return Ascent._make([*vectors, *pairs, reals(MEMORY), reals(MEMORY), reals(FRESH + 1)])


@subroutine
def restart(ascent: Ascent, lane: int) -> None:
    """Forget a lane's past; its next test point is accepted as it is."""
    for row in range(FRESH):
        ascent.status[row, lane] = 0.0
    ascent.status[RADIUS, lane] = _FIRST_RADIUS
    ascent.status[SCALE, lane] = ascent.status[FRESH, lane] = 1.0
    for pair in range(MEMORY):
        ascent.reciprocal[pair, lane] = 0.0


@subroutine
def _dot(left: Array, right: Array, size: int) -> Real:
    """Four sums take turns, which hides their latency. Zeros at the end do not change the rounding."""
    a = b = c = d = splat(0.0)
    for i in range(size):
        a, b, c, d = b, c, d, madd(a, left[i], right[i])
    return (a + c) + (b + d)


@subroutine
def _add_and_dot(vector: Array, factor: Real, added: Array, other: Array, size: int) -> Real:
    """Add factor·added to the vector, and return its `_dot` with ``other``, in one pass."""
    a = b = c = d = splat(0.0)
    for i in range(size):
        entry = vector[i] = madd(vector[i], factor, added[i])
        a, b, c, d = b, c, d, madd(a, entry, other[i])
    return (a + c) + (b + d)


@subroutine
def _pinned(ascent: Ascent, i: int, low: Floats, high: Floats) -> Mask:
    rising = ascent.gradient[i] > 0.0
    return (rising & (ascent.point[i] >= high[i])) | (~rising & (ascent.point[i] <= low[i]))


@subroutine
def judge_step(
    ascent: Ascent, value: Real, size: int, newest: int, low: Floats, high: Floats, tolerance: float
) -> Mask:
    """Take in the value and gradient at the test point. Returns the lanes in which it became the best."""
    status, step, change = ascent.status, ascent.steps[newest], ascent.changes[newest]
    fresh, increase = status[FRESH] > 0.0, value - status[VALUE]
    accepted = fresh | ((increase >= _ARMIJO * status[PROMISED]) & (increase >= 0.0))
    measured = ~fresh & (abs(increase) < 1e300)
    curvature = spread = splat(0.0)
    for i in range(size):
        useful = measured & ~_pinned(ascent, i, low, high) if i < len(low) else measured
        step[i] = where(useful, ascent.test_point[i] - ascent.point[i], 0.0)
        change[i] = where(useful, ascent.gradient[i] - ascent.test_gradient[i], 0.0)
        curvature = madd(curvature, step[i], change[i])
        spread = madd(spread, change[i] * ascent.metric[i], change[i])
        ascent.point[i] = where(accepted, ascent.test_point[i], ascent.point[i])
        ascent.gradient[i] = where(accepted, ascent.test_gradient[i], ascent.gradient[i])
    concave = (curvature > 1e-8 * spread) & (curvature > TINY) & (spread > TINY)
    ascent.reciprocal[newest] = where(concave, 1.0 / curvature, 0.0)
    status[SCALE] = where(concave, curvature / spread, where(accepted & ~fresh, 3.0, 1.0) * status[SCALE])
    # After a failure, go as far as the top of the parabola through what is known.
    parabola = minimum(maximum(0.5 * status[PROMISED] / (status[PROMISED] - increase), 0.1), 0.5)
    wider = minimum(maximum(status[RADIUS], 3.0 * status[LENGTH]), _LARGEST_RADIUS)
    status[RADIUS] = where(accepted, wider, parabola * status[LENGTH])
    small = ~fresh & (increase <= tolerance * value)
    status[SMALL] = where(accepted, where(small, status[SMALL] + 1.0, 0.0), status[SMALL])
    status[VALUE], status[FRESH] = where(accepted, value, status[VALUE]), 0.0
    return accepted


@subroutine
def propose(ascent: Ascent, size: int, newest: int, low: Floats, high: Floats, tolerance: float) -> Mask:
    """Set the next test point by the two-loop recursion. Returns the lanes whose search has converged."""
    status, direction, steps, changes = ascent.status, ascent.direction, ascent.steps, ascent.changes
    for i in range(size):
        direction[i] = ascent.gradient[i]
    for i in range(len(low)):
        direction[i] = where(_pinned(ascent, i, low, high), 0.0, direction[i])
    pair, product, scale = newest, _dot(steps[newest], direction, size), status[SCALE]
    for _ in range(MEMORY):
        older = pair - 1 if pair else MEMORY - 1
        factor = ascent.projection[pair] = ascent.reciprocal[pair] * product
        pair, product = older, _add_and_dot(direction, -factor, changes[pair], steps[older], size)
    for i in range(size):
        direction[i] *= ascent.metric[i] * scale
    pair = (newest + 1) % MEMORY
    product = _dot(changes[pair], direction, size)
    for _ in range(MEMORY):
        newer = pair + 1 if pair < MEMORY - 1 else 0
        factor = ascent.projection[pair] - ascent.reciprocal[pair] * product
        pair, product = newer, _add_and_dot(direction, factor, steps[pair], changes[newer], size)
    for i in range(len(low)):
        direction[i] = where(_pinned(ascent, i, low, high), 0.0, direction[i])
    longest = other = splat(TINY)
    for i in range(size):
        longest, other = other, maximum(abs(direction[i]), longest)
    longest = maximum(longest, other)
    fraction = minimum(status[RADIUS] / longest, 1.0)
    for i in range(size):
        ascent.test_point[i] = madd(ascent.point[i], fraction, direction[i])
    slope = promised = fraction * _dot(ascent.gradient, direction, size)
    for i in range(len(low)):
        inside = minimum(maximum(ascent.test_point[i], low[i]), high[i])
        promised = madd(promised, ascent.gradient[i], inside - ascent.test_point[i])
        ascent.test_point[i] = inside
    status[PROMISED], status[LENGTH] = promised, fraction * longest
    return (status[SMALL] >= _SMALL_STEPS) | ~(slope > 1e-4 * tolerance * status[VALUE])
