"""The general search: race several starts roughly, then take the best to its maximum within the limits."""

import itertools
from dataclasses import replace

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats
from raq_qutip.qwmmse.general.searches import Searches
from raq_qutip.qwmmse.general.starts import (
    START_COUNTS,
    fair_lo_starts,
    for_fairness,
    for_the_sum,
    from_fixed_lo,
)
from raq_qutip.qwmmse.general.task import Task, linear_model
from raq_qutip.qwmmse.problem import Batch, Progress, Solution, side_by_side
from raq_qutip.qwmmse.rates import IMPOSSIBLE_SNR, require_noise
from raq_qutip.qwmmse.subspace import whitened

_ROUGH, _ROUGH_STEPS = 1e-3, 40  # the tolerance and the evaluations of a search that only ranks starts
FINER = 1e-4  # the tolerance at which the leaders are compared
_LEADERS = {"sum": 2, "proportional-fair": 3, "max-min": 2}
_LEADERS_MARGIN = 0.03
# Max-min's further leaders: how many, the most evaluations so far, and their first and second margin.
_CHEAP_LEADERS, _CHEAP_STEPS, _CHEAP_MARGIN, _CLOSE = 5, 25, 0.1, 0.015
_EASY_SNR = {"proportional-fair": 1e3, "max-min": 1e4}
_FOLLOWED = 3  # of max-min's starts, from the easy SNR up to the true one
_STRONG_SNR, _STARTS_BESIDE_TWIN = 300.0, {"proportional-fair": 2, "max-min": 0}


def _median_snr(task: Task, response: Floats) -> Floats:
    """Over each trial's users, at full power."""
    gain = task.gain_over_noise(response)
    snr = (np.abs(task.channels) ** 2).sum(axis=(2, 3)) * gain**2 / task.batch.member_shares
    return np.fmin(np.median(snr, axis=1), IMPOSSIBLE_SNR)


def _follow_from_lower_snr(task: Task, searches: Searches, snr: Floats) -> Searches:
    """At high SNR, streams that share a dimension must stay aligned, and a search creeps along that ridge.

    So the ridge is first followed where it is wide, and the SNR is raised in steps of 10 dB. Of
    max-min's starts, only the best go on from there.
    """
    excess = snr / _EASY_SNR[task.batch.objective]
    for step in itertools.count():
        if not len(rows := np.flatnonzero(excess[searches.trial] > 3 * 10**step)):
            break
        loss = np.sqrt(np.fmax(excess / 10**step, 1))[:, None, None, None]
        weaker, some = replace(task, channels=task.channels / loss), searches.select(rows)
        weaker.search(some, _ROUGH, _ROUGH_STEPS)
        if not step:
            weaker.grow(some, _ROUGH, _ROUGH_STEPS)
        searches.put(rows, some)
        if not step and task.batch.objective == "max-min":
            searches = searches.select(
                np.setdiff1d(np.arange(len(searches.trial)), rows[some.ranks() >= _FOLLOWED])
            )
    return searches


def _fair_starts(task: Task, fixed: Solution | None) -> Searches:
    """At high SNR the LO fields hardly change who shares a dimension, so ``fixed`` replaces most starts."""
    objective, snr = task.batch.objective, _median_snr(task, fair_lo_starts(task)[1][0])
    twins = from_fixed_lo(task, fixed, snr > _STRONG_SNR) if fixed else []
    counts = np.full(len(snr), START_COUNTS[objective])
    if twins:
        counts[twins[0].trial[snr[twins[0].trial] > _STRONG_SNR]] = _STARTS_BESIDE_TWIN[objective]
    groups = [
        Searches.joined(for_fairness(task, np.flatnonzero(counts == count), count))
        for count in np.unique(counts[counts > 0])
    ]
    return Searches.joined([*(_follow_from_lower_snr(task, searches, snr) for searches in groups), *twins])


