"""Stream addition, as in the accelerated method, for the general objective.

A weak new stream v adds vᴴ·Hᴴ·(weight·Σ_j width·Gᴴ·R⁻¹·G)·H·v. It costs the interference Σ_j Gᴴ·F·G, the
distortion that it causes, and the multipliers of the user's and the antennas' limits.
"""

from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.jit import kernel, subroutine
from raq_qutip._numerics.simd import LANES, conj, in_lane, madd, maximum
from raq_qutip._numerics.simd_algebra import invert, multiply, multiply_hermitian
from raq_qutip._numerics.simd_arrays import Array, adjoint, complexes, lane_tuple, reals
from raq_qutip.qwmmse.accelerated.stream_addition import Candidate, best_stream, make_candidate
from raq_qutip.qwmmse.general.searches import Searches, load_streams
from raq_qutip.qwmmse.general.signal_model import (
    Model,
    Signals,
    differentiate,
    make_signals,
    receive,
    set_load_cost,
)
from raq_qutip.qwmmse.problem import Layout


@lane_tuple
class _Work(NamedTuple):
    benefit: Array  # (source, element, element)
    cost: Array
    inverse: Array  # (element, element)
    channel: Array  # (element, antenna)
    cell_multiplier: Array  # (element)
    antenna_cost: Array  # (antenna)
    user: Array  # its weight, and the multiplier of its power limit


@subroutine
def _sum_over_sub_bands(signals: Signals, model: Model, work: _Work) -> None:
    sources, elements, _ = work.cost.shape
    for a in range(sources):
        for n in range(elements):
            for m in range(elements):
                work.benefit[a, n, m] = work.cost[a, n, m] = 0.0
                if len(model.factors):
                    work.cost[a, n, m] = signals.source_cost[a, n, m]
    for j, part in enumerate(model.slice):
        invert(work.inverse, signals.covariance[j])
        for a in range(sources):
            for n in range(elements if model.source_slice[a] == part else 0):
                for m in range(elements):
                    gains = conj(signals.cell_gain[j, a, n]) * signals.cell_gain[j, a, m]
                    inverse = work.inverse[n, m] * model.width[j]
                    work.benefit[a, n, m] = madd(work.benefit[a, n, m], gains, inverse)
                    work.cost[a, n, m] = madd(work.cost[a, n, m], gains, signals.f_matrix[j, n, m])


@subroutine
def _load_user(
    signals: Signals,
    work: _Work,
    lane: int,
    part: int,
    first: int,
    member: int,
    searches: Searches,
    search: int,
    channel: Complexes,
    reciprocal_antenna_limit: float,
) -> None:
    """``first`` is the place of the member's streams in its slice."""
    multiplier = 0.0
    for t in range(channel.shape[1]):
        cost = searches.antenna_multiplier[search, member, t] * reciprocal_antenna_limit
        work.antenna_cost[t, lane] = cost
        for n in range(channel.shape[0]):
            work.channel[n, t, lane] = channel[n, t]
        for s in range(first, first + searches.active[search, member]):
            entry = signals.precoder[part, s, t, lane]
            multiplier += (entry.conjugate() * (signals.by_precoder[part, s, t, lane] - cost * entry)).real
    work.user[0, lane], work.user[1, lane] = searches.weight[search, member], multiplier


@kernel
def _propose_all(
    signals: Signals,
    work: _Work,
    candidate: Candidate,
    model: Model,
    layout: Layout,
    reciprocal_antenna_limit: Floats,
    channels: Complexes,
    searches: Searches,
    rows: Integers,
    widths: Integers,
    stream: Complexes,
    ratio: Floats,
) -> None:
    first = np.zeros(LANES, np.int64)
    for start in range(0, len(rows), LANES):
        filled, width = min(LANES, len(rows) - start), 0
        for lane in range(filled):
            search, width = rows[start + lane], max(width, widths[start + lane])
            load_streams(signals, model, layout, lane, searches, search, channels[searches.trial[search]])
            for n in range(work.cell_multiplier.shape[0]):
                work.cell_multiplier[n, lane] = searches.cell_multiplier[search, n]
        receive(signals, model, layout, width)
        set_load_cost(signals, work.cell_multiplier)
        differentiate(signals, model, layout, width, width < 0)
        _sum_over_sub_bands(signals, model, work)
        for part in range(len(layout.share)):
            for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
                limit = reciprocal_antenna_limit[member] if len(reciprocal_antenna_limit) else 0.0
                for lane in range(filled):
                    search = rows[start + lane]
                    if member == layout.slice_start[part]:
                        first[lane] = 0
                    channel = channels[searches.trial[search], member]
                    _load_user(
                        signals, work, lane, part, first[lane], member, searches, search, channel, limit
                    )
                    first[lane] += searches.active[search, member]
                multiply(candidate.solved, work.benefit[model.source[member]], work.channel)
                multiply_hermitian(candidate.benefit, adjoint(work.channel), candidate.solved)
                multiply(candidate.solved, work.cost[model.source[member]], work.channel)
                multiply_hermitian(candidate.cost, adjoint(work.channel), candidate.solved)
                for t in range(work.antenna_cost.shape[0]):
                    candidate.cost[t, t] += work.antenna_cost[t]
                power, worth = best_stream(candidate, work.user[0], maximum(work.user[1], 0.0))
                for lane in range(filled):
                    if in_lane(power, lane) > 0:
                        ratio[start + lane, member] = in_lane(worth, lane)
                        for t in range(stream.shape[2]):
                            direction = candidate.direction[t, 0, lane]
                            stream[start + lane, member, t] = direction * np.sqrt(in_lane(power, lane))


def propose_streams(
    model: Model,
    layout: Layout,
    reciprocal_antenna_limit: Floats,
    channels: Complexes,
    searches: Searches,
    rows: Integers,
    stream: Complexes,
    ratio: Floats,
) -> None:
    """Write each new stream that pays to ``stream`` (row, member, antenna), and its benefit over cost."""
    widths = searches.widths(rows, layout)
    sources, (elements, antennas) = len(model.source_band), channels.shape[2:]
    work = _Work(
        benefit=complexes(sources, elements, elements),
        cost=complexes(sources, elements, elements),
        inverse=complexes(elements, elements),
        channel=complexes(elements, antennas),
        cell_multiplier=reals(elements),
        antenna_cost=reals(antennas),
        user=reals(2),
    )
    signals = make_signals(model, len(layout.share), int(widths.max(initial=1)), elements, antennas)
    candidate, limit = make_candidate(elements, antennas, 1), reciprocal_antenna_limit
    _propose_all(
        signals, work, candidate, model, layout, limit, channels, searches, rows, widths, stream, ratio
    )
