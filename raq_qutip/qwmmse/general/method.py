"""The general search: race several starts roughly, then take the best to its maximum within the limits."""

import itertools
from dataclasses import replace

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.qwmmse.general.searches import Searches
from raq_qutip.qwmmse.general.starts import from_fixed_lo, linear_starts
from raq_qutip.qwmmse.general.task import Task, linear_model
from raq_qutip.qwmmse.problem import Batch, Progress, Solution
from raq_qutip.qwmmse.rates import IMPOSSIBLE_SNR, require_noise
from raq_qutip.qwmmse.subspace import whitened

_ROUGH, _ROUGH_STEPS = 1e-3, 40  # the tolerance and the evaluations of a search that only ranks starts
FINER = 1e-4  # the tolerance at which the leaders are compared
_LEADERS = {"sum": 2, "proportional-fair": 3, "max-min": 2}
_LEADERS_MARGIN = 0.03
_EASY_SNR = {"proportional-fair": 1e3, "max-min": 1e4}
_STRONG_SNR = 300.0


def _median_snr(task: Task, response: Floats) -> Floats:
    """Over each trial's users, at full power."""
    gain = task.gain_over_noise(response)
    snr = (np.abs(task.channels) ** 2).sum(axis=(2, 3)) * gain**2 / task.batch.member_shares
    return np.fmin(np.median(snr, axis=1), IMPOSSIBLE_SNR)


def _follow_from_lower_snr(task: Task, searches: Searches, snr: Floats) -> None:
    """At high SNR, streams that share a dimension must stay aligned, and a search creeps along that ridge.

    So the ridge is first followed where it is wide, and the SNR is raised in steps of 10 dB.
    """
    excess = snr / _EASY_SNR[task.batch.objective]
    for step in itertools.count():
        if not len(rows := np.flatnonzero(excess[searches.trial] > 3 * 10**step)):
            return
        loss = np.sqrt(np.fmax(excess / 10**step, 1))[:, None, None, None]
        weaker, some = replace(task, channels=task.channels / loss), searches.select(rows)
        weaker.search(some, _ROUGH, _ROUGH_STEPS)
        if not step:
            weaker.grow(some, _ROUGH, _ROUGH_STEPS)
        searches.put(rows, some)


def race(task: Task, searches: Searches, tolerance: float) -> Searches:
    """The best of each trial, in the order of the trials."""
    task.search(searches, max(tolerance, _ROUGH), _ROUGH_STEPS)
    if task.batch.objective == "max-min":
        task.give_up_spare_rate(searches)
        task.search(searches, max(tolerance, _ROUGH), _ROUGH_STEPS)
    if task.batch.objective != "sum":
        task.grow(searches, max(tolerance, _ROUGH), _ROUGH_STEPS)
    ranks, highest = searches.ranks(), np.zeros(len(task.channels))
    highest[searches.trial[ranks == 0]] = searches.value[ranks == 0]
    near = searches.value > (1 - _LEADERS_MARGIN) * highest[searches.trial]
    leaders = searches.select(
        np.flatnonzero((ranks == 0) | (near & (ranks < _LEADERS[task.batch.objective])))
    )
    task.converge(leaders, max(tolerance, FINER))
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

    A fair objective also starts from ``fixed``, the solution at the front end's own LO fields.
    """
    require_noise(batch.front_end, batch.front_end.response)
    task = Task.of(white := whitened(batch), linear_model(white), max_iterations, keep_history)
    tuned = batch.front_end.tuning is not None
    task = task if tuned else task.at_fixed_lo()
    searches = linear_starts(task)
    if batch.objective != "sum":
        snr = _median_snr(task, searches.response[0])
        groups = from_fixed_lo(task, searches, fixed, snr > _STRONG_SNR) if tuned and fixed else [searches]
        _follow_from_lower_snr(task, groups[0], snr)
        searches = Searches.joined(groups)
    task.converge(best := race(task, searches, tolerance), tolerance)
    task.grow(best, tolerance)
    if tuned and batch.objective == "max-min":
        _raise_other_slices(task, best, tolerance)
    if white is not batch:
        best.progress.history[..., 1:] *= batch.front_end.gain
    return task.precoders(best), batch.lo_from_log(best.log_lo), best.progress