def _leading(searches: Searches, count: int, margin: float) -> Booleans:
    """The best of each trial, and those of its first ``count`` that are within the ``margin`` of it."""
    ranks, highest = searches.ranks(), np.zeros(searches.trial.max() + 1)
    highest[searches.trial[ranks == 0]] = searches.value[ranks == 0]
    return (ranks == 0) | ((ranks < count) & (searches.value > (1 - margin) * highest[searches.trial]))


def race(task: Task, searches: Searches, tolerance: float) -> Searches:
    """The best of each trial, in the order of the trials."""
    task.search(searches, max(tolerance, _ROUGH), _ROUGH_STEPS)
    if task.batch.objective == "max-min":
        task.give_up_spare_rate(searches)
        task.search(searches, max(tolerance, _ROUGH), _ROUGH_STEPS)
    if task.batch.objective != "sum":
        task.grow(searches, max(tolerance, _ROUGH), _ROUGH_STEPS)
    chosen = _leading(searches, _LEADERS[task.batch.objective], _LEADERS_MARGIN)
    if task.batch.objective != "max-min":
        task.converge(leaders := searches.select(np.flatnonzero(chosen)), max(tolerance, FINER))
        return leaders.best_of_each_trial()
    # Max-min creeps, so its order stays open for long. Starts that have cost little are followed further.
    chosen |= _leading(searches, _CHEAP_LEADERS, _CHEAP_MARGIN) & (
        searches.progress.iterations <= _CHEAP_STEPS
    )
    task.converge(leaders := searches.select(np.flatnonzero(chosen)), max(tolerance, FINER))
    close = _leading(leaders, _CHEAP_LEADERS, _CLOSE) & (leaders.progress.iterations <= 2 * _CHEAP_STEPS)
    rows = np.flatnonzero(close & (np.bincount(leaders.trial, close) > 1)[leaders.trial])
    task.converge(some := leaders.select(rows), tolerance)
    leaders.put(rows, some)
    return leaders.best_of_each_trial()


def _raise_other_slices(task: Task, best: Searches, tolerance: float) -> None:
    """Under max-min, a slice with a rate to spare has hardly counted. At fixed LO fields it has its turn."""
    least = np.minimum.reduceat(task.scaled_rates(best), task.batch.layout.slice_start[:-1], axis=1)
    rows = np.flatnonzero(np.where(least < np.inf, least, 0).max(axis=1) > 1.01 * least.min(axis=1))
    task, raised = task.at_fixed_lo(), best.select(rows)
    task.converge(raised, tolerance)
    task.grow(raised, tolerance)
    kept = task.scaled_rates(raised).min(axis=1) >= (1 - np.sqrt(tolerance)) * least[rows].min(axis=1)
    best.put(rows[kept], raised.select(np.flatnonzero(kept)))


def run_general(
    batch: Batch, tolerance: float, max_iterations: int, keep_history: bool, fixed: Solution | None = None
) -> tuple[Complexes, Floats, Progress]:
    """For the linear model: precoders in units of √(power limit), LO fields, and how the best search went.

    A fair objective also starts from ``fixed``, the solution at the front end's own LO fields. At fixed
    fields each slice is a problem of its own, with its own best start.
    """
    require_noise(batch.front_end, batch.front_end.response)
    if batch.front_end.tuning is None and len(batch.layout.share) > 1:
        parts = [run_general(one, tolerance, max_iterations, keep_history) for one in batch.by_slice()]
        precoders, lo, progress = zip(*parts, strict=True)
        return np.sum(precoders, axis=0), lo[0], side_by_side(progress)
    task = Task.of(white := whitened(batch), linear_model(white), max_iterations, keep_history)
    tuned = batch.front_end.tuning is not None
    task = task if tuned else task.at_fixed_lo()
    searches = for_the_sum(task) if batch.objective == "sum" else _fair_starts(task, fixed if tuned else None)
    task.converge(best := race(task, searches, tolerance), tolerance)
    task.grow(best, tolerance)
    if tuned and batch.objective == "max-min":
        _raise_other_slices(task, best, tolerance)
    if white is not batch:
        best.progress.history[..., 1:] *= batch.front_end.gain
    return task.precoders(best), batch.lo_from_log(best.log_lo), best.progress
