"""Where the accelerated method starts: streams are switched on one by one, the best first.

Each step takes the user with the largest α·ln(1 + λ), where λ is the top eigenvalue of its SINR matrix
Q = c²·Hᴴ·R⁻¹·H, and updates R⁻¹ by rank one (Sherman and Morrison). The estimated rate of every prefix of
that order is kept, since the last streams may cost more than they add. An interference-aware order subtracts
each candidate's interference cost to the earlier streams. That is too cautious where users can steer away
from each other, and right where they cannot: with one antenna, or on a line of sight.

The channels come whitened, with their gains c in them.
"""

from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.jit import inlined, kernel, subroutine
from raq_qutip._numerics.simd import (
    LANES,
    Real,
    any_lane,
    conj,
    in_lane,
    log1p,
    madd,
    madd_real,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
)
from raq_qutip._numerics.simd_algebra import (
    TINY,
    copy_scaled,
    multiply_hermitian,
    multiply_vector,
    real_dot,
    real_inner,
    real_trace,
    strongest_column,
    subtract_outer,
)
from raq_qutip._numerics.simd_arrays import Array, adjoint, complexes, lane_tuple, reals
from raq_qutip.qwmmse.interrupts import blocks
from raq_qutip.qwmmse.problem import Batch, Layout
from raq_qutip.qwmmse.reception import load_channels

# The estimate leaves out what adjusting the directions will gain, which is more with more streams. So the
# order goes on until it has fallen this far below the best prefix.
_NEAR_BEST = 0.04
NARROW = 0.75  # a user with a narrower channel can hardly steer
_LEAST_SHARE = 0.1  # of an even one: weaker streams are left to the stream addition
_WEAK_ERROR = 0.5  # the mean squared error at an SINR of 1


class StreamOrder(NamedTuple):
    member: Integers  # (trial, slice, step): -1 after the end
    direction: Complexes  # (trial, slice, step, antenna)
    power: Floats  # (trial, slice, step): its part of its user's, which the earlier streams give up
    best: Integers  # (trial, slice): the length of the best prefix
    longest: Integers  # (trial, slice): that of the longest one that comes near it
    value: Floats  # (trial): the estimated Σ weight·rate of those prefixes
    narrowness: Floats  # (trial): the largest tr(Q²)/tr(Q)² of any user, which is 1 for rank one


@lane_tuple
class _Work(NamedTuple):
    channel: Array  # (member, element, antenna)
    inverse: Array  # (element, element): R⁻¹
    sinr_matrix: Array  # (member, antenna, antenna): Q
    direction: Array  # (member, antenna): near the top eigenvector of sinr_matrix
    image: Array  # (antenna)
    count: Array  # (member): streams so far
    noise_floor: Array  # (member): Σ 1/λ of those streams
    eigenvalue: Array  # (member): λ of the next stream
    share: Array  # (member): its part of the power, by water-filling
    saturation: Array  # (member): Σ SINR/(1 + SINR), what those streams lose for each e-fold of power
    signal: Array  # (element): the new stream as it arrives
    cross_gain: Array  # (member, stream so far, antenna): Hᴴ·combiner, by which the member disturbs it
    leak: Array  # (stream so far): of the new stream into that one's combiner, times its own error
    # For each stream so far: R⁻¹·signal, its mean squared error, its member, its weight,
    # and the power that it has in R and the power that it is left with by later streams of its user.
    combiner: Array
    error: Array
    owner: Array
    weight: Array
    first_power: Array
    power: Array


@inlined
def _top_direction(direction: Array, sinr_matrix: Array, image: Array) -> Real:
    """Power iteration from the strongest column, which is exact for rank one. Returns the eigenvalue."""
    largest = strongest_column(direction, sinr_matrix)
    scale = 1.0 / maximum(largest, 1e-140)
    for i in range(direction.shape[0]):
        direction[i] *= scale * scale
    multiply_vector(image, sinr_matrix, direction)
    multiply_vector(direction, sinr_matrix, image)
    length = sqrt(real_dot(direction, direction) + TINY)
    scale = 1.0 / length
    for i in range(direction.shape[0]):
        direction[i] *= scale
    return length / sqrt(real_dot(image, image) + TINY)


@subroutine
def _interference_cost(work: _Work, member: int, step: int, scale: Real) -> Real:
    """What the streams so far lose to the member's next one; ``scale`` is its power times its error."""
    cost = splat(0.0)
    for earlier in range(step):
        leak = splat(0j)
        for t in range(work.image.shape[0]):
            leak = madd(leak, conj(work.direction[member, t]), work.cross_gain[member, earlier, t])
        rise = madd_real(splat(0.0), leak, leak) * scale / work.error[earlier]
        cost = madd(cost, work.weight[earlier], log1p(rise))
    return cost


