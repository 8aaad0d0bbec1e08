"""The local search. Many run through the SIMD lanes: as one converges, the next takes its place."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.gain_kernel import call_gain_kernel, interrupted, raise_pending
from raq_qutip._numerics.jit import kernel, subroutine
from raq_qutip._numerics.simd import LANES, in_lane, maximum, splat, where
from raq_qutip._numerics.simd_arrays import Array
from raq_qutip.qwmmse.accelerated.lbfgs import (
    FRESH,
    PACE,
    VALUE,
    Ascent,
    judge_step,
    make_ascent,
    propose,
    restart,
)
from raq_qutip.qwmmse.accelerated.objective import Streams, first_variable, make_streams, weighted_rate
from raq_qutip.qwmmse.interrupts import rounds_between_checks
from raq_qutip.qwmmse.problem import Batch, GainCall, Layout, Progress, make_gain_call, make_progress, record
from raq_qutip.qwmmse.subspace import is_large, project, projected_noise

_MEMORY = 3  # steps that L-BFGS remembers
# Full power is a stationary point of V = 2X/(1 + ‖X‖²), from which no user could back off.
_FIRST_POWER = 0.99
_FAIR_CHANCE = 10  # evaluations before a rival counts: a user who backs off gains little at first
# With so many streams in a slice, searches soon show their final order, and end close to each other.
_MANY_STREAMS, _STEPS_AHEAD = 32, 3
_PROJECTED_AT_ONCE = 32  # searches; bounds the memory
_SHARED_NOISE = np.zeros((0,) * 5, complex)  # all searches have the layout's noise terms


class Searches(NamedTuple):
    """The points that searches start from, which become the points that they reached."""

    trial: Integers
    precoder: Complexes  # (search, user, antenna, stream), in units of √(power limit)
    active: Integers  # (search, user): how many of the first streams are carried
    log_lo: Floats
    response: Floats  # (search, band + 1), as the search kernel has it
    rival: Floats  # a search is given up, with the value 0, if at its pace it would not reach this
    progress: Progress

    def arrays(self) -> list[NDArray]:
        return [*self[:-1], *self.progress]

    def select(self, rows: Integers | slice) -> "Searches":
        """A copy of those rows, or a view of a slice."""
        return _from_arrays([array[rows] for array in self.arrays()])

    def best_of_each_trial(self) -> "Searches":
        ranked = np.lexsort((-self.progress.value, self.trial))
        return self.select(ranked[np.diff(self.trial[ranked], prepend=-1) > 0])

    def put(self, rows: Integers, others: "Searches") -> None:
        for mine, theirs in zip(self.arrays(), others.arrays(), strict=True):
            mine[rows] = theirs


def _from_arrays(arrays: list[NDArray]) -> Searches:
    return Searches._make([*arrays[:6], Progress(*arrays[6:])])


def joined(groups: list[Searches]) -> Searches:
    return _from_arrays([np.concatenate(parts) for parts in zip(*map(Searches.arrays, groups), strict=True)])


def make_searches(batch: Batch, trials: Integers, streams: int, history_iterations: int | None) -> Searches:
    _, users, _, antennas = batch.channels.shape
    count, bands = len(trials), len(batch.front_end.gain)
    return Searches(
        trials,
        np.zeros((count, users, antennas, streams), complex),
        np.zeros((count, users), np.int64),
        np.zeros((count, bands)),
        np.zeros((count, bands + 1)),
        np.zeros(count),
        make_progress(count, bands, history_iterations),
    )


@subroutine
def _load(
    state: Streams,
    ascent: Ascent,
    layout: Layout,
    lane: int,
    searches: Searches,
    search: int,
    channels: Complexes,
) -> None:
    restart(ascent, lane)
    for i in range(ascent.test_point.shape[0]):
        ascent.test_point[i, lane] = searches.log_lo[search, i] if i < searches.log_lo.shape[1] else 0.0
    slices, streams, elements, antennas = state.channel.shape
    for part in range(slices):
        stream = 0
        for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
            user, amplitude = layout.user[member], layout.amplitude[member]
            precoder, channel, power = searches.precoder[search, user], channels[user], 0.0
            for s in range(searches.active[search, user]):
                for t in range(antennas):
                    power += precoder[t, s].real ** 2 + precoder[t, s].imag ** 2
            capped = min(power, _FIRST_POWER)
            scale = math.sqrt(capped / max(power, 1e-300)) / (1 + math.sqrt(1 - capped))
            for s in range(searches.active[search, user]):
                state.band[part, stream, lane] = layout.band[member]
                state.weight[part, stream, lane] = layout.weight[member]
                state.continues[part, stream, lane] = min(s, 1)
                start = first_variable(state, part, stream)
                for t in range(antennas):
                    ascent.test_point[start + 2 * t, lane] = precoder[t, s].real * scale
                    ascent.test_point[start + 2 * t + 1, lane] = precoder[t, s].imag * scale
                    for n in range(elements):
                        entry = complex(channel[n, t].real * amplitude, channel[n, t].imag * amplitude)
                        state.channel[part, stream, n, t, lane] = entry
                stream += 1
        for empty in range(stream, streams):
            state.band[part, empty, lane] = -1.0
            state.weight[part, empty, lane] = state.continues[part, empty, lane] = 0.0


@subroutine
def _load_noise(out: Array, lane: int, terms: Complexes) -> None:
    for part in range(out.shape[0]):
        for term in range(out.shape[1]):
            for i in range(out.shape[2]):
                for j in range(i + 1):
                    out[part, term, i, j, lane] = terms[part, term, i, j]


@subroutine
def _store(
    state: Streams, ascent: Ascent, layout: Layout, lane: int, searches: Searches, search: int
) -> None:
    slices, _, antennas = state.precoder.shape
    for band in range(searches.log_lo.shape[1]):
        searches.log_lo[search, band] = ascent.point[band, lane]
    for part in range(slices):
        stream = 0
        for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
            user, squared_norm = layout.user[member], 0.0
            for s in range(searches.active[search, user]):
                start = first_variable(state, part, stream + s)
                for i in range(start, start + 2 * antennas):
                    squared_norm += ascent.point[i, lane] ** 2
            shrink = 2 / (1 + squared_norm)
            for s in range(searches.active[search, user]):
                start = first_variable(state, part, stream)
                for t in range(antennas):
                    real, imaginary = ascent.point[start + 2 * t, lane], ascent.point[start + 2 * t + 1, lane]
                    searches.precoder[search, user, t, s] = complex(real * shrink, imaginary * shrink)
                stream += 1


@subroutine
def _set_metric(state: Streams, ascent: Ascent, width: int) -> None:
    """In fresh lanes, scale each variable by the curvature that the first evaluation suggests."""
    fresh, total = ascent.status[FRESH] > 0.0, splat(0.0)
    for part in range(state.precoder.shape[0]):
        for stream in range(width):
            total += where(state.continues[part, stream] > 0.0, 0.0, state.curvature[part, stream])
    floor = maximum(1e-3 * total, 1e-140)
    for band in range(state.jacobian.shape[1]):
        ascent.metric[band] = where(fresh, 1.0 / (total + floor), ascent.metric[band])
    for part in range(state.precoder.shape[0]):
        for stream in range(width):
            start, metric = first_variable(state, part, stream), 0.5 / (state.curvature[part, stream] + floor)
            for i in range(start, start + 2 * state.precoder.shape[2]):
                ascent.metric[i] = where(fresh, metric, ascent.metric[i])


@kernel
def _search_all(
    state: Streams,
    ascent: Ascent,
    layout: Layout,
    gains: GainCall,
    channels: Complexes,
    noise_terms: Complexes,
    searches: Searches,
    queue: Integers,
    needed: Integers,
    successive: bool,
    tolerance: float,
    max_iterations: int,
    check_every: int,
) -> None:
    bands, progress, countdown = len(gains.log_lo), searches.progress, check_every
    in_lanes = np.full(LANES, -1)
    for row in range(bands + 1):
        state.response[row] = gains.out[row, 0]
    waiting = running = newest = 0
    while waiting < len(queue) or running:
        if countdown <= 0 and interrupted():
            break
        countdown = countdown - 1 if countdown > 0 else check_every
        loaded, width = False, 0
        for lane in range(LANES):
            if in_lanes[lane] < 0 and waiting < len(queue):
                search = in_lanes[lane] = queue[waiting]
                _load(state, ascent, layout, lane, searches, search, channels[searches.trial[search]])
                if len(noise_terms):
                    _load_noise(state.noise_terms, lane, noise_terms[search])
                waiting, running, loaded = waiting + 1, running + 1, True
            if in_lanes[lane] >= 0:
                width = max(width, needed[in_lanes[lane]])
                for band in range(bands):
                    gains.log_lo[band] = ascent.test_point[band, lane]
                if gains.address:
                    call_gain_kernel(gains.address, gains.data, gains.log_lo, gains.out, gains.work)
                    if math.isnan(gains.out[0, 0]):
                        countdown = 0
                    for row in range(bands + 1):
                        state.response[row, lane] = gains.out[row, 0]
                        for band in range(bands):
                            state.jacobian[row, band, lane] = gains.out[row, 1 + band]
        size, newest = first_variable(state, 0, width), (newest + 1) % ascent.steps.shape[0]
        value = weighted_rate(state, layout, width, ascent.test_point, ascent.test_gradient, successive)
        if loaded:
            _set_metric(state, ascent, width)
        accepted = judge_step(ascent, value, size, newest, gains.log_min, gains.log_max)
        converged = propose(ascent, size, newest, gains.log_min, gains.log_max, tolerance)
        for lane, search in enumerate(in_lanes):
            if search < 0:
                continue
            for row in range(bands + 1 if in_lane(accepted, lane) else 0):
                searches.response[search, row] = state.response[row, lane]
            record(progress, search, ascent.status[VALUE, lane], searches.response[search])
            steps = progress.iterations[search]
            ahead = _STEPS_AHEAD if needed[search] >= _MANY_STREAMS else steps
            hope = progress.value[search] + ahead * ascent.status[PACE, lane]
            if steps >= _FAIR_CHANCE and hope < searches.rival[search]:
                in_lanes[lane], running, progress.value[search] = -1, running - 1, 0.0
            elif in_lane(converged, lane) or progress.iterations[search] >= max_iterations:
                progress.converged[search] = in_lane(converged, lane)
                _store(state, ascent, layout, lane, searches, search)
                in_lanes[lane], running = -1, running - 1
    raise_pending()


def local_search(
    batch: Batch, searches: Searches, tolerance: float, max_iterations: int, *, successive: bool = False
) -> None:
    """Take every search to its local maximum, or to ``max_iterations`` in all.

    A large array is searched in the subspace of the LO fields reached so far, until a new one adds nothing.
    """
    limits, tuning = (successive, tolerance, max_iterations), batch.front_end.tuning
    if tuning is None or not is_large(batch):
        _search(batch, _SHARED_NOISE, searches, *limits)
        return
    rows, before = np.arange(len(searches.trial)), np.zeros_like(searches.progress.value)
    while len(rows):
        for block in np.array_split(rows, -(-len(rows) // _PROJECTED_AT_ONCE)):
            some = searches.select(block)
            response = tuning.adapter.search_kernel(some.log_lo)[..., 0]
            channels, basis = project(batch, some.trial, response, with_basis=True)
            terms = projected_noise(batch.front_end.noise, basis)
            _search(
                replace(batch, channels=channels), terms, some._replace(trial=np.arange(len(block))), *limits
            )
            searches.put(block, some)
        value = searches.progress.value
        rows = rows[value[rows] > before[rows] * (1 + 3 * tolerance)]
        spent = searches.progress.iterations[rows] >= max_iterations
        searches.progress.converged[rows[spent]] = False
        rows, before = rows[~spent], value.copy()


def _search(
    batch: Batch,
    noise_terms: Complexes,
    searches: Searches,
    successive: bool,
    tolerance: float,
    max_iterations: int,
) -> None:
    """``noise_terms`` are those of `projected_noise`, or `_SHARED_NOISE`."""
    layout = batch.layout
    needed = np.add.reduceat(searches.active[:, layout.user], layout.slice_start[:-1], axis=1).max(
        axis=1, initial=1
    )
    # The widest go first, so that vectors only get shorter and no lane meets another search's leftovers.
    queue, streams = np.argsort(-needed, kind="stable"), int(needed.max(initial=1))
    bands, antennas = searches.log_lo.shape[1], batch.channels.shape[3]
    ascent = make_ascent(bands + 2 * antennas * streams * len(layout.share), _MEMORY)
    gains = make_gain_call(batch.front_end, for_search=True)
    state = make_streams(batch, streams, noise_terms.shape[2])
    limits = successive, tolerance, max_iterations, rounds_between_checks(batch)
    _search_all(state, ascent, layout, gains, batch.channels, noise_terms, searches, queue, needed, *limits)
