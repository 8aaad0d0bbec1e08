"""After a local search: is there a stream that is off and would raise the rate?

A weak new stream v of a user adds vᴴ·Q·v, with Q = α·c²·Hᴴ·R⁻¹·H. It costs vᴴ·(B + μ)·v, where B = c²·Hᴴ·F·H
is the interference cost and μ the multiplier of the power limit, as in eq. (27). Where no v adds more than
it costs, the point meets the optimality (KKT) conditions of the problem with every stream on.
"""

from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Integers
from raq_qutip._numerics.jit import kernel, subroutine
from raq_qutip._numerics.simd import LANES, Mask, Real, any_lane, in_lane, maximum, minimum, splat, where
from raq_qutip._numerics.simd_algebra import (
    TINY,
    cholesky,
    copy_scaled,
    multiply,
    multiply_hermitian,
    normalise,
    real_inner,
    solve_lower,
    solve_upper,
    strongest_column,
)
from raq_qutip._numerics.simd_arrays import Array, adjoint, columns, complexes, lane_tuple
from raq_qutip.qwmmse.accelerated.local_search import Searches, joined
from raq_qutip.qwmmse.interrupts import blocks
from raq_qutip.qwmmse.problem import Batch, Layout
from raq_qutip.qwmmse.reception import Reception, load_lane, make_reception, receive, weigh
from raq_qutip.qwmmse.subspace import is_large, white_channels, with_channels

_WORTHWHILE = 1.02  # benefit over cost; a stream nearer to 1 would add some 1e-4 nats
_LARGEST_FIRST_POWER = 0.3
_DIED_OUT = 1e-5  # of the power limit


@lane_tuple
class Candidate(NamedTuple):
    solved: Array  # (element, antenna)
    benefit: Array  # (antenna, antenna): Q
    cost: Array  # (antenna, antenna): B + μ, then its factor
    ratio: Array  # (antenna, antenna): a power of (B + μ)⁻¹·Q
    square: Array
    image: Array  # (antenna, stream)
    direction: Array  # (antenna, 1)
    column: Array  # (antenna)


def make_candidate(elements: int, antennas: int, streams: int) -> Candidate:
    squares = (complexes(antennas, antennas) for _ in range(4))
    vectors = complexes(antennas, streams), complexes(antennas, 1), complexes(antennas)
    return Candidate._make([complexes(elements, antennas), *squares, *vectors])


@subroutine
def _may_pay(work: Candidate, weight: Real) -> Mask:
    """No stream does where (B + μ)·_WORTHWHILE - Q is positive definite, which is quickly seen."""
    last = work.cost.shape[0] - 1
    for i in range(last + 1):
        for j in range(i + 1):
            work.square[i, j] = work.cost[i, j] * _WORTHWHILE - work.benefit[i, j] * weight
    cholesky(work.square)
    return ~(work.square[last, last].real > 0.0)  # a negative pivot leaves NaN in all later ones


@subroutine
def best_stream(work: Candidate, weight: Real, multiplier: Real) -> tuple[Real, Real]:
    """From Q/α and B, set ``direction``. Returns its first power, 0 unless it pays, and benefit over cost."""
    antennas, trace = work.cost.shape[0], splat(0.0)
    for t in range(antennas):
        trace += work.cost[t, t].real + weight * work.benefit[t, t].real
    for t in range(antennas):
        work.cost[t, t] += multiplier + 1e-13 * trace + TINY
    if not any_lane(_may_pay(work, weight)):
        return splat(0.0), splat(1.0)
    cholesky(work.cost)
    copy_scaled(work.ratio, work.benefit, weight)
    solve_lower(work.cost, work.ratio)
    for i in range(antennas):
        for j in range(antennas):
            work.square[i, j] = adjoint(work.ratio)[i, j]
    solve_lower(work.cost, work.square)  # L⁻¹·Q·L⁻ᴴ, whose top eigenvalue is the best ratio
    copy_scaled(work.ratio, work.square, splat(1.0))
    for _ in range(2):  # the 16th power
        multiply_hermitian(work.benefit, work.ratio, adjoint(work.ratio))
        multiply_hermitian(work.ratio, work.benefit, adjoint(work.benefit))
        normalise(work.ratio)
    strongest_column(work.column, work.ratio)
    for t in range(antennas):
        work.direction[t, 0] = work.column[t]
    normalise(work.direction)
    image = columns(work.image, 0, 1)
    multiply(image, work.square, work.direction)
    ratio = real_inner(work.direction, image)
    solve_upper(work.cost, work.direction)
    # Water-filling against a fixed cost: the power at which the stream's benefit has fallen to that cost.
    power = weight * (1.0 - 1.0 / ratio) * real_inner(work.direction, work.direction)
    normalise(work.direction)
    return where(ratio > _WORTHWHILE, minimum(power, _LARGEST_FIRST_POWER), 0.0), ratio


