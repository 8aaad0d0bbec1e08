"""The weighted rate of the active streams, with its gradient by precoders and ln(LO fields).

Each stream has a slot, which carries a copy of its user's channel; a user's slots are neighbours. The
variables are the bands' ln E, then a vector x for each slot. A user's precoder is V = 2X/(1 + ‖X‖²), which
covers exactly the power limit's ball, so that backing off and falling silent need no constraint.
"""

from typing import NamedTuple

from raq_qutip._numerics.jit import subroutine
from raq_qutip._numerics.simd import Real, conj, log1p, madd, madd_real, make_complex, splat, where
from raq_qutip._numerics.simd_algebra import (
    cholesky,
    copy_scaled,
    invert,
    multiply,
    multiply_hermitian,
    solve_lower,
    solve_upper,
)
from raq_qutip._numerics.simd_arrays import Array, adjoint, columns, complexes, reals
from raq_qutip.qwmmse.problem import Batch, Layout
from raq_qutip.qwmmse.reception import add_noise, factor_noise, noise_price


class Streams(NamedTuple):
    # By (slice, slot):
    channel: Array  # (..., element, antenna)
    precoder: Array  # (..., antenna)
    band: Array
    weight: Array
    continues: Array  # 1 where the slot before is the same user's
    stiffness: Array  # the user's Σ weight·(1 - MSE), about the rate's curvature in its precoder
    # By slot, for the slice at hand:
    gain: Array
    shrink: Array  # 2/(1 + ‖X‖²)
    radial: Array
    signal: Array  # (element, slot)
    combiner: Array
    pull: Array  # half the gradient by the signal
    priced: Array
    # The rest:
    covariance: Array
    price: Array  # F: the rate falls by tr(F·dC)
    inverse: Array
    response: Array  # (band + 1)
    jacobian: Array  # (band + 1, band): the response's derivatives by ln E
    by_response: Array  # (band + 1): the gradient by the response


def make_streams(batch: Batch, slots: int) -> Streams:
    slices, bands = len(batch.layout.share), len(batch.front_end.gain)
    elements, antennas = batch.channels.shape[2:]
    arrays = (
        complexes(slices, slots, elements, antennas),
        complexes(slices, slots, antennas),
        *(reals(slices, slots + 1) for _ in range(4)),
        *(reals(slots) for _ in range(3)),
        *(complexes(elements, slots) for _ in range(4)),
        *(complexes(elements, elements) for _ in range(3)),
        reals(bands + 1),
        reals(bands + 1, bands),
        reals(bands + 1),
    )
    return Streams._make(arrays)


@subroutine
def first_variable(streams: Streams, part: int, slot: int) -> int:
    """Where a slot's x begins. Later slots come later, so that few streams make a short vector."""
    slices, _, antennas = streams.precoder.shape
    return int(streams.jacobian.shape[1] + 2 * antennas * (slot * slices + part))


@subroutine
def _sum_by_user(values: Array, continues: Array, width: int) -> None:
    for slot in range(1, width):
        values[slot] = madd(values[slot], continues[slot], values[slot - 1])
    for slot in range(width - 2, -1, -1):
        values[slot] = where(continues[slot + 1] > 0.0, values[slot + 1], values[slot])


@subroutine
def _transmit(streams: Streams, x: Array, part: int, width: int) -> None:
    _, _, elements, antennas = streams.channel.shape
    for slot in range(width):
        start, total = first_variable(streams, part, slot), splat(0.0)
        for i in range(start, start + 2 * antennas):
            total = madd(total, x[i], x[i])
        streams.shrink[slot] = total
    _sum_by_user(streams.shrink, streams.continues[part], width)
    for slot in range(width):
        start, precoder, gain = first_variable(streams, part, slot), streams.precoder[part, slot], splat(0.0)
        for band in range(streams.jacobian.shape[1]):
            gain = where(streams.band[part, slot] == band, streams.response[band], gain)
        streams.gain[slot], streams.shrink[slot] = gain, 2.0 / (1.0 + streams.shrink[slot])
        for t in range(antennas):
            precoder[t] = make_complex(x[start + 2 * t], x[start + 2 * t + 1]) * streams.shrink[slot]
        for n in range(elements):
            arrival = splat(0j)
            for t in range(antennas):
                arrival = madd(arrival, streams.channel[part, slot, n, t], precoder[t])
            streams.signal[n, slot] = streams.combiner[n, slot] = arrival * gain