@inlined
def _choose(work: _Work, layout: Layout, step: int, first: int, last: int, streams: int, aware: bool) -> Real:
    """The member whose next stream adds most, or -1."""
    chosen, best = splat(-1.0), splat(-np.inf)
    for member in range(first, last):
        eigenvalue = _top_direction(work.direction[member], work.sinr_matrix[member], work.image)
        count, work.eigenvalue[member] = work.count[member], eigenvalue
        of_even = minimum(1.0 + work.noise_floor[member] - count / eigenvalue, 1.0)
        share = work.share[member] = of_even / (count + 1.0)
        # share/(1 - 0.55·share) is -ln(1 - share) within 1 %, up to a half.
        sharing_loss = work.saturation[member] * share / (1.0 - 0.55 * share)
        benefit = layout.weight[member] * (log1p(eigenvalue * share) - sharing_loss)
        if aware:
            benefit -= _interference_cost(work, member, step, share / (1.0 + eigenvalue * share))
        better = (benefit > best) & (count < streams) & (layout.weight[member] * eigenvalue > 0.0)
        better = better & (of_even > _LEAST_SHARE)
        chosen, best = where(better, member, chosen), where(better, benefit, best)
    return chosen


@inlined
def _switch_on(work: _Work, layout: Layout, step: int, lane: int, member: int) -> None:
    """Set up stream ``step`` in one lane."""
    work.owner[step, lane] = member
    work.weight[step, lane] = amplitude = 0.0
    work.first_power[step, lane] = work.power[step, lane] = 1.0
    if member >= 0:
        work.count[member, lane] += 1.0
        work.weight[step, lane] = layout.weight[member]
        work.noise_floor[member, lane] += 1.0 / work.eigenvalue[member, lane]
        work.first_power[step, lane] = work.power[step, lane] = work.share[member, lane]
        amplitude = np.sqrt(work.power[step, lane])
    for n in range(work.signal.shape[0]):
        total = 0j
        for t in range(work.image.shape[0] if member >= 0 else 0):
            total += work.channel[member, n, t, lane] * work.direction[member, t, lane]
        work.signal[n, lane] = total * amplitude


@inlined
def _absorb(work: _Work, step: int, first: int, last: int, aware: bool) -> Real:
    """Add the new stream to R and to all that follows from it. Returns the estimated Σ weight·rate."""
    elements, antennas = work.channel.shape[1:]
    combiner = work.combiner[step]
    multiply_vector(combiner, work.inverse, work.signal)
    sinr = real_dot(work.signal, combiner)
    error = 1.0 / (1.0 + sinr)
    subtract_outer(work.inverse, combiner, error)
    value = work.weight[step] * log1p(sinr)
    for earlier in range(step):
        leak = splat(0j)
        for n in range(elements):
            leak = madd(leak, conj(work.signal[n]), work.combiner[earlier, n])
        work.leak[earlier] = leak * error
        for n in range(elements):
            work.combiner[earlier, n] = madd(work.combiner[earlier, n], combiner[n], -leak * error)
        work.error[earlier] = madd_real(work.error[earlier], leak, leak * error)
        work.power[earlier] *= where(work.owner[earlier] == work.owner[step], 1.0 - work.power[step], 1.0)
        mse, power = work.error[earlier], work.power[earlier]
        value = madd(
            value, work.weight[earlier], log1p((1.0 - mse) * power / (mse * work.first_power[earlier]))
        )
    for member in range(first, last):
        multiply_vector(work.image, adjoint(work.channel[member]), combiner)
        subtract_outer(work.sinr_matrix[member], work.image, error)
        for t in range(antennas if aware else 0):
            work.cross_gain[member, step, t] = work.image[t] * error
            for earlier in range(step):
                cross_gain = work.cross_gain[member, earlier, t]
                work.cross_gain[member, earlier, t] = madd(cross_gain, work.image[t], -work.leak[earlier])
        work.saturation[member] += where(work.owner[step] == member, sinr * error, 0.0)
    work.error[step] = error
    for n in range(elements):
        combiner[n] *= error
    return value