@subroutine
def _new_stream(state: Reception, work: Candidate, layout: Layout, part: int, member: int) -> Real:
    """`best_stream` for one member."""
    channel, precoder = state.channel[member], state.precoder[member]
    gain = state.response[layout.band[member]]
    streams = precoder.shape[1]
    copy_scaled(work.solved, channel, gain)
    solve_lower(state.covariance[part], work.solved)
    multiply_hermitian(work.benefit, adjoint(work.solved), work.solved)
    multiply(work.solved, state.f_matrix[part], channel)
    multiply_hermitian(work.cost, adjoint(channel), work.solved)
    copy_scaled(work.cost, work.cost, gain * gain)
    multiply(work.image, work.cost, precoder)
    first, last = member * streams, (member + 1) * streams
    multiplier = real_inner(columns(state.weighted, first, last), columns(state.signal, first, last))
    multiplier = maximum(multiplier - real_inner(work.image, precoder), 0.0)
    return best_stream(work, splat(layout.weight[member]), multiplier)[0]


@subroutine
def _free_stream(precoder: Complexes, active: int) -> int:
    """The first stream that is off or, if all are on, one that has died out; -1 if there is none."""
    if active < precoder.shape[1]:
        return active
    for s in range(active):
        power = 0.0
        for t in range(precoder.shape[0]):
            power += precoder[t, s].real ** 2 + precoder[t, s].imag ** 2
        if power < _DIED_OUT:
            return s
    return -1


@kernel
def _add_all(
    state: Reception,
    work: Candidate,
    layout: Layout,
    channels: Complexes,
    searches: Searches,
    added: Integers,
) -> None:
    for first in range(0, len(added), LANES):
        filled = min(LANES, len(added) - first)
        for row in range(first, first + filled):
            channel = channels[searches.trial[row]]
            load_lane(state, row - first, channel, searches.precoder[row], searches.response[row], layout)
        receive(state, layout)
        weigh(state, layout)
        for part in range(len(layout.share)):
            for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
                power, user = _new_stream(state, work, layout, part, member), layout.user[member]
                for row in range(first, first + filled):
                    new_power = in_lane(power, row - first)
                    if not new_power > 0:
                        continue
                    precoder = searches.precoder[row, user]
                    stream = _free_stream(precoder, searches.active[row, user])
                    if stream >= 0:
                        for t in range(precoder.shape[0]):
                            precoder[t, stream] = work.direction[t, 0, row - first] * np.sqrt(new_power)
                        searches.active[row, user] = max(searches.active[row, user], stream + 1)
                        added[row] += 1


def add_streams(batch: Batch, reached: Searches, rows: Integers) -> Searches:
    """Copies of those ``rows`` in which a stream pays, with one more for each user whom it does."""
    if is_large(batch):  # there all streams are mostly on, and a look costs a factorisation of the noise
        powers = (np.abs(reached.precoder[rows][:, batch.layout.user]) ** 2).sum(axis=2)
        rows = rows[(powers < _DIED_OUT).any(axis=(1, 2))]
    # Idle streams change the rounding, so no search is padded to the streams of another in its batch.
    streams = reached.active[rows].max(axis=1, initial=1)
    groups = [rows[streams == count] for count in np.unique(streams)] or [rows]
    return joined([_add_to_group(batch, reached, group) for group in groups])


def _add_to_group(batch: Batch, reached: Searches, rows: Integers) -> Searches:
    searches = view = reached.select(rows)
    if is_large(batch):
        batch = with_channels(batch, white_channels(batch, searches.trial, searches.response))
        view = searches._replace(trial=np.arange(len(rows)), response=np.ones_like(searches.response))
    elements, antennas = batch.channels.shape[2:]
    streams = int(searches.active.max(initial=1))
    work = make_candidate(elements, antennas, streams)
    added = np.zeros(len(searches.trial), np.int64)
    state = make_reception(batch, streams)
    for block in blocks(batch, len(added)):
        _add_all(state, work, batch.layout, batch.channels, view.select(block), added[block])
    return searches.select(np.flatnonzero(added))
