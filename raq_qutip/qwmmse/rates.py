"""The rates of given precoders, by the log-det formula of eq. (19). Every reported rate comes from here."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.jit import kernel
from raq_qutip._numerics.simd import LANES
from raq_qutip.errors import InputError, warn
from raq_qutip.qwmmse.combiners import by_user, decoded_rates, side_by_side, user_combiners
from raq_qutip.qwmmse.front_end import NO_NOISE_MESSAGE, FrontEnd
from raq_qutip.qwmmse.interrupts import blocks, in_blocks
from raq_qutip.qwmmse.problem import Batch, Layout
from raq_qutip.qwmmse.reception import Reception, load_lane, make_reception, receive
from raq_qutip.qwmmse.subspace import is_large, project, with_channels, with_gains

# A stream's error is 1 minus a number near 1, so it is wrong by about SNR·2⁻⁵³ of itself.
DOUBTFUL_SNR = 1e12
IMPOSSIBLE_SNR = 1e15


@kernel
def _receive_all(
    state: Reception,
    layout: Layout,
    channels: Complexes,
    precoder: Complexes,
    response: Floats,
    rate: Floats,
    combiner: Complexes,
) -> None:
    streams, elements = state.scratch.shape
    for first in range(0, len(channels), LANES):
        filled = min(LANES, len(channels) - first)
        for trial in range(first, first + filled):
            load_lane(state, trial - first, channels[trial], precoder[trial], response[trial], layout)
        receive(state, layout)
        for lane in range(filled):
            for member, user in enumerate(layout.user):
                rate[first + lane, user] = state.rate[member, lane]
                for n in range(elements if len(combiner) else 0):
                    for s in range(streams):
                        combiner[first + lane, user, n, s] = state.combiner[n, member * streams + s, lane]


@kernel
def _strongest_slice(layout: Layout, channels: Complexes, response: Floats) -> Floats:
    """For each trial, a bound on the signal power in any slice, over that slice's part of the bandwidth."""
    strongest = np.zeros(len(channels))
    for trial in range(len(channels)):
        for part in range(len(layout.share)):
            total = 0.0
            for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
                strength = 0.0
                for entry in channels[trial, layout.user[member]].flat:
                    strength += entry.real * entry.real + entry.imag * entry.imag
                scale = layout.amplitude[member] * response[trial, layout.band[member]]
                total += strength * scale * scale
            strongest[trial] = max(strongest[trial], total / layout.share[part])
    return strongest


def require_noise(front_end: FrontEnd, response: Floats) -> Floats:
    """A lower bound on the eigenvalues of the noise covariance, which must be positive."""
    least_noise = front_end.noise.coefficients(response) @ front_end.noise.least_eigenvalues
    if not least_noise.all():
        raise InputError(NO_NOISE_MESSAGE)
    return least_noise


def check_precision(batch: Batch, response: Floats) -> None:
    """Warn of, or refuse, a signal-to-noise ratio that double precision cannot hold."""
    least_noise = require_noise(batch.front_end, response)
    snr = np.max(_strongest_slice(batch.layout, batch.channels, response) / least_noise)
    advice = "Lower the transmit power (uplink.power), or check that the channels include path loss."
    if not snr < IMPOSSIBLE_SNR:
        raise InputError(
            f"The signal-to-noise ratio reaches {10 * np.log10(snr):.0f} dB, and double precision cannot "
            f"give rates above {10 * np.log10(IMPOSSIBLE_SNR):.0f} dB. {advice}"
        )
    if snr > DOUBTFUL_SNR:
        warn(
            f"The signal-to-noise ratio exceeds {10 * np.log10(DOUBTFUL_SNR):.0f} dB, where rounding "
            f"starts to spoil the rates and their optimisation. {advice}"
        )


def lmmse_rates(
    batch: Batch, precoder: Complexes, response: Floats, *, keep_combiner: bool
) -> tuple[Floats, Complexes | None]:
    """Rates (trial, user) in bit/s/Hz and the combiners, for precoders in units of √(power limit)."""
    check_precision(batch, response)
    if not is_large(batch):
        return _lmmse_rates(batch, precoder, response, keep_combiner)
    small, basis = in_subspace(batch, response, keep_combiner)
    rate, combiner = _lmmse_rates(small, precoder, np.ones_like(response), keep_combiner)
    if combiner is None:
        return rate, None
    layout, lifted = batch.layout, np.zeros((*batch.channels.shape[:3], precoder.shape[-1]), complex)
    for part, users in enumerate(np.split(layout.user, layout.slice_start[1:-1])):
        lifted[:, users] = basis[:, None, :, part] @ combiner[:, users]
    return rate, lifted


