"""Where the accelerated method starts: streams are switched on one by one, the most promising first.

Each step takes the user whose best direction against all interference so far promises most, and updates R⁻¹
by rank one. The estimated rate of every prefix of that order is kept, since the last streams may do more harm
than good. A wary order also counts each candidate's harm to the earlier streams. That is too timid where
users can steer away from each other, and right where they cannot: with one antenna, or on a line of sight.
"""

from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.jit import kernel, subroutine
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
    splat,
    sqrt,
    where,
)
from raq_qutip._numerics.simd_algebra import (
    TINY,
    copy_scaled,
    invert,
    multiply,
    multiply_hermitian,
    real_inner,
)
from raq_qutip._numerics.simd_arrays import Array, adjoint, complexes, reals
from raq_qutip.qwmmse.interrupts import blocks
from raq_qutip.qwmmse.problem import Batch, Layout
from raq_qutip.qwmmse.reception import factor_noise, load_channels

# The estimate leaves out what adjusting the directions will gain, which is more with more streams. So the
# order goes on until it has fallen this far below the best prefix.
_NEAR_BEST = 0.04


class StreamOrder(NamedTuple):
    member: Integers  # (trial, slice, step): -1 after the end
    direction: Complexes  # (trial, slice, step, antenna)
    best: Integers  # (trial, slice): the length of the best prefix
    longest: Integers  # (trial, slice): that of the longest one that comes near it
    value: Floats  # (trial): the estimated Σ weight·rate of those prefixes
    narrowness: Floats  # (trial): the largest tr(Q²)/tr(Q)² of any user's quality Q, which is 1 for rank one


class _Work(NamedTuple):
    channel: Array  # (member, element, antenna)
    response: Array
    factor: Array  # (element, element)
    inverse: Array  # (element, element): R⁻¹
    solved: Array  # (element, antenna)
    quality: Array  # (member, antenna, antenna): gain²·Hᴴ·R⁻¹·H
    direction: Array  # (member, antenna): near the top eigenvector of quality
    image: Array  # (antenna)
    count: Array  # (member): streams so far
    saturation: Array  # (member): Σ SINR/(1 + SINR), what those streams lose for each e-fold of power
    signal: Array  # (element): the new stream as it arrives
    exposure: Array  # (member, stream so far, antenna): gain·Hᴴ·combiner, by which the member would harm it
    leak: Array  # (stream so far): of the new stream into that one's combiner, times its own error
    # For each stream so far: R⁻¹·signal, its mean squared error, its member, its weight,
    # and the power that it has in R and the power that it is left with by later streams of its user.
    combiner: Array
    error: Array
    owner: Array
    weight: Array
    first_power: Array
    power: Array


@subroutine
def _top_direction(direction: Array, quality: Array, image: Array) -> Real:
    """Power iteration from the strongest column, which is exact for rank one. Returns the eigenvalue."""
    antennas, largest = direction.shape[0], splat(-1.0)
    for j in range(antennas):
        stronger = quality[j, j].real > largest
        largest = where(stronger, quality[j, j].real, largest)
        for i in range(antennas):
            direction[i] = where(stronger, quality[i, j], direction[i])
    scale, eigenvalue = 1.0 / maximum(largest, 1e-140), splat(0.0)
    for _ in range(2):
        length = image_length = splat(TINY)
        for i in range(antennas):
            total = splat(0j)
            for j in range(antennas):
                total = madd(total, quality[i, j], direction[j])
            image[i] = total * scale * scale
            length = madd_real(length, direction[i] * scale, direction[i] * scale)
            image_length = madd_real(image_length, image[i], image[i])
        eigenvalue = largest * sqrt(image_length / length)
        norm = largest / sqrt(image_length)
        for i in range(antennas):
            direction[i] = image[i] * norm
    for i in range(antennas):
        direction[i] *= scale
    return eigenvalue


@subroutine
def _narrowness(quality: Array) -> Real:
    trace = splat(0.0)
    for t in range(quality.shape[0]):
        trace += quality[t, t].real
    return real_inner(quality, quality) / (trace * trace)


@subroutine
def _harm(work: _Work, member: int, step: int, scale: Real) -> Real:
    """What the streams so far lose to the member's next one; ``scale`` is its power times its error."""
    harm = splat(0.0)
    for earlier in range(step):
        leak = splat(0j)
        for t in range(work.image.shape[0]):
            leak = madd(leak, conj(work.direction[member, t]), work.exposure[member, earlier, t])
        growth = madd_real(splat(0.0), leak, leak) * scale / work.error[earlier]
        harm = madd(harm, work.weight[earlier], log1p(growth))
    return harm


