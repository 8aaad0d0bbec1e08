"""The general search for the delivered rate: over precoders, and over a distortion table's LO points."""

from dataclasses import replace

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.qwmmse.api import Options, histories, make_solution, pad
from raq_qutip.qwmmse.distortion import DistortionTable
from raq_qutip.qwmmse.general.method import FINER, race
from raq_qutip.qwmmse.general.operating_points import OperatingPoints, operating_points
from raq_qutip.qwmmse.general.searches import Searches
from raq_qutip.qwmmse.general.starts import (
    START_COUNTS,
    at_full_power,
    best_sum,
    best_sum_in_white_noise,
    for_everybody,
    squared,
)
from raq_qutip.qwmmse.general.task import Task
from raq_qutip.qwmmse.problem import Batch, Solution
from raq_qutip.qwmmse.rates import require_noise

# Of the best estimate. Under unequal weights the estimates tell less.
_SHARING_MARGIN, _WEIGHTED_MARGIN = 0.12, 0.3
# Evaluations that a solution gets at another LO point before it is judged, to balance its powers again.
_SUM_STEPS, _FAIR_STEPS = 3, 5
_LINEAR = 1e-4, 60  # the tolerance and the iteration limit of the linear model's search
_FAINT_LOAD = 0.3  # of the expansion's range


def _backed_off(task: Task, trials: Integers, precoder: Complexes, drive: Floats) -> Complexes:
    """Each stream brings an equal part of its source's ``drive`` (row, source), or what it can afford."""
    level = 1 if task.batch.objective == "sum" else squared(precoder)  # a fair start sets some users back
    source, precoder = task.model.source, at_full_power(precoder)
    streams = precoder.any(axis=3).sum(axis=2)
    part = streams / np.fmax(streams @ (source[:, None] == source), 1)
    arriving = squared(task.channels[trials] @ precoder.mT) / task.channels.shape[2]
    return (
        precoder
        * np.sqrt(level * np.fmin(drive[:, source] * part / np.fmax(arriving, 1e-300), 1))[..., None, None]
    )


def _parts_of_the_drive(task: Task) -> list[Floats]:
    """What each member may bring while streams are chosen: an even part, or most of it if it weighs most."""
    source, weight = task.model.source, task.batch.layout.weight
    claims = [np.ones(len(source))]
    if task.batch.objective == "sum" and np.ptp(weight):
        claims.append((weight / weight.max()) ** 3 + 1e-9)
    return [claim / np.bincount(source, claim)[source] for claim in claims]


def _starts(task: Task, points: OperatingPoints) -> Searches:
    """For each promising way to share the streams: its best drive that the trial's users can afford."""
    source, (_, _, elements, antennas) = task.model.source, task.channels.shape
    strength = squared(task.channels) / (elements * antennas) * (task.batch.layout.weight > 0)
    sources = range(len(task.model.source_band))
    affordable = np.array([2 * strength[:, source == a].sum(axis=1) for a in sources])[..., None]
    estimates = [
        points.merit(s.streams, np.minimum(affordable, s.drive.T[:, None]) * s.sinr_per_watt.T[:, None])
        for s in points.sharings
    ]
    margin = _WEIGHTED_MARGIN if np.ptp(task.batch.layout.weight) else _SHARING_MARGIN
    least, groups = (
        (1 - margin) * np.max([estimate.max(axis=1) for estimate in estimates], axis=0),
        [],
    )
    for sharing, estimate in zip(points.sharings, estimates, strict=True):
        if not len(trials := np.flatnonzero(estimate.max(axis=1) >= least)):
            continue
        chosen = estimate[trials].argmax(axis=1)
        drive, precoders = sharing.drive[chosen], []
        for part in _parts_of_the_drive(task):
            power = np.fmin(drive[:, source] * part / np.fmax(strength[trials], 1e-300), 1)
            gain = np.sqrt(power * sharing.sinr_per_watt[chosen][:, source] * task.batch.member_shares)
            if task.batch.objective == "sum":
                precoders.append(best_sum_in_white_noise(task, trials, gain))
            else:
                precoders += for_everybody(task, trials, gain, START_COUNTS[task.batch.objective])
        for precoder in precoders:
            groups.append(task.starts(trials, _backed_off(task, trials, precoder, drive)))
            groups[-1].point[:] = sharing.point[chosen]
    return Searches.joined(groups)