@kernel
def _order_all(
    work: _Work,
    layout: Layout,
    channels: Complexes,
    trials: Integers,
    streams: int,
    aware: bool,
    order: StreamOrder,
) -> None:
    for start in range(0, len(trials), LANES):
        filled, narrowness = min(LANES, len(trials) - start), splat(0.0)
        for lane in range(LANES):
            load_channels(work.channel, lane, channels[trials[start + min(lane, filled - 1)]], layout)
        for part in range(len(layout.share)):
            first, last = layout.slice_start[part], layout.slice_start[part + 1]
            for i in range(work.inverse.shape[0]):
                for j in range(work.inverse.shape[0]):
                    work.inverse[i, j] = 1 / layout.share[part] if i == j else 0.0
            for member in range(first, last):
                matrix = work.sinr_matrix[member]
                multiply_hermitian(matrix, adjoint(work.channel[member]), work.channel[member])
                copy_scaled(matrix, matrix, work.inverse[0, 0].real)
                work.count[member] = work.saturation[member] = work.noise_floor[member] = 0.0
                trace = real_trace(matrix)
                narrowness = maximum(real_inner(matrix, matrix) / (trace * trace), narrowness)
            best_value = best_length = longest = splat(0.0)
            going = best_value == 0.0
            for step in range(order.member.shape[2]):
                chosen = where(going, _choose(work, layout, step, first, last, streams, aware), -1.0)
                going = chosen >= 0.0
                for lane in range(LANES):
                    member = int(in_lane(chosen, lane))
                    _switch_on(work, layout, step, lane, member)
                    if member >= 0 and lane < filled:
                        trial = trials[start + lane]
                        order.member[trial, part, step] = member
                        order.power[trial, part, step] = work.share[member, lane]
                        for t in range(work.image.shape[0]):
                            order.direction[trial, part, step, t] = work.direction[member, t, lane]
                value = _absorb(work, step, first, last, aware)
                better = going & (value > best_value)
                best_value = where(better, value, best_value)
                near = going & (value > (1.0 - _NEAR_BEST) * best_value)
                # A search can fade out a weak stream, and needs no start without it: if its user has others,
                # or if users can steer and have room to.
                room = (narrowness < NARROW) & (splat(last - first) <= 1.5 * work.inverse.shape[0])
                fades = (work.error[step] > _WEAK_ERROR) & ((work.power[step] < 1.0) | room)
                best_length = where(better | (near & fades & (best_length == step)), step + 1, best_length)
                going, longest = near | (going & (best_length == step)), where(near, step + 1, longest)
                if not any_lane(going):
                    break
            for lane in range(filled):
                order.best[trials[start + lane], part] = int(in_lane(best_length, lane))
                order.longest[trials[start + lane], part] = int(in_lane(longest, lane))
                order.value[trials[start + lane]] += in_lane(best_value, lane)
                order.narrowness[trials[start + lane]] = in_lane(narrowness, lane)


def order_streams(batch: Batch, aware_of: Integers | None = None) -> StreamOrder:
    """Each trial's order in a white batch, or the interference-aware one of ``aware_of``."""
    aware = aware_of is not None
    trials, _, elements, antennas = batch.channels.shape
    members, slices = len(batch.layout.user), len(batch.layout.share)
    most_users, streams = int(np.diff(batch.layout.slice_start).max()), min(batch.streams, antennas, elements)
    steps = min(most_users * streams, (min(most_users, elements) if aware else most_users) + elements)
    work = _Work(
        channel=complexes(members, elements, antennas),
        inverse=complexes(elements, elements),
        sinr_matrix=complexes(members, antennas, antennas),
        direction=complexes(members, antennas),
        image=complexes(antennas),
        count=reals(members),
        noise_floor=reals(members),
        eigenvalue=reals(members),
        share=reals(members),
        saturation=reals(members),
        signal=complexes(elements),
        cross_gain=complexes(members, steps if aware else 0, antennas),
        leak=complexes(steps),
        combiner=complexes(steps, elements),
        error=reals(steps),
        owner=reals(steps),
        weight=reals(steps),
        first_power=reals(steps),
        power=reals(steps),
    )
    order = StreamOrder(
        np.full((trials, slices, steps), -1),
        np.empty((trials, slices, steps, antennas), complex),
        np.empty((trials, slices, steps)),
        np.zeros((trials, slices), np.int64),
        np.zeros((trials, slices), np.int64),
        np.zeros(trials),
        np.zeros(trials),
    )
    wanted = np.arange(trials) if aware_of is None else aware_of
    for rows in blocks(batch, len(wanted)):
        _order_all(work, batch.layout, batch.channels, wanted[rows], streams, aware, order)
    return order


@kernel
def take_prefix(
    order: StreamOrder,
    layout: Layout,
    trials: Integers,
    lengths: Integers,
    rows: Integers,
    precoder: Complexes,
    count: Integers,
) -> None:
    """Put the precoders in the ``rows``, for prefixes of ``lengths`` (trial, slice)."""
    for n, trial in enumerate(trials):
        row = rows[n]
        for part in range(len(layout.share)):
            for step in range(lengths[trial, part]):
                user, share = layout.user[order.member[trial, part, step]], order.power[trial, part, step]
                new, kept, own = np.sqrt(share), np.sqrt(1 - share), count[row, user]
                for t in range(precoder.shape[2]):
                    for s in range(own):
                        precoder[row, user, t, s] *= kept
                    precoder[row, user, t, own] = order.direction[trial, part, step, t] * new
                count[row, user] += 1
