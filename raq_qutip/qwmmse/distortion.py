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
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers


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
            total = disturbance + (signals @ signals.conj().mT).sum(axis=2)
            whitened = np.linalg.inv(np.linalg.cholesky(total))[:, :, None] @ signals
            errors = np.eye(signals.shape[-1]) - whitened.conj().mT @ whitened
            rates[:, slices == part] = -np.linalg.slogdet(errors)[1].mean(axis=1) / np.log(2)
        return np.fmax(rates, 0)

    def signal_to_distortion(self, link: SubBandLink, covariances: Complexes) -> tuple[Floats, Floats]:
        """The power (trial,) of the signals and of the distortion, over all cells and sub-bands in use."""
        power = np.diagonal(covariances, axis1=2, axis2=3).real
        inside = self.sub_band_slice[:, None] == self.source_slice
        signal = np.abs(link.gain[:, :, self.source_band]) ** 2 * power[:, None]
        signal = (signal.sum(axis=3) * inside / inside.sum(axis=0)).sum(axis=(1, 2))
        return signal, (np.trace(link.distortion, axis1=2, axis2=3).real * self.width).sum(axis=1)