@subroutine
def _decode_linearly(streams: Streams, part: int, width: int) -> Real:
    """Σ weight·ln(1/MSE) of single streams. Its maximum is that of the users' log-det rates."""
    combiner, pull, value = columns(streams.combiner, 0, width), columns(streams.pull, 0, width), splat(0.0)
    solve_lower(streams.covariance, combiner)
    for slot in range(width):
        explained = splat(0.0)
        for n in range(combiner.shape[0]):
            explained = madd_real(explained, combiner[n, slot], combiner[n, slot])
        value -= streams.weight[part, slot] * log1p(-explained)
        streams.stiffness[part, slot] = streams.weight[part, slot] * explained
        streams.radial[slot] = streams.weight[part, slot] / (1.0 - explained)
    solve_upper(streams.covariance, combiner)
    for n in range(combiner.shape[0]):
        for slot in range(width):
            pull[n, slot] = combiner[n, slot] * streams.radial[slot]
    multiply_hermitian(streams.price, pull, adjoint(combiner))
    multiply(columns(streams.priced, 0, width), streams.price, streams.signal)
    for n in range(combiner.shape[0]):
        for slot in range(width):
            pull[n, slot] -= streams.priced[n, slot]
    return value


@subroutine
def _decode_successively(streams: Streams, layout: Layout, part: int, width: int) -> Real:
    """weight·(ln det R - ln det C), for users of equal weight."""
    pull, weight, value = columns(streams.pull, 0, width), streams.weight[part, 0], splat(0.0)
    elements, noise = pull.shape[0], streams.priced
    invert(streams.inverse, streams.covariance)
    multiply(pull, streams.inverse, streams.signal)
    copy_scaled(pull, pull, weight)
    for n in range(elements):
        noise[n, 0] = streams.covariance[n, n]
    factor_noise(streams.covariance, layout.noise_terms, streams.response, layout.share[part])
    invert(streams.price, streams.covariance)
    for n in range(elements):
        value += 2.0 * weight * log1p(streams.covariance[n, n].real / noise[n, 0].real - 1.0)
        for j in range(elements):
            streams.price[n, j] = (streams.price[n, j] - streams.inverse[n, j]) * weight
    for slot in range(width):
        explained = splat(0.0)
        for n in range(elements):
            explained = madd_real(explained, streams.signal[n, slot], pull[n, slot])
        streams.stiffness[part, slot] = explained
    return value


@subroutine
def _pull_back(streams: Streams, gradient: Array, part: int, width: int) -> None:
    """From the gradient by the signals to those by x and by the gains."""
    _, _, elements, antennas = streams.channel.shape
    for slot in range(width):
        start, along = first_variable(streams, part, slot), splat(0.0)
        scale = 2.0 * streams.gain[slot] * streams.shrink[slot]
        for t in range(antennas):
            total = splat(0j)
            for n in range(elements):
                total = madd(total, conj(streams.channel[part, slot, n, t]), streams.pull[n, slot])
            along = madd_real(along, total, streams.precoder[part, slot, t])
            gradient[start + 2 * t], gradient[start + 2 * t + 1] = total.real * scale, total.imag * scale
        streams.radial[slot] = 2.0 * along * streams.gain[slot]
        for band in range(streams.jacobian.shape[1]):
            streams.by_response[band] += where(streams.band[part, slot] == band, 2.0 * along, 0.0)
    _sum_by_user(streams.radial, streams.continues[part], width)
    _sum_by_user(streams.stiffness[part], streams.continues[part], width)
    for slot in range(width):
        start = first_variable(streams, part, slot)
        for t in range(antennas):
            inward = streams.precoder[part, slot, t] * streams.radial[slot]
            gradient[start + 2 * t] -= inward.real
            gradient[start + 2 * t + 1] -= inward.imag


@subroutine
def weighted_rate(
    streams: Streams, layout: Layout, width: int, x: Array, gradient: Array, successive: bool
) -> Real:
    """The value in nats at ``x``, whose LO fields the response and Jacobian in ``streams`` must match."""
    bands, value = streams.jacobian.shape[1], splat(0.0)
    for row in range(bands + 1):
        streams.by_response[row] = 0.0
    for part in range(len(layout.share)):
        _transmit(streams, x, part, width)
        signal = columns(streams.signal, 0, width)
        multiply_hermitian(streams.covariance, signal, adjoint(signal))
        add_noise(streams.covariance, layout.noise_terms, streams.response, layout.share[part])
        cholesky(streams.covariance)
        if successive:
            value += _decode_successively(streams, layout, part, width)
        else:
            value += _decode_linearly(streams, part, width)
        _pull_back(streams, gradient, part, width)
        for term in range(len(layout.noise_terms) if len(layout.noise_terms) > 1 else 0):
            loss = layout.share[part] * noise_price(streams.price, layout.noise_terms[term])
            streams.by_response[term - 1 if term else bands] -= (
                2.0 * streams.response[term - 1] * loss if term else loss
            )
    for band in range(bands):
        total = splat(0.0)
        for row in range(bands + 1):
            total = madd(total, streams.by_response[row], streams.jacobian[row, band])
        gradient[band] = total
    return value
