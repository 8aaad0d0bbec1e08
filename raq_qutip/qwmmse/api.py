"""The optimiser's entry points: plain arrays in, a `Solution` out."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.arrays import Trials, plain_array
from raq_qutip.errors import InputError, choices_hint, whole_number
from raq_qutip.qwmmse.accelerated.method import run_accelerated
from raq_qutip.qwmmse.algorithm1 import run_algorithm1
from raq_qutip.qwmmse.bound import search_capacity, successive_rates
from raq_qutip.qwmmse.front_end import exact_response, response_at
from raq_qutip.qwmmse.general.method import run_general
from raq_qutip.qwmmse.interrupts import in_blocks
from raq_qutip.qwmmse.problem import (
    COMBINER_AXES,
    PRECODER_AXES,
    Batch,
    Problem,
    Progress,
    Solution,
    make_batch,
)
from raq_qutip.qwmmse.rates import combiner_rates, lmmse_rates

# Each method's default tolerance and iteration limit.
METHODS = {"accelerated": (1e-5, 500), "qwmmse": (1e-3, 2000)}


@dataclass(frozen=True)
class Options:
    """The checked settings of a search, with the method's defaults filled in."""

    method: str
    tolerance: float
    max_iterations: int
    seed: int
    keep_details: bool


def make_options(
    method: str, tolerance: float | None, max_iterations: int | None, seed: int, keep_details: bool
) -> Options:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method: {method!r} is unknown. {choices_hint(method, METHODS)}")
    tolerance = METHODS[method][0] if tolerance is None else tolerance
    is_number = isinstance(tolerance, int | float | np.integer | np.floating) and not isinstance(
        tolerance, bool
    )
    if not is_number or not 0 <= tolerance < math.inf:
        raise InputError(
            f"tolerance: expected a plain number of at least 0, such as 1e-5, but got {tolerance!r}."
        )
    limit = (
        METHODS[method][1]
        if max_iterations is None
        else whole_number(max_iterations, "max_iterations", 1, 10**9)
    )
    return Options(method, float(tolerance), limit, whole_number(seed, "seed", 0), keep_details)


def weighted_sum(user_rate: Floats, weights: Floats) -> Floats:
    """Σ weight·rate for each trial, always in the same order, so that equal rates compare as equal."""
    return (user_rate.reshape(len(user_rate), -1) * weights.ravel()).sum(axis=1)


def utility(batch: Batch, user_rate: Floats) -> Floats:
    """For each trial, a rate that rises with the batch's objective."""
    if batch.objective == "sum":
        return weighted_sum(user_rate, batch.weights)
    layout = batch.layout
    rate = user_rate.reshape(len(user_rate), -1)[:, layout.user] * batch.member_shares
    weight = layout.weight * batch.can_send * batch.channels[:, layout.user].any(axis=(2, 3))
    if batch.objective == "max-min":
        return np.divide(rate, weight, out=np.full_like(rate, np.inf), where=weight > 0).min(axis=1)
    logarithm = (weight * np.log(np.fmax(rate, 1e-300))).sum(axis=1)
    return np.asarray(np.exp(logarithm / np.fmax(weight.sum(axis=1), 1e-300)))