@subroutine
def _choose(work: _Work, layout: Layout, step: int, first: int, last: int, streams: int, wary: bool) -> Real:
    """The member whose next stream promises most, or -1."""
    chosen, best = splat(-1.0), splat(-np.inf)
    for member in range(first, last):
        eigenvalue = _top_direction(work.direction[member], work.quality[member], work.image)
        count = work.count[member]
        sharing_loss = work.saturation[member] / (count + 0.45)  # 1/(n + 0.45) is ln((n + 1)/n) within 1 %
        promise = layout.weight[member] * (log1p(eigenvalue / (count + 1.0)) - sharing_loss)
        promise -= _harm(work, member, step if wary else 0, 1.0 / (count + 1.0 + eigenvalue))
        better = (promise > best) & (count < streams) & (layout.weight[member] * eigenvalue > 0.0)
        chosen, best = where(better, member, chosen), where(better, promise, best)
    return chosen


@subroutine
def _switch_on(work: _Work, layout: Layout, step: int, lane: int, member: int) -> None:
    """Set up stream ``step`` in one lane."""
    work.owner[step, lane] = member
    work.weight[step, lane] = amplitude = 0.0
    work.first_power[step, lane] = work.power[step, lane] = 1.0
    if member >= 0:
        work.count[member, lane] += 1.0
        work.weight[step, lane] = layout.weight[member]
        work.first_power[step, lane] = work.power[step, lane] = 1.0 / work.count[member, lane]
        amplitude = work.response[layout.band[member], lane] * np.sqrt(work.power[step, lane])
    for n in range(work.signal.shape[0]):
        total = 0j
        for t in range(work.image.shape[0] if member >= 0 else 0):
            total += work.channel[member, n, t, lane] * work.direction[member, t, lane]
        work.signal[n, lane] = total * amplitude


@subroutine
def _absorb(work: _Work, layout: Layout, step: int, first: int, last: int, wary: bool) -> Real:
    """Add the new stream to R and to all that follows from it. Returns the estimated Σ weight·rate."""
    elements, antennas = work.solved.shape
    combiner, sinr = work.combiner[step], splat(0.0)
    for i in range(elements):
        total = splat(0j)
        for j in range(elements):
            total = madd(total, work.inverse[i, j], work.signal[j])
        combiner[i] = total
        sinr = madd_real(sinr, work.signal[i], total)
    error = 1.0 / (1.0 + sinr)
    for i in range(elements):
        scaled = -combiner[i] * error
        for j in range(elements):
            work.inverse[i, j] = madd(work.inverse[i, j], scaled, conj(combiner[j]))
    value = work.weight[step] * log1p(sinr)
    for earlier in range(step):
        leak = splat(0j)
        for n in range(elements):
            leak = madd(leak, conj(work.signal[n]), work.combiner[earlier, n])
        work.leak[earlier] = leak * error
        for n in range(elements):
            work.combiner[earlier, n] = madd(work.combiner[earlier, n], combiner[n], -leak * error)
        work.error[earlier] = madd_real(work.error[earlier], leak, leak * error)
        work.power[earlier] = where(
            work.owner[earlier] == work.owner[step], work.power[step], work.power[earlier]
        )
        left = (
            (1.0 - work.error[earlier])
            * work.power[earlier]
            / (work.error[earlier] * work.first_power[earlier])
        )
        value = madd(value, work.weight[earlier], log1p(left))
    for member in range(first, last):
        gain = work.response[layout.band[member]]
        for t in range(antennas):
            total = splat(0j)
            for n in range(elements):
                total = madd(total, conj(work.channel[member, n, t]), combiner[n])
            work.image[t] = total * gain
        for i in range(antennas):
            scaled = -work.image[i] * error
            for j in range(antennas):
                work.quality[member, i, j] = madd(work.quality[member, i, j], scaled, conj(work.image[j]))
        for t in range(antennas if wary else 0):
            work.exposure[member, step, t] = work.image[t] * error
            for earlier in range(step):
                exposure = work.exposure[member, earlier, t]
                work.exposure[member, earlier, t] = madd(exposure, work.image[t], -work.leak[earlier])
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
    response: Floats,
    streams: int,
    wary: bool,
    order: StreamOrder,
) -> None:
    for start in range(0, len(trials), LANES):
        filled, narrowness = min(LANES, len(trials) - start), splat(0.0)
        for lane in range(LANES):
            load_channels(work.channel, lane, channels[trials[start + min(lane, filled - 1)]], layout)
        for row in range(len(response)):
            work.response[row] = response[row]
        for part in range(len(layout.share)):
            first, last = layout.slice_start[part], layout.slice_start[part + 1]
            factor_noise(work.factor, layout.noise_terms, work.response, layout.share[part])
            invert(work.inverse, work.factor)
            for member in range(first, last):
                multiply(work.solved, work.inverse, work.channel[member])
                multiply_hermitian(work.quality[member], adjoint(work.channel[member]), work.solved)
                copy_scaled(
                    work.quality[member], work.quality[member], splat(response[layout.band[member]] ** 2)
                )
                work.count[member] = work.saturation[member] = 0.0
                narrowness = maximum(_narrowness(work.quality[member]), narrowness)
            best_value = best_length = longest = splat(0.0)
            going = best_value == 0.0
            for step in range(order.member.shape[2]):
                chosen = where(going, _choose(work, layout, step, first, last, streams, wary), -1.0)
                going = chosen >= 0.0
                for lane in range(LANES):
                    member = int(in_lane(chosen, lane))
                    _switch_on(work, layout, step, lane, member)
                    if member >= 0 and lane < filled:
                        order.member[trials[start + lane], part, step] = member
                        for t in range(work.image.shape[0]):
                            order.direction[trials[start + lane], part, step, t] = work.direction[
                                member, t, lane
                            ]
                value = _absorb(work, layout, step, first, last, wary)
                better = going & (value > best_value)
                best_value, best_length = (
                    where(better, value, best_value),
                    where(better, step + 1, best_length),
                )
                near = going & (value > (1.0 - _NEAR_BEST) * best_value)
                going, longest = near | (going & (best_length == step)), where(near, step + 1, longest)
                if not any_lane(going):
                    break
            for lane in range(filled):
                order.best[trials[start + lane], part] = int(in_lane(best_length, lane))
                order.longest[trials[start + lane], part] = int(in_lane(longest, lane))
                order.value[trials[start + lane]] += in_lane(best_value, lane)
                order.narrowness[trials[start + lane]] = in_lane(narrowness, lane)


