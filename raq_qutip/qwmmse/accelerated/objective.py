"""The weighted rate of the active streams, with its gradient by precoders and ln(LO fields).

Each stream carries a copy of its user's channel; a user's streams are neighbours. The
variables are the bands' ln E, then a vector x for each stream. A user's precoder is V = 2X/(1 + ‖X‖²), which
covers exactly the power limit's ball, so that backing off and falling silent need no constraint.
"""

from typing import NamedTuple

from raq_qutip._numerics.jit import inlined, subroutine
from raq_qutip._numerics.simd import Real, log1p, madd, madd_real, make_complex, splat, where
from raq_qutip._numerics.simd_algebra import (
    apply,
    cholesky,
    copy_scaled,
    invert,
    multiply,
    multiply_hermitian,
    multiply_vector,
    solve_lower,
    solve_upper,
)
from raq_qutip._numerics.simd_arrays import Array, adjoint, column, columns, complexes, lane_tuple, reals
from raq_qutip.qwmmse.accelerated.users import decouple, recouple, sum_by_user
from raq_qutip.qwmmse.problem import Batch, Layout
from raq_qutip.qwmmse.reception import add_noise, trace_product


@lane_tuple
class Streams(NamedTuple):
    # By (slice, stream):
    channel: Array  # (..., element, antenna)
    precoder: Array  # (..., antenna)
    band: Array
    weight: Array
    continues: Array  # 1 where the stream before is the same user's
    curvature: Array  # the user's Σ weight·(1 - MSE), about the rate's curvature in its precoder
    # By stream, for the slice at hand:
    gain: Array
    shrink: Array  # 2/(1 + ‖X‖²)
    radial: Array
    signal: Array  # (element, stream)
    combiner: Array
    by_signal: Array  # half the gradient by the signal
    f_signal: Array
    coupling: Array  # (stream, streams back)
    # The rest:
    by_precoder: Array  # (antenna): for the stream at hand
    covariance: Array
    f_matrix: Array  # F of eq. (28): the rate falls by tr(F·dC)
    inverse: Array
    noise_terms: Array  # (slice, term, element, element) where each search has its own, or else empty
    response: Array  # (band + 1)
    jacobian: Array  # (band + 1, band): the response's derivatives by ln E
    by_response: Array  # (band + 1): the gradient by the response


def make_streams(batch: Batch, streams: int, own_terms: int = 0) -> Streams:
    slices, bands = len(batch.layout.share), len(batch.front_end.gain)
    elements, antennas = batch.channels.shape[2:]
    arrays = (
        complexes(slices, streams, elements, antennas),
        complexes(slices, streams, antennas),
        *(reals(slices, streams + 1) for _ in range(4)),
        *(reals(streams) for _ in range(3)),
        *(complexes(elements, streams) for _ in range(4)),
        complexes(streams, antennas),
        complexes(antennas),
        *(complexes(elements, elements) for _ in range(3)),
        complexes(slices, own_terms, elements, elements),
        reals(bands + 1),
        reals(bands + 1, bands),
        reals(bands + 1),
    )
    return Streams._make(arrays)


@inlined
def first_variable(state: Streams, part: int, stream: int) -> int:
    """Where a stream's x begins. Later streams come later, so that few streams make a short vector."""
    slices, _, antennas = state.precoder.shape
    return int(state.jacobian.shape[1] + 2 * antennas * (stream * slices + part))


@inlined
def _transmit(state: Streams, x: Array, part: int, width: int) -> None:
    _, _, elements, antennas = state.channel.shape
    for stream in range(width):
        start, total = first_variable(state, part, stream), splat(0.0)
        for i in range(start, start + 2 * antennas):
            total = madd(total, x[i], x[i])
        state.shrink[stream] = total
    sum_by_user(state.shrink, state.continues[part], width)
    for stream in range(width):
        start, precoder, gain = first_variable(state, part, stream), state.precoder[part, stream], splat(0.0)
        for band in range(state.jacobian.shape[1]):
            gain = where(state.band[part, stream] == band, state.response[band], gain)
        state.gain[stream], state.shrink[stream] = gain, 2.0 / (1.0 + state.shrink[stream])
        for t in range(antennas):
            precoder[t] = make_complex(x[start + 2 * t], x[start + 2 * t + 1]) * state.shrink[stream]
        for n in range(0, elements, 2):
            p = min(n + 1, elements - 1)
            upper, lower = apply(state.channel[part, stream], precoder, n, p)
            state.signal[n, stream] = state.combiner[n, stream] = upper * gain
            state.signal[p, stream] = state.combiner[p, stream] = lower * gain


@inlined
def _add_noise(state: Streams, layout: Layout, part: int) -> None:
    if state.noise_terms.shape[1]:
        add_noise(state.covariance, state.noise_terms[part], state.response, layout.share[part])
    else:
        add_noise(state.covariance, layout.noise_terms, state.response, layout.share[part])


@inlined
def _noise_gradient(state: Streams, layout: Layout, part: int) -> None:
    """The rate falls by β·tr(F·term) for each unit of a term's coefficient, σe² or c²."""
    own, bands = state.noise_terms.shape[1], state.jacobian.shape[1]
    for term in range(own if own else len(layout.noise_terms) if len(layout.noise_terms) > 1 else 0):
        if own:
            loss = layout.share[part] * trace_product(state.f_matrix, state.noise_terms[part, term])
        else:
            loss = layout.share[part] * trace_product(state.f_matrix, layout.noise_terms[term])
        state.by_response[term - 1 if term else bands] -= (
            2.0 * state.response[term - 1] * loss if term else loss
        )