def pad(array: NDArray, axis: int, length: int, value: float) -> NDArray:
    if array.shape[axis] == length:
        return array
    padded = np.full((*array.shape[:axis], length, *array.shape[axis + 1 :]), value, array.dtype)
    padded[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return padded


def make_solution(
    batch: Batch, rate: Floats, precoder: Complexes, lo: Floats, response: Floats, progress: Progress
) -> Solution:
    precoder *= np.sqrt(batch.power)[:, None, None]
    by_band = batch.by_band
    return Solution(
        by_band(rate), by_band(precoder), lo, response[:, :-1], progress.iterations, progress.converged
    )


def histories(
    batch: Batch, solution: Solution, progress: Progress, options: Options
) -> tuple[Floats, Floats]:
    history, final = (
        progress.history[:, : progress.iterations.max() + 1],
        weighted_sum(solution.user_rate, batch.history_weights),
    )
    history[..., 0] /= np.log(2)
    if options.method == "accelerated" and batch.objective == "sum":
        # Its search may read the gains from a table, and so overrate the last steps by that table's error.
        history[..., 0] = np.minimum(np.maximum.accumulate(history[..., 0], axis=1), final[:, None])
    history[np.arange(len(history)), progress.iterations] = np.column_stack([final, solution.gain])
    return history[..., 0], history[..., 1:]


def better_of(batch: Batch, tuned: Solution, fixed: Solution) -> Solution:
    worse = utility(batch, tuned.user_rate) < utility(batch, fixed.user_rate)
    merged = {}
    for field in fields(Solution):
        mine, theirs = getattr(tuned, field.name), getattr(fixed, field.name)
        if mine is not None:
            if field.name.endswith("history"):
                length = max(mine.shape[1], theirs.shape[1])
                mine, theirs = pad(mine, 1, length, np.nan), pad(theirs, 1, length, np.nan)
            mine[worse] = theirs[worse]
        merged[field.name] = mine
    return Solution(**merged)


def _require_plain_sum(batch: Batch, what: str) -> None:
    if batch.objective != "sum":
        raise InputError(f"{what} is for the sum of the rates, but the objective is {batch.objective!r}.")
    if batch.antenna_power is not None:
        raise InputError(f"{what} knows a power limit for each user only, but antenna_power is given too.")


def solve_batch(batch: Batch, options: Options, first_trial: int, fixed: Solution | None = None) -> Solution:
    """``fixed`` saves work if the same problem has been solved with its LO fields left where they start."""
    limits = options.tolerance, options.max_iterations, options.keep_details
    if tuned := options.method == "accelerated" and batch.front_end.tuning is not None:
        untuned = replace(batch, front_end=replace(batch.front_end, tuning=None))
        fixed = fixed or solve_batch(untuned, options, first_trial)
    if options.method == "qwmmse":
        _require_plain_sum(batch, "method: Algorithm 1")
        precoder, lo, progress = run_algorithm1(batch, options.seed, first_trial, *limits)
    elif batch.needs_general_search:
        precoder, lo, progress = run_general(batch, *limits, fixed)
    else:
        precoder, lo, progress = run_accelerated(batch, *limits)
    response = response_at(batch.front_end, lo)
    rate, combiner = lmmse_rates(batch, precoder, response, keep_combiner=options.keep_details)
    solution = make_solution(batch, rate, pad(precoder, 3, batch.streams, 0), lo, response, progress)
    if combiner is not None:
        history, gain_history = histories(batch, solution, progress, options)
        combiner = batch.by_band(pad(combiner, 3, batch.streams, 0))
        solution = replace(solution, combiner=combiner, history=history, gain_history=gain_history)
    return better_of(batch, solution, fixed) if tuned and fixed else solution


def solve(
    channels: ArrayLike,
    problem: Problem,
    *,
    method: str = "accelerated",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    seed: int = 0,
    keep_details: bool = False,
) -> Solution:
    """Maximise Σ α·log2 det(I + R⁻¹·G·Gᴴ) for linear receivers: eqs. (17), (19) and (20) of Zhu and Dai.

    G = gain·H·V is a user's signal, and R the covariance of the noise and the other users in its slice.
    A problem with another ``objective``, or with ``antenna_power``, needs the accelerated method.

    - ``channels`` (trial, band, user, element, antenna): the amplitude gains H, with path loss; no unit.
    - ``method``: ``"accelerated"``, or ``"qwmmse"`` for the paper's Algorithm 1.
    - ``tolerance`` and ``max_iterations``: when a search stops; 1e-5 and 500, or 1e-3 and 2,000 for "qwmmse".
    - ``seed``: of Algorithm 1's random start.
    - ``keep_details``: adds the combiners and the histories.

    >>> from raq_qutip import qwmmse
    >>> two_modes = np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2)
    >>> problem = qwmmse.Problem(qwmmse.FrontEnd.fixed(gain=[1.0], noise_covariance=np.eye(2)), power=2.75)
    >>> qwmmse.solve(two_modes, problem).user_rate.round(3)  # water-filling: log2(8) + log2(2)
    array([[[4.]]])
    """
    options = make_options(method, tolerance, max_iterations, seed, keep_details)
    return solve_batch(make_batch(channels, problem), options, 0)


def capacity_batch(batch: Batch, further_lo: Floats | None = None) -> Solution:
    _require_plain_sum(batch, "capacity: the bound")
    best = search_capacity(batch, further_lo)
    lo = batch.lo_from_log(best.log_lo)
    response = response_at(batch.front_end, lo)
    return make_solution(
        batch, successive_rates(batch, best.precoder, response), best.precoder, lo, response, best.progress
    )


def capacity(channels: ArrayLike, problem: Problem) -> Solution:
    """The solution that reaches the sum capacity, Σ log2 det(R)/det(C) over the slices, for equal weights.

    ``channels`` are as in `solve`. Each slice's users are decoded in their order and subtracted.
    ``problem.streams`` is ignored: the precoders have min(antennas, elements) orthogonal streams, strongest
    first. The maximum over the LO fields is a numerical one.

    >>> from raq_qutip import qwmmse
    >>> problem = qwmmse.Problem(qwmmse.FrontEnd.fixed([1.0], np.eye(1)), power=[[2.0, 1.0]])
    >>> qwmmse.capacity(np.ones((1, 1, 2, 1, 1)), problem).user_rate.round(3)
    array([[[1., 1.]]])
    """
    batch = make_batch(channels, problem)
    solution = capacity_batch(batch)
    return replace(solution, precoder=in_blocks(_orthogonal_streams, batch, solution.precoder))


def _orthogonal_streams(batch: Batch, precoder: Complexes) -> Complexes:
    directions, amplitudes, _ = np.linalg.svd(precoder)
    return (directions * amplitudes[..., None, :])[..., : min(batch.channels.shape[2:])]


def _per_user_matrices(array: Complexes, name: str, axis: str, shape: tuple[int, ...]) -> Complexes:
    if array.shape[:-1] != shape or not array.size:
        raise InputError(
            f"{name}: expected the axes (trial, band, user, {axis}, stream) with the lengths {shape} "
            f"before the streams, but got the shape {array.shape}."
        )
    return array.reshape(shape[0], -1, *array.shape[3:])


def check_antennas(precoder: Complexes, limit: Floats) -> None:
    """Refuse a ``precoder`` (trial, band, user, antenna, stream) above its ``limit`` (band, user)."""
    power = np.linalg.norm(precoder, axis=4) ** 2
    if (excess := power > limit[..., None] * (1 + 1e-6)).any():
        trial, band, user, antenna = place = tuple(np.argwhere(excess)[0])
        raise InputError(
            f"precoder: antenna {antenna} of user {user} of band {band} sends {power[place]:.6g} W in trial "
            f"{trial}, above its antenna_power of {limit[band, user]:.6g} W. Precoders are in √W."
        )


def evaluate(
    channels: ArrayLike,
    problem: Problem,
    precoder: ArrayLike,
    lo: ArrayLike | None = None,
    combiner: ArrayLike | None = None,
) -> Solution:
    """The rates log2 det(I + R⁻¹·G·Gᴴ) of any solution, with ``channels``, G and R as in `solve`.

    - ``precoder`` (trial, band, user, antenna, stream): in √W. One above a power limit is refused.
    - ``lo`` (band) or (trial, band): in V/m; the front end's own if left out.
    - ``combiner`` (trial, band, user, element, stream): of any scale; LMMSE if left out.

    >>> from raq_qutip import qwmmse
    >>> problem = qwmmse.Problem(qwmmse.FrontEnd.fixed([1.0], np.eye(1)), power=1.0)
    >>> qwmmse.evaluate(np.ones((1, 1, 1, 1, 1)), problem, np.ones((1, 1, 1, 1, 1))).user_rate.round(3)
    array([[[1.]]])
    """
    batch = make_batch(channels, problem)
    trials, bands, users, elements, antennas = batch.by_band(batch.channels).shape
    paired = Trials(channels)
    precoder = plain_array(precoder, "precoder", PRECODER_AXES, dtype=complex, unit="W**0.5", trials=paired)
    given = _per_user_matrices(precoder, "precoder", "antenna", (trials, bands, users, antennas))
    served = np.isin(np.arange(bands * users), batch.layout.user)
    power = np.linalg.norm(given, axis=(2, 3)) ** 2 * served
    if (excess := power > batch.power * (1 + 1e-6)).any():
        trial, user = np.argwhere(excess)[0]
        raise InputError(
            f"precoder: user {user % users} of band {user // users} sends {power[trial, user]:.6g} W "
            f"in trial {trial}, above its limit of {batch.power[user]:.6g} W. Precoders are in √W."
        )
    if batch.antenna_power is not None:
        check_antennas(
            batch.by_band(given * served[:, None, None]), batch.antenna_power.reshape(bands, users)
        )
    unit = given * (served / np.sqrt(np.where(batch.power > 0, batch.power, np.inf)))[:, None, None]
    if lo is None:
        fields = np.tile(batch.front_end.lo, (trials, 1))
        response = response_at(batch.front_end, fields)
    else:
        fields = plain_array(lo, "lo", ("band",), ("trial", "band"), unit="V/m", trials=paired)
        if fields.shape not in ((bands,), (trials, bands)):
            raise InputError(
                f"lo: expected the shape {(bands,)} or {(trials, bands)}, but got {fields.shape}."
            )
        fields = np.broadcast_to(fields, (trials, bands)).copy()
        response = exact_response(batch.front_end, fields)
    if combiner is None:
        rate, used = lmmse_rates(batch, unit, response, keep_combiner=True)
    else:
        combiner = plain_array(combiner, "combiner", COMBINER_AXES, dtype=complex, trials=paired).copy()
        used = _per_user_matrices(combiner, "combiner", "element", (trials, bands, users, elements))
        rate, _ = combiner_rates(batch, unit, response, used)
    nothing = Progress(np.zeros(trials), np.zeros(trials, np.int64), np.ones(trials, bool), np.zeros(0))
    solution = make_solution(batch, rate, unit, fields, response, nothing)
    return replace(solution, combiner=None if used is None else batch.by_band(used))
