"""The delivered rate: what is left of the linear model's once the atoms' roll-off and distortion count.

Source a is one band's signal in one slice, with the covariance C_a = Σ H·V·Vᴴ·Hᴴ over its users, in W. In
sub-band j, cell n has the gain g + Σ_a gain_change_a·C_a[n, n] for each band, and the distortion has the
density

    D_j = Σ_t coefficient_jt·P_t1∘P_t2∘P_t3,   with P = (C_a ..., conj(C_a) ..., all ones).

A user in a slice with the share w is decoded against w·(noise_j + D_j) and the slice's other users. Its rate
is the mean over the slice's sub-bands of log2 det(I + R⁻¹·G·Gᴴ). A receiver's adapter gives the coefficients:

>>> import raq_qutip as raq
>>> adapter = raq.Receiver("dual-band").adapter
>>> plan = adapter.distortion(shares=[0.5, 0.5], bands=[[0], [1]])
>>> DistortionTable(**plan.table(free_bands=())).gain.shape  # free bands add many LO points
(1, 8, 2)
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.qwmmse.combiners import by_user, decoded_rates, side_by_side, user_combiners
from raq_qutip.qwmmse.eigenbeams import StreamTerms

_SHORTLIST = 12


class SubBandLink(NamedTuple):
    """What each trial's receiver meets in each sub-band. Densities are powers for the full bandwidth."""

    gain: Complexes  # (trial, sub-band, band, element)
    noise: Complexes  # (trial, sub-band, element, element)
    distortion: Complexes  # the same