def _linear_start(task: Task, table: DistortionTable) -> Searches:
    """The linear model's best sum at the nearest LO point, in the trials where it hardly distorts.

    Weak signals leave one band to one user and both to the next, which the scalar picture cannot tell.
    """
    batch = task.batch
    if len(table.lo) == 1:
        batch = replace(batch, front_end=replace(batch.front_end, tuning=None))
    precoder, lo = best_sum(task, batch, _LINEAR)
    point = (np.log(lo[:, None] / table.lo) ** 2).sum(axis=2).argmin(axis=1)
    trials = np.flatnonzero(task.load(np.arange(len(lo)), point, precoder.mT) < _FAINT_LOAD)
    searches = task.starts(trials, precoder[trials])
    searches.point[:] = point[trials]
    return searches


def _move_to_neighbours(task: Task, best: Searches, neighbours: Integers, tolerance: float) -> None:
    """Try each trial's precoders at the LO points nearby, and search on from there while that pays."""
    rows, count = np.arange(len(best.trial) if neighbours.size else 0), neighbours.shape[1]
    while len(rows):
        rows = rows[best.progress.iterations[rows] < task.max_iterations]
        moved = best.select(np.repeat(rows, count + 1))
        moved.point[:] = np.column_stack([best.point[rows], neighbours[best.point[rows]]]).ravel()
        task.search(moved, tolerance, _SUM_STEPS if task.batch.objective == "sum" else _FAIR_STEPS)
        values = np.nan_to_num(moved.value).reshape(-1, count + 1)
        better = np.flatnonzero(values.max(axis=1) > values[:, 0] * (1 + tolerance))
        moved, rows = moved.select(better * (count + 1) + values.argmax(axis=1)[better]), rows[better]
        task.converge(moved, tolerance)
        better = np.flatnonzero(moved.value > best.value[rows])
        best.put(rows := rows[better], moved.select(better))


def solve_delivered(batch: Batch, table: DistortionTable, options: Options) -> Solution:
    """The best delivered rate at the ``table``'s LO points, within the range of its expansion.

    The rates are those that the search saw last, and the combiners are left for the exact rates to fill in.
    """
    require_noise(batch.front_end, batch.front_end.response)
    points, tolerance = operating_points(batch, table), options.tolerance
    task = Task.of(batch, points.coarse, options.max_iterations, options.keep_details)
    starts = _starts(task, points)
    if batch.objective == "sum":
        starts = Searches.joined([starts, _linear_start(task, table)])
    best = race(task, starts, tolerance)
    _move_to_neighbours(task, best, points.neighbours, 5 * tolerance)
    task.grow(best, max(tolerance, FINER))
    replace(task, model=points.fine).converge(best, tolerance)
    rate, precoder = np.zeros(batch.channels.shape[:2]), pad(task.precoders(best), 3, batch.streams, 0)
    rate[:, batch.layout.user] = best.rate / np.log(2)
    response = np.column_stack([task.model.mean_gain[best.point], table.electronic_noise[best.point]])
    solution = make_solution(batch, rate, precoder, table.lo[best.point], response, best.progress)
    if not options.keep_details:
        return solution
    history, gain_history = histories(batch, solution, best.progress, options)
    combiner = np.zeros((*solution.precoder.shape[:3], batch.channels.shape[2], batch.streams), complex)
    return replace(solution, combiner=combiner, history=history, gain_history=gain_history)
