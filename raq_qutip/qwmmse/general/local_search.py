"""Runs L-BFGS on the general objective for many searches: as one ends, the next takes its lane."""

import math
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Integers
from raq_qutip._numerics.gain_kernel import call_gain_kernel, interrupted, raise_pending
from raq_qutip._numerics.jit import inlined, kernel, subroutine
from raq_qutip._numerics.simd import LANES, Mask, in_lane, maximum, minimum, where
from raq_qutip._numerics.simd_algebra import real_dot
from raq_qutip._numerics.simd_arrays import Array, lane_tuple, reals
from raq_qutip.qwmmse.accelerated.lbfgs import (
    FRESH,
    VALUE,
    Ascent,
    judge_step,
    make_ascent,
    propose,
    restart,
)
from raq_qutip.qwmmse.accelerated.users import sum_by_user
from raq_qutip.qwmmse.general.objective import (
    CURVATURE,
    RESIDUAL,
    SUM,
    Goal,
    State,
    evaluate,
    first_variable,
    make_state,
)
from raq_qutip.qwmmse.general.searches import Searches, load_streams
from raq_qutip.qwmmse.general.signal_model import Model, Signals, load_response, make_signals
from raq_qutip.qwmmse.problem import GainCall, Layout, record

_MEMORY = 8  # steps that L-BFGS remembers
# Full power is a stationary point of V = 2X/(1 + ‖X‖²), from which no user could back off.
_FIRST_POWER = 0.999
# A stream is dropped once it carries this part of its user's rate, or of a weighted sum.
_DEAD_IN_USER, _DEAD_IN_SUM = 1e-4, 1e-6


@lane_tuple
class _Best(NamedTuple):
    """What was computed at each lane's best point so far."""

    rate: Array  # (slice, stream)
    weight: Array
    antenna_multiplier: Array  # (slice, antenna, stream)
    cell_multiplier: Array  # (element)
    residual: Array  # (1)


@subroutine
def _load_variables(
    state: State, x: Array, layout: Layout, goal: Goal, lane: int, searches: Searches, search: int
) -> None:
    slices, antennas, width = state.antenna_multiplier.shape
    limited = len(goal.reciprocal_antenna_limit) > 0
    for i in range(x.shape[0]):
        x[i, lane] = searches.log_lo[search, i] if i < searches.log_lo.shape[1] else 0.0
    for n in range(state.cell_multiplier.shape[0]):
        state.cell_multiplier[n, lane] = searches.cell_multiplier[search, n]
    for part in range(slices):
        for s in range(width):
            state.emphasis[part, s, lane] = 0.0
            for t in range(antennas if limited else 0):
                state.antenna_multiplier[part, t, s, lane] = 0.0
        s = 0
        for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
            precoder, active, power = searches.precoder[search, member], searches.active[search, member], 0.0
            for own in range(active):
                for t in range(antennas):
                    power += precoder[own, t].real ** 2 + precoder[own, t].imag ** 2
            capped = min(power, _FIRST_POWER)
            scale = math.sqrt(capped / max(power, 1e-300)) / (1 + math.sqrt(1 - capped))
            for own in range(active):
                state.emphasis[part, s, lane] = searches.emphasis[search, member]
                state.factor[part, s, lane] = goal.factor[member]
                start = first_variable(state, part, s)
                for t in range(antennas):
                    x[start + 2 * t, lane] = precoder[own, t].real * scale
                    x[start + 2 * t + 1, lane] = precoder[own, t].imag * scale
                for t in range(antennas if limited else 0):
                    state.reciprocal_antenna_limit[part, s, lane] = goal.reciprocal_antenna_limit[member]
                    state.antenna_multiplier[part, t, s, lane] = searches.antenna_multiplier[
                        search, member, t
                    ]
                s += 1