@inlined
def _decode_linearly(state: Streams, part: int, width: int) -> Real:
    """-Σ α·ln det E over the users.

    With U = R⁻¹·G and E = I - Gᴴ·U, eqs. (23) and (24), half the gradient by G is α·U·E⁻¹ - F·G.
    """
    combiner, by_signal = columns(state.combiner, 0, width), columns(state.by_signal, 0, width)
    continues, value = state.continues[part], splat(0.0)
    solve_lower(state.covariance, combiner)
    decouple(combiner, continues, state.coupling, state.curvature[part], state.radial)
    solve_upper(state.covariance, combiner)
    for stream in range(width):
        weight, explained = state.weight[part, stream], state.curvature[part, stream]
        value -= weight * log1p(-explained)
        state.curvature[part, stream], factor = weight * explained, weight * state.radial[stream]
        for n in range(combiner.shape[0]):
            by_signal[n, stream] = combiner[n, stream] * factor
    multiply_hermitian(state.f_matrix, by_signal, adjoint(combiner))
    recouple(by_signal, continues, state.coupling)
    multiply(columns(state.f_signal, 0, width), state.f_matrix, state.signal)
    for n in range(combiner.shape[0]):
        for stream in range(width):
            by_signal[n, stream] -= state.f_signal[n, stream]
    return value


@subroutine
def _decode_successively(state: Streams, layout: Layout, part: int, width: int) -> Real:
    """weight·(ln det R - ln det C), for users of equal weight."""
    by_signal, weight, value = columns(state.by_signal, 0, width), state.weight[part, 0], splat(0.0)
    elements, noise = by_signal.shape[0], state.f_signal
    invert(state.inverse, state.covariance)
    multiply(by_signal, state.inverse, state.signal)
    copy_scaled(by_signal, by_signal, weight)
    for n in range(elements):
        noise[n, 0] = state.covariance[n, n]
        for j in range(n + 1):
            state.covariance[n, j] = 0.0
    _add_noise(state, layout, part)
    cholesky(state.covariance)
    invert(state.f_matrix, state.covariance)
    for n in range(elements):
        value += 2.0 * weight * log1p(state.covariance[n, n].real / noise[n, 0].real - 1.0)
        for j in range(elements):
            state.f_matrix[n, j] = (state.f_matrix[n, j] - state.inverse[n, j]) * weight
    for stream in range(width):
        explained = splat(0.0)
        for n in range(elements):
            explained = madd_real(explained, state.signal[n, stream], by_signal[n, stream])
        state.curvature[part, stream] = explained
    return value


@inlined
def _chain_rule(state: Streams, gradient: Array, part: int, width: int) -> None:
    """From the gradient by the signals to those by x and by the gains."""
    antennas = state.channel.shape[3]
    for stream in range(width):
        start, along = first_variable(state, part, stream), splat(0.0)
        scale = 2.0 * state.gain[stream] * state.shrink[stream]
        multiply_vector(
            state.by_precoder, adjoint(state.channel[part, stream]), column(state.by_signal, stream)
        )
        for t in range(antennas):
            total = state.by_precoder[t]
            along = madd_real(along, total, state.precoder[part, stream, t])
            gradient[start + 2 * t], gradient[start + 2 * t + 1] = total.real * scale, total.imag * scale
        state.radial[stream] = 2.0 * along * state.gain[stream]
        for band in range(state.jacobian.shape[1]):
            state.by_response[band] += where(state.band[part, stream] == band, 2.0 * along, 0.0)
    sum_by_user(state.radial, state.continues[part], width)
    sum_by_user(state.curvature[part], state.continues[part], width)
    for stream in range(width):
        start = first_variable(state, part, stream)
        for t in range(antennas):
            inward = state.precoder[part, stream, t] * state.radial[stream]
            gradient[start + 2 * t] -= inward.real
            gradient[start + 2 * t + 1] -= inward.imag


@subroutine
def weighted_rate(
    state: Streams, layout: Layout, width: int, x: Array, gradient: Array, successive: bool
) -> Real:
    """The value in nats at ``x``, whose LO fields the response and Jacobian in ``state`` must match."""
    bands, value = state.jacobian.shape[1], splat(0.0)
    for row in range(bands + 1):
        state.by_response[row] = 0.0
    for part in range(len(layout.share)):
        _transmit(state, x, part, width)
        signal = columns(state.signal, 0, width)
        multiply_hermitian(state.covariance, signal, adjoint(signal))
        _add_noise(state, layout, part)
        cholesky(state.covariance)
        if successive:
            value += _decode_successively(state, layout, part, width)
        else:
            value += _decode_linearly(state, part, width)
        _chain_rule(state, gradient, part, width)
        _noise_gradient(state, layout, part)
    for band in range(bands):
        total = splat(0.0)
        for row in range(bands + 1):
            total = madd(total, state.by_response[row], state.jacobian[row, band])
        gradient[band] = total
    return value