def order_streams(batch: Batch, response: Floats, wary_of: Integers | None = None) -> StreamOrder:
    """Each trial's order at one response of the front end, or the wary one of the trials ``wary_of``."""
    wary = wary_of is not None
    trials, _, elements, antennas = batch.channels.shape
    members, slices = len(batch.layout.user), len(batch.layout.share)
    crowd, streams = int(np.diff(batch.layout.slice_start).max()), min(batch.streams, antennas, elements)
    steps = min(crowd * streams, (min(crowd, elements) if wary else crowd) + elements)
    work = _Work(
        channel=complexes(members, elements, antennas),
        response=reals(len(response)),
        factor=complexes(elements, elements),
        inverse=complexes(elements, elements),
        solved=complexes(elements, antennas),
        quality=complexes(members, antennas, antennas),
        direction=complexes(members, antennas),
        image=complexes(antennas),
        count=reals(members),
        saturation=reals(members),
        signal=complexes(elements),
        exposure=complexes(members, steps if wary else 0, antennas),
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
        np.zeros((trials, slices), np.int64),
        np.zeros((trials, slices), np.int64),
        np.zeros(trials),
        np.zeros(trials),
    )
    wanted = np.arange(trials) if wary_of is None else wary_of
    for rows in blocks(batch, len(wanted)):
        _order_all(work, batch.layout, batch.channels, wanted[rows], np.array(response), streams, wary, order)
    return order


@kernel
def take_prefix(
    order: StreamOrder,
    layout: Layout,
    trials: Integers,
    lengths: Integers,
    precoder: Complexes,
    count: Integers,
) -> None:
    """Equal-power precoders (row, user, antenna, stream) for prefixes of ``lengths`` (trial, slice)."""
    for row, trial in enumerate(trials):
        for part in range(len(layout.share)):
            for step in range(lengths[trial, part]):
                user = layout.user[order.member[trial, part, step]]
                for t in range(precoder.shape[2]):
                    precoder[row, user, t, count[row, user]] = order.direction[trial, part, step, t]
                count[row, user] += 1
        for user in layout.user:
            for s in range(count[row, user] if count[row, user] > 1 else 0):
                for t in range(precoder.shape[2]):
                    precoder[row, user, t, s] *= 1 / np.sqrt(count[row, user])
