"""Paired estimates with 95 % confidence intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        return cls(value, value, value)


def mean_of(samples: ArrayLike) -> Estimate:
    """Student's interval. The samples of a paired comparison are the differences, trial by trial."""
    values = np.asarray(samples, float)
    half_width = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values))
    return Estimate(
        float(values.mean()), float(values.mean() - half_width), float(values.mean() + half_width)
    )


def variance_ratio(first: ArrayLike, second: ArrayLike) -> Estimate:
    """var(first)/var(second) of paired samples, by the jackknife on its logarithm, which assumes no law."""
    pair = np.array([first, second], float)
    trials = pair.shape[1]
    squares = (pair - pair.mean(axis=1, keepdims=True)) ** 2
    sums = squares.sum(axis=1, keepdims=True)
    ratio = float(sums[0, 0] / sums[1, 0])
    if trials < 4:
        return Estimate(ratio, 0.0, math.inf)
    without_one = np.log(sums - squares * trials / (trials - 1))
    spread = mean_of((trials - 1) * (without_one[0] - without_one[1]))
    with np.errstate(over="ignore"):
        factor = float(np.exp(spread.high - spread.value))
    return Estimate(ratio, ratio / factor, ratio * factor)


def _first_zero(x: Sequence[float], y: Sequence[float]) -> float:
    from scipy.interpolate import CubicSpline

    if y[0] > 0:
        return -math.inf
    roots = CubicSpline(x, y).roots(extrapolate=False)
    return float(roots[0]) if len(roots) else math.inf


def zero_crossing(x: Sequence[float], rising: Sequence[Estimate]) -> Estimate:
    """Where a rising mean is zero, and the x at which its interval holds zero. Beyond the range: ±inf."""
    value, low, high = zip(*rising, strict=True)
    return Estimate(_first_zero(x, value), _first_zero(x, high), _first_zero(x, low))