@subroutine
def _store(
    state: State,
    best: _Best,
    x: Array,
    layout: Layout,
    goal: Goal,
    lane: int,
    searches: Searches,
    search: int,
) -> None:
    slices, antennas, _ = state.antenna_multiplier.shape
    searches.residual[search] = best.residual[0, lane]
    for band in range(searches.log_lo.shape[1]):
        searches.log_lo[search, band] = x[band, lane]
    for n in range(best.cell_multiplier.shape[0]):
        searches.cell_multiplier[search, n] = best.cell_multiplier[n, lane]
    for part in range(slices):
        first = 0
        for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
            precoder, last = searches.precoder[search, member], first + searches.active[search, member]
            rate = squared_norm = 0.0
            for s in range(first, last):
                start, rate = first_variable(state, part, s), rate + best.rate[part, s, lane]
                for i in range(start, start + 2 * antennas):
                    squared_norm += x[i, lane] ** 2
                for t in range(antennas):
                    precoder[s - first, t] = 0.0
                    searches.antenna_multiplier[search, member, t] = best.antenna_multiplier[part, t, s, lane]
                searches.weight[search, member] = best.weight[part, s, lane]
            shrink, kept, least = 2 / (1 + squared_norm), 0, _DEAD_IN_USER * rate
            if goal.kind == SUM:
                least = max(least, _DEAD_IN_SUM * searches.value[search] / searches.emphasis[search, member])
            for s in range(first, last):
                if not best.rate[part, s, lane] < least:
                    start = first_variable(state, part, s)
                    for t in range(antennas):
                        real, imaginary = x[start + 2 * t, lane], x[start + 2 * t + 1, lane]
                        precoder[kept, t] = complex(real * shrink, imaginary * shrink)
                    kept += 1
            searches.active[search, member], searches.rate[search, member], first = kept, rate, last


@subroutine
def _set_metric(signals: Signals, state: State, ascent: Ascent, width: int, fresh: Mask) -> None:
    """In fresh lanes, scale each variable by the curvature that the first evaluation suggests."""
    slices, antennas, _ = state.antenna_multiplier.shape
    for band in range(state.jacobian.shape[1]):
        ascent.metric[band] = where(fresh, 1.0 / state.totals[CURVATURE], ascent.metric[band])
    for part in range(slices):
        explained, of_user = signals.explained[part], state.scratch
        for s in range(width):
            of_user[s] = explained[s]
        sum_by_user(of_user, signals.continues[part], width)
        for s in range(width):
            # Rates depend on ratios of powers, so a user that has backed off takes shorter steps, and so does
            # a stream that has a greater part in its user's rate than in its power.
            precoder, shrink = signals.precoder[part, s], state.shrink[part, s]
            squared_norm = minimum(maximum(2.0 / shrink - 1.0, 1e-15), 1.0)
            own = real_dot(precoder, precoder) / (shrink * shrink) * of_user[s] / explained[s]
            scale = maximum(minimum(own, squared_norm), 1e-3 * squared_norm)
            start, metric = first_variable(state, part, s), 0.5 * scale / state.curvature[part, s]
            for i in range(start, start + 2 * antennas):
                ascent.metric[i] = where(fresh, metric, ascent.metric[i])


@inlined
def _keep(best: _Best, signals: Signals, state: State, goal: Goal, width: int, accepted: Mask) -> None:
    slices, antennas, _ = state.antenna_multiplier.shape
    best.residual[0] = where(accepted, state.totals[RESIDUAL], best.residual[0])
    for n in range(best.cell_multiplier.shape[0]):
        best.cell_multiplier[n] = where(accepted, state.next_cell_multiplier[n], best.cell_multiplier[n])
    for part in range(slices):
        for s in range(width):
            best.rate[part, s] = where(accepted, signals.rate[part, s], best.rate[part, s])
            best.weight[part, s] = where(accepted, signals.weight[part, s], best.weight[part, s])
            for t in range(antennas if len(goal.reciprocal_antenna_limit) else 0):
                new, old = state.next_antenna_multiplier[part, t, s], best.antenna_multiplier[part, t, s]
                best.antenna_multiplier[part, t, s] = where(accepted, new, old)


@subroutine
def _reported(best: _Best, layout: Layout, goal: Goal, lane: int, active: Integers) -> float:
    total = 0.0
    for part in range(len(layout.share)):
        s = 0
        for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
            for _ in range(active[member]):
                total, s = total + goal.reported[member] * best.rate[part, s, lane], s + 1
    return total