@dataclass(frozen=True, eq=False)
class DistortionTable:
    """Coefficients at a set of LO points. The expansion holds while Σ_a C_a[n, n]/limit_a ≤ 1."""

    source_band: Integers  # (source,)
    source_slice: Integers
    sub_band_slice: Integers  # (sub-band,)
    width: Floats  # (sub-band,), as a part of the bandwidth
    products: Integers  # (product, 3)
    blackbody_covariance: Floats  # (band, element, element)
    lo: Floats  # (point, band)
    gain: Complexes  # (point, sub-band, band)
    gain_change: Complexes  # (point, sub-band, band, source)
    blackbody_gain: Floats  # (point, sub-band, band), the factor on each band's blackbody covariance
    electronic_noise: Floats  # (point,)
    coefficients: Floats  # (point, sub-band, product)
    limit: Floats  # (point, source), in W

    def covariances(self, arrivals: Complexes, slices: Integers) -> Complexes:
        """C_a (trial, source, element, element), from H·V (trial, band, user, element, stream)."""
        own = (slices[self.source_band] == self.source_slice[:, None])[..., None, None]
        signals = arrivals[:, self.source_band] * own
        return (signals @ signals.conj().mT).sum(axis=2)

    def load(self, points: Integers, covariances: Complexes) -> Floats:
        """Σ_a C_a[n, n]/limit_a in the most exposed cell, (trial,)."""
        power = np.diagonal(covariances, axis1=2, axis2=3).real
        return (power / self.limit[points, :, None]).sum(axis=1).max(axis=1)

    def noise(self, points: Integers, blackbody_gain: Floats | None = None) -> Complexes:
        factors = self.blackbody_gain[points] if blackbody_gain is None else blackbody_gain
        noise = (factors[..., None, None] * self.blackbody_covariance).sum(axis=2)
        return noise + self.electronic_noise[points, None, None, None] * np.eye(
            noise.shape[-1], dtype=complex
        )

    def link(self, points: Integers, covariances: Complexes) -> SubBandLink:
        """By the expansion, with each trial at its point of the table."""
        trials, _, elements, _ = covariances.shape
        power = np.diagonal(covariances, axis1=2, axis2=3).real
        gain = self.gain[points, ..., None] + self.gain_change[points] @ power[:, None]
        factors = np.concatenate([covariances, covariances.conj(), np.ones_like(covariances[:, :1])], axis=1)
        first, second, third = self.products.T
        products = (factors[:, first] * factors[:, second] * factors[:, third]).reshape(
            trials, len(first), -1
        )
        distortion = (self.coefficients[points] @ products).reshape(trials, -1, elements, elements)
        return SubBandLink(gain, self.noise(points), distortion)

    def signals(self, link: SubBandLink, arrivals: Complexes, slices: Integers, part: int) -> Complexes:
        """G (trial, sub-band, user, element, stream) in one slice, scaled to go with the densities."""
        (band, user), sub_bands = np.nonzero(slices == part), self.sub_band_slice == part
        gain = link.gain[:, sub_bands][:, :, band, :, None]
        return gain * arrivals[:, None, band, user] / np.sqrt(self.width[sub_bands].sum())

    def user_rates(self, link: SubBandLink, arrivals: Complexes, slices: Integers) -> Floats:
        """Rates (trial, band, user) in bit/s/Hz of the user's slice, for LMMSE receivers."""
        rates = np.zeros(arrivals.shape[:3])
        for part in range(slices.max() + 1):
            signals = self.signals(link, arrivals, slices, part)
            disturbance = (link.noise + link.distortion)[:, self.sub_band_slice == part]
            columns = side_by_side(signals)
            inverse = np.linalg.inv(np.linalg.cholesky(disturbance + columns @ columns.conj().mT))
            whitened = by_user(inverse @ columns, signals.shape[2])
            errors = np.eye(signals.shape[-1]) - whitened.conj().mT @ whitened
            rates[:, slices == part] = -np.linalg.slogdet(errors)[1].mean(axis=1) / np.log(2)
        return np.fmax(rates, 0)

    def mean_gain(self, points: Integers) -> Floats:
        """The geometric mean (trial, band) of the small-signal |gain| where each band is served."""
        weights = np.zeros(self.gain.shape[1:])
        for band, part in zip(self.source_band, self.source_slice, strict=True):
            weights[:, band] += self.width * (self.sub_band_slice == part)
        weights[:, ~weights.any(axis=0)] = self.width[:, None]
        return (np.abs(self.gain[points]) ** (weights / weights.sum(axis=0))).prod(axis=1)

    def signal_to_distortion(self, link: SubBandLink, covariances: Complexes) -> tuple[Floats, Floats]:
        """The power (trial,) of the signals and of the distortion, over all cells and sub-bands in use."""
        power = np.diagonal(covariances, axis1=2, axis2=3).real
        inside = self.sub_band_slice[:, None] == self.source_slice
        signal = np.abs(link.gain[:, :, self.source_band]) ** 2 * power[:, None]
        signal = (signal.sum(axis=3) * inside / inside.sum(axis=0)).sum(axis=(1, 2))
        return signal, (np.trace(link.distortion, axis1=2, axis2=3).real * self.width).sum(axis=1)