def in_subspace(batch: Batch, response: Floats, with_basis: bool = False) -> tuple[Batch, Complexes]:
    """The white batch of a large array at the responses (trial, band + 1), and its `Projection.basis`."""
    response = batch.front_end.response if batch.front_end.tuning is None else response
    channels, basis = project(batch, np.arange(len(batch.channels)), response, with_basis=with_basis)
    return with_channels(batch, with_gains(channels, response)), basis


def _lmmse_rates(
    batch: Batch, precoder: Complexes, response: Floats, keep_combiner: bool
) -> tuple[Floats, Complexes | None]:
    trials, users, elements, _ = batch.channels.shape
    streams = precoder.shape[-1]
    while streams > 1 and not precoder[..., streams - 1].any():
        streams -= 1
    rate = np.zeros((trials, users))
    combiner = np.zeros((trials if keep_combiner else 0, users, elements, precoder.shape[-1]), complex)
    state, layout, channels = make_reception(batch, streams), batch.layout, batch.channels
    for rows in blocks(batch, trials):
        _receive_all(
            state, layout, channels[rows], precoder[rows], response[rows], rate[rows], combiner[rows]
        )
    if not np.isfinite(rate).all():
        raise InputError("The rates are not finite: the gains, noise and channels exceed double precision.")
    return rate / np.log(2), combiner if keep_combiner else None


def slice_arrivals(batch: Batch, precoder: Complexes) -> Iterator[tuple[slice, float, Complexes]]:
    """For each slice: its members, its share, and their H·V (trial, member, element, stream) in √W."""
    layout = batch.layout
    for part, share in enumerate(layout.share):
        members = slice(layout.slice_start[part], layout.slice_start[part + 1])
        users = layout.user[members]
        arrivals = batch.channels[:, users] @ precoder[:, users]
        yield members, share, arrivals * layout.amplitude[members, None, None]


def combiner_rates(
    batch: Batch,
    precoder: Complexes,
    response: Floats,
    combiner: Complexes | None = None,
    estimate: Complexes | None = None,
    kind: str = "lmmse",
) -> tuple[Floats, Complexes]:
    """Rates (trial, user) in bit/s/Hz when each user is decoded from its own combiner, and the combiners.

    Unless given, they are of that ``kind``, for the ``estimate`` of the channels or else the true ones.
    Behind "zf" and "mrc", each stream is decoded alone.
    """
    check_precision(batch, response)
    trials, users = batch.channels.shape[:2]
    if combiner is None:
        known = batch if estimate is None else replace(batch, channels=estimate)
        combiner = in_blocks(partial(_combiners, kind), known, precoder, response)
    rate = np.zeros((trials, users))
    for rows in blocks(batch, trials):
        part = replace(batch, channels=batch.channels[rows])
        noise = batch.front_end.noise.covariance(response[rows])
        for own, share, signals in _slice_signals(part, precoder[rows], response[rows]):
            outputs, jointly = side_by_side(combiner[rows, own]), kind == "lmmse"
            rate[rows, own] = decoded_rates(outputs, signals, share * noise, len(own), jointly=jointly)
    return rate, combiner


def _slice_signals(
    batch: Batch, precoder: Complexes, response: Floats
) -> Iterator[tuple[Integers, float, Complexes]]:
    """For each slice: its users, its share, and G (trial, element, stream)."""
    for members, share, arrivals in slice_arrivals(batch, precoder):
        gain = response[:, batch.layout.band[members], None, None]
        yield batch.layout.user[members], share, side_by_side(gain * arrivals)


def _combiners(kind: str, batch: Batch, precoder: Complexes, response: Floats) -> Complexes:
    front_end, basis = batch.front_end, None
    found = np.zeros((*batch.channels.shape[:3], precoder.shape[-1]), complex)
    noise: Complexes
    if kind == "lmmse" and is_large(batch):
        at = front_end.response if front_end.tuning is None else response
        channels, basis = project(batch, np.arange(len(found)), at, with_basis=True)
        batch, noise = replace(batch, channels=channels), np.eye(channels.shape[2], dtype=complex)
    else:
        noise = front_end.noise.covariance(response)
    for part, (own, share, signals) in enumerate(_slice_signals(batch, precoder, response)):
        combiner = user_combiners(kind, signals, noise * share, len(own))
        found[:, own] = by_user(combiner if basis is None else basis[:, :, part] @ combiner, len(own))
    return found


def log_det_rate(signal: Complexes, disturbance: Complexes) -> Floats:
    """log2 det(I + R⁻¹·G·Gᴴ), for signals G (..., element, stream) against covariances R."""
    whitened = np.linalg.solve(np.linalg.cholesky(disturbance), signal)
    return np.log1p(np.linalg.svd(whitened, compute_uv=False) ** 2).sum(axis=-1) / np.log(2)
