"""LMMSE channel estimates from orthogonal pilots.

An antenna sends τ pilots of the power p. Correlating with its sequence leaves z = h + w/√ρ, where h is its
channel to the elements, w the receiver's noise with the covariance C, and ρ = τ·p·|gain|². With the
covariance β·R of h,

    ĥ = β·R·(β·R + C/ρ)⁻¹·z.

For R = I and C = σ²·I, the error is E‖ĥ − h‖²/E‖h‖² = 1/(1 + τ·SNR), with SNR = p·|gain|²·β/σ².
"""

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.channels import random_numbers
from raq_qutip.channels.model import ChannelArray

_NOISE_STREAM = 2**32 - 1  # channel models count their streams up from 0


def pilot_noise(seed: int, first_trial: int, shape: tuple[int, ...]) -> ChannelArray:
    """CN(0, 1) numbers (trial, band, user, element, antenna), independent of the channels of any seed."""
    return random_numbers.complex_gaussian(random_numbers.key_of(seed), _NOISE_STREAM, first_trial, shape)


def mean_power_gain(channels: ChannelArray) -> Floats:
    """The mean of |H|² over elements and antennas, (trial, band, user): β where no model tells it."""
    return (channels.real**2 + channels.imag**2).reshape(*channels.shape[:3], -1).mean(axis=-1)


class Estimator:
    """For the noise covariance C and the channel's correlation R, both (..., element, element).

    It works in the basis that makes C white and R diagonal, so that one decomposition serves all users.
    """

    def __init__(self, noise: Complexes, correlation: Complexes) -> None:
        root = np.linalg.cholesky(noise)
        whiten = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(whiten @ correlation @ whiten.conj().mT)
        self._values, self._rotate = values.clip(min=0)[..., None], vectors.conj().mT
        self._to_modes, self._from_modes = self._rotate @ whiten, root @ vectors

    def estimate(self, channels: Complexes, path_gain: Floats, energy: Floats, noise: Complexes) -> Complexes:
        """Ĥ for ``channels`` (..., element, antenna), β and ρ (...), and CN(0, 1) numbers shaped like H."""
        variance, energy = path_gain[..., None, None] * self._values, energy[..., None, None]
        received = energy * (self._to_modes @ channels) + np.sqrt(energy) * (self._rotate @ noise)
        return self._from_modes @ (variance / (1 + energy * variance) * received)