@kernel
def _search_all(
    signals: Signals,
    state: State,
    best: _Best,
    ascent: Ascent,
    model: Model,
    layout: Layout,
    goal: Goal,
    call: GainCall,
    channels: Complexes,
    searches: Searches,
    queue: Integers,
    widths: Integers,
    last_iteration: Integers,
    tolerance: float,
    check_every: int,
) -> None:
    bands, progress, countdown = len(call.log_lo), searches.progress, check_every
    in_lanes, responses = np.full(LANES, -1), np.zeros((LANES, bands + 1))
    waiting = running = newest = 0
    while waiting < len(queue) or running:
        if countdown <= 0 and interrupted():
            break
        countdown = countdown - 1 if countdown > 0 else check_every
        loaded, width = False, 0
        for lane in range(LANES):
            if in_lanes[lane] < 0 and waiting < len(queue):
                search, in_lanes[lane] = queue[waiting], waiting
                restart(ascent, lane)
                load_streams(signals, model, layout, lane, searches, search, channels[searches.trial[search]])
                _load_variables(state, ascent.test_point, layout, goal, lane, searches, search)
                waiting, running, loaded = waiting + 1, running + 1, True
            if in_lanes[lane] >= 0:
                width = max(width, widths[in_lanes[lane]])
            if in_lanes[lane] >= 0 and call.address:
                for band in range(bands):
                    call.log_lo[band] = ascent.test_point[band, lane]
                call_gain_kernel(call.address, call.data, call.log_lo, call.out, call.work)
                if math.isnan(call.out[0, 0]):
                    countdown = 0
                for row in range(bands + 1):
                    responses[lane, row] = call.out[row, 0]
                    for band in range(bands):
                        state.jacobian[row, band, lane] = call.out[row, 1 + band]
                load_response(signals, model, lane, responses[lane])
        size, newest = first_variable(state, 0, width), (newest + 1) % ascent.steps.shape[0]
        x, fresh, tuned = ascent.test_point, ascent.status[FRESH] > 0.0, call.address != 0
        value = evaluate(signals, state, model, layout, goal, width, x, ascent.test_gradient, fresh, tuned)
        if loaded:
            _set_metric(signals, state, ascent, width, fresh)
        accepted = judge_step(ascent, value, size, newest, call.log_min, call.log_max)
        _keep(best, signals, state, goal, width, accepted)
        converged = propose(ascent, size, newest, call.log_min, call.log_max, tolerance)
        for lane, place in enumerate(in_lanes):
            if place < 0:
                continue
            search = queue[place]
            for row in range(bands + 1 if tuned and in_lane(accepted, lane) else 0):
                searches.response[search, row] = responses[lane, row]
            if progress.history.shape[1]:
                reported = _reported(best, layout, goal, lane, searches.active[search])
                record(progress, search, reported, searches.response[search])
            else:
                progress.iterations[search] += 1
            if in_lane(converged, lane) or progress.iterations[search] >= last_iteration[place]:
                progress.converged[search] = in_lane(converged, lane)
                progress.value[search] = _reported(best, layout, goal, lane, searches.active[search])
                searches.value[search] = ascent.status[VALUE, lane]
                _store(state, best, ascent.point, layout, goal, lane, searches, search)
                in_lanes[lane], running = -1, running - 1
    raise_pending()


def local_search(
    model: Model,
    layout: Layout,
    goal: Goal,
    call: GainCall,
    channels: Complexes,
    searches: Searches,
    rows: Integers,
    last_iteration: Integers,
    tolerance: float,
    check_every: int,
) -> None:
    """Take the searches in ``rows`` to a local maximum at their multipliers, or to their last iteration."""
    widths = searches.widths(rows, layout)
    # The widest go first, so that vectors only get shorter and no lane meets another search's leftovers.
    order = np.argsort(-widths, kind="stable")
    slices, width, bands = len(layout.share), int(widths.max(initial=1)), len(call.log_lo)
    elements, antennas = channels.shape[2:]
    by_stream = reals(slices, width), reals(slices, width), reals(slices, antennas, width)
    _search_all(
        make_signals(model, slices, width, elements, antennas),
        make_state(slices, width, elements, antennas, bands),
        _Best(*by_stream, reals(elements), reals(1)),
        make_ascent(bands + 2 * antennas * width * slices, _MEMORY),
        model,
        layout,
        goal,
        call,
        channels,
        searches,
        rows[order],
        widths[order],
        last_iteration[order],
        tolerance,
        check_every,
    )
