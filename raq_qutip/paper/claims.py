"""The paper's claims as paired estimates (95 % intervals) with an accepted range, and their verdicts."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from raq_qutip.paper.evidence import CLASSICAL, Evidence, Variation
from raq_qutip.plots.receivers import best_point
from raq_qutip.study.summary import half_width

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided at this number of trials"
DEPENDS = "depends on a value that the paper does not give"
_ROUNDING = 1e-6  # bit/s/Hz
_DIFFERENCE = "difference in spectral efficiency, in bit/s/Hz"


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
    mean, half = float(values.mean()), float(half_width(values))
    return Estimate(mean, mean - half, mean + half)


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


Measured = dict[str, Estimate]


@dataclass(frozen=True)
class Claim:
    statement: str
    quantity: str
    measure: Callable[[Evidence], Measured]
    above: float = -math.inf
    below: float = math.inf

    def outcome(self, estimates: Iterable[Estimate]) -> str:
        """It holds if every interval is inside the accepted range, and does not if one is wholly outside."""
        estimates = list(estimates)
        if any(one.high <= self.above or one.low >= self.below for one in estimates):
            return FAILS
        inside = all(self.above < one.low and one.high < self.below for one in estimates)
        return HOLDS if inside else UNDECIDED


@dataclass(frozen=True)
class Finding:
    """One claim under one method."""

    measured: Measured
    at_preset: str
    elsewhere: Mapping[Variation, str]

    @property
    def verdict(self) -> str:
        return DEPENDS if {HOLDS, FAILS} <= {self.at_preset, *self.elsewhere.values()} else self.at_preset

    @property
    def overturned_by(self) -> list[Variation]:
        """The variations with a clear outcome that is not the preset's."""
        return [one for one, outcome in self.elsewhere.items() if outcome not in (self.at_preset, UNDECIDED)]


def judge(claim: Claim, preset: Evidence, varied: Mapping[Variation, Evidence]) -> Finding:
    measured = claim.measure(preset)
    elsewhere = {one: claim.outcome(claim.measure(evidence).values()) for one, evidence in varied.items()}
    return Finding(measured, claim.outcome(measured.values()), elsewhere)


def _largest_fall(evidence: Evidence) -> Measured:
    history = evidence.histories.spectral_efficiency_history
    falls = (-history.diff("iteration")).fillna(0).clip(min=0)
    return {
        f"{power:g} dBm": Estimate.exact(float(falls.sel(uplink_power=power).values.max(initial=0)))
        for power in history.uplink_power.values
    }


def _extra_iterations(evidence: Evidence) -> Measured:
    counts = evidence.by_power.iterations.sel(scheme="qsdma-opt")
    lowest, *higher = counts.uplink_power.values
    return {
        f"{power:g} dBm against {lowest:g} dBm": mean_of(
            counts.sel(uplink_power=power) - counts.sel(uplink_power=lowest)
        )
        for power in higher
    }


def _gain_at_the_other_peak(evidence: Evidence) -> Measured:
    gains, measured = abs(evidence.lo_grid.transconductance), {}
    for band, other in ((0, 1), (1, 0)):
        peak = best_point(gains.sel(band=band))
        place = {dim: peak[dim].item() for dim in ("bands_0_lo", "bands_1_lo")}
        share = gains.sel(place).sel(band=other) / gains.sel(band=other).max()
        fields = ", ".join(f"{field:.3g}" for field in place.values())
        measured[f"g{other + 1} at the peak of g{band + 1} ({fields} mV/m)"] = Estimate.exact(float(share))
    return measured


def _lead_at_each_power(
    variable: str, factor: float, pairs: list[tuple[str, str]], evidence: Evidence
) -> Measured:
    values = evidence.by_power[variable] * factor
    return {
        f"{first} − {second}, {power:g} dBm": mean_of(
            (values.sel(scheme=first) - values.sel(scheme=second)).sel(uplink_power=power)
        )
        for first, second in pairs
        for power in values.uplink_power.values
    }


def _lead_over_classical(evidence: Evidence) -> Measured:
    rates = evidence.at_one_power.spectral_efficiency
    quantum = rates.sel(scheme="qsdma-opt")
    return {f"qsdma-opt − {name}": mean_of(quantum - rates.sel(scheme=name)) for name in CLASSICAL}


def _variance_over_classical(evidence: Evidence) -> Measured:
    rates = evidence.at_one_power.spectral_efficiency
    quantum = np.asarray(rates.sel(scheme="qsdma-opt"))
    return {f"qsdma-opt / {name}": variance_ratio(quantum, rates.sel(scheme=name)) for name in CLASSICAL}


_efficiency_lead = partial(_lead_at_each_power, "spectral_efficiency", 1.0)

CLAIMS = (
    Claim(
        "The spectral efficiency rises monotonically with the iterations",
        "largest fall in one iteration of any trial of qsdma-opt, in bit/s/Hz",
        _largest_fall,
        below=_ROUNDING,
    ),
    Claim(
        "Convergence is faster at low power",
        "iterations that qsdma-opt takes beyond those at the lowest power",
        _extra_iterations,
        above=0,
    ),
    Claim(
        "g1 and g2 peak at different LO points",
        "magnitude of one gain where the other peaks, as a share of its own peak",
        _gain_at_the_other_peak,
        below=0.99,
    ),
    *(
        Claim(
            f"Optimising the LO gains about 3 bit/s/Hz at every power: {family}",
            _DIFFERENCE,
            partial(_efficiency_lead, [(f"{family.lower()}-opt", f"{family.lower()}-noopt")]),
            above=2,
            below=4,
        )
        for family in ("qSDMA", "qFDMA")
    ),
    Claim(
        "qFDMA lies above qSDMA in spectral efficiency",
        _DIFFERENCE,
        partial(_efficiency_lead, [("qfdma-opt", "qsdma-opt"), ("qfdma-noopt", "qsdma-noopt")]),
        above=0,
    ),
    Claim(
        "qSDMA lies above qFDMA in sum rate",
        "difference in sum rate, in kbit/s",
        partial(
            _lead_at_each_power,
            "sum_rate",
            1e-3,
            [("qsdma-opt", "qfdma-opt"), ("qsdma-noopt", "qfdma-noopt")],
        ),
        above=0,
    ),
    Claim("qSDMA-Opt lies above the classical receivers", _DIFFERENCE, _lead_over_classical, above=0),
    Claim(
        "qSDMA-Opt has a slightly larger variance than the classical receivers",
        "ratio of the variances of the spectral efficiency",
        _variance_over_classical,
        above=1,
        below=2,
    ),
)