class Decoder(NamedTuple):
    """How users are told apart. Each array has the trial first."""

    kind: str = "lmmse"  # or "zf", "mrc": made anew in each sub-band
    known: Complexes | None = None  # the estimates that they are made from, if not the true channels
    combiner: Complexes | None = None  # given ones, for all sub-bands
    order: Integers | None = (
        None  # (trial, band, user): those with a lower number are decoded first, and subtracted
    )
    keep_combiner: bool = False

    def of(self, trials: slice) -> "Decoder":
        parts: list[Any] = [part[trials] if isinstance(part, np.ndarray) else part for part in self]
        return Decoder(*parts)

    def rates(
        self,
        table: DistortionTable,
        link: SubBandLink,
        channels: Complexes,
        precoder: Complexes,
        slices: Integers,
    ) -> tuple[Floats, Complexes]:
        """The rates (trial, band, user) in bit/s/Hz, and the combiners of each slice's middle sub-band."""
        arrivals = channels @ precoder
        plain = self.kind == "lmmse" and self.known is None and self.combiner is None and self.order is None
        used, rates = np.zeros_like(arrivals), np.zeros(arrivals.shape[:3])
        if plain and not self.keep_combiner:
            return table.user_rates(link, arrivals, slices), used
        for part in range(slices.max() + 1):
            signals, own = table.signals(link, arrivals, slices, part), slices == part
            disturbance, users = (link.noise + link.distortion)[:, table.sub_band_slice == part], own.sum()
            if self.combiner is not None:
                combiner = side_by_side(self.combiner[:, None, own])
            else:
                believed = (
                    signals
                    if self.known is None
                    else table.signals(link, self.known @ precoder, slices, part)
                )
                combiner = user_combiners(self.kind, side_by_side(believed), disturbance, users)
            used[:, own] = by_user(combiner[:, combiner.shape[1] // 2], users)
            if self.order is not None:
                found = successive_rates(signals, disturbance, self.order[:, None, own])
            else:
                found = decoded_rates(
                    combiner, side_by_side(signals), disturbance, users, jointly=self.kind == "lmmse"
                )
            rates[:, own] = found.mean(axis=1)
        return table.user_rates(link, arrivals, slices) if plain else rates, used


def successive_rates(signals: Complexes, noise: Complexes, order: Integers) -> Floats:
    """log2 det(R + G·Gᴴ)/det R for each user, where R holds the noise and the others not yet decoded.

    ``signals`` is (..., user, element, stream), and ``order`` (..., user). Equal numbers give LMMSE
    receivers.
    """
    powers, others = signals @ signals.conj().mT, ~np.eye(order.shape[-1], dtype=bool)
    left = (order[..., None, :] >= order[..., None]) & others
    rest = noise[..., None, :, :] + (left @ powers.reshape(*powers.shape[:-2], -1)).reshape(powers.shape)
    return np.fmax(np.linalg.slogdet(rest + powers)[1] - np.linalg.slogdet(rest)[1], 0) / np.log(2)


def best_points(
    table: DistortionTable,
    channels: Complexes,
    precoder: Complexes,
    slices: Integers,
    weights: Floats,
    decoder: Decoder,
    streams: StreamTerms | None = None,
) -> Integers:
    """For given precoders, each trial's point with the best weighted rate, within its limit if any is.

    The rate of one cell of mean exposure makes a shortlist, which always has point 0. The ``streams`` of zero
    forcing or MRC add the points that they favour if the distortion is taken for white noise.
    """
    covariances, best = table.covariances(channels @ precoder, slices), np.zeros(len(channels), np.int64)
    inside = table.sub_band_slice[:, None] == table.source_slice
    signal = np.abs(table.gain[..., table.source_band]) ** 2 * inside / (table.width @ inside)
    noise = table.electronic_noise[:, None] + table.blackbody_gain @ table.blackbody_covariance[:, 0, 0]
    squared_gains = table.mean_gain(np.arange(len(table.lo))) ** 2
    for trial, own in enumerate(covariances if len(table.lo) > 1 else ()):
        power = np.diagonal(own, axis1=1, axis2=2).real
        mean, overload = power.mean(axis=1), np.fmax((1 / table.limit @ power).max(axis=1), 1)
        products = np.concatenate([mean, mean, [1]])[table.products].prod(axis=1)
        rate = (
            np.log1p(signal * mean / (noise + table.coefficients @ products)[..., None]).sum(axis=2)
            @ table.width
        )
        points = np.append(0, np.lexsort([-rate, overload])[:_SHORTLIST])
        if streams is not None:
            white = table.electronic_noise + table.coefficients @ products @ table.width / table.width.sum()
            rate = streams.values(np.column_stack([white, squared_gains]), slice(trial, trial + 1))[0]
            points = np.union1d(points, np.lexsort([-rate, overload])[:_SHORTLIST])
        each = np.full(len(points), trial)
        rates, _ = decoder.rates(
            table, table.link(points, covariances[each]), channels[each], precoder[each], slices
        )
        best[trial] = points[np.lexsort([-(rates * weights).sum(axis=(1, 2)), overload[points]])[0]]
    return best
