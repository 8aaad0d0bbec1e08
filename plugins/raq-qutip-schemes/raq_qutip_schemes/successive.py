"""The weighted sum rate of successive decoding, for white noise of power 1 and power limits of 1.

Channels are (trial, user, element, antenna), with the users in their order of decoding. With
R_k = I + Σ_{j ≥ k} H_j·V_j·V_jᴴ·H_jᴴ, user k has the rate log2 det R_k − log2 det R_{k+1}. If the weights
rise along that order, Σ w_k·r_k = Σ (w_k − w_{k−1})·log2 det R_k is concave in the covariances V·Vᴴ.
"""

import numpy as np
from scipy.optimize import minimize

_OPTIONS = {"maxiter": 5000, "maxcor": 30, "ftol": 1e-11, "gtol": 1e-9}
_LEAST_AMPLITUDE = 1e-2  # of a stream at the start: one that is exactly off has no gradient


def _covariances(channels: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    signal = channels @ precoder
    return np.eye(channels.shape[2]) + np.cumsum((signal @ signal.conj().mT)[:, ::-1], axis=1)[:, ::-1]


def successive_rates(channels: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    """The rates (trial, user) in bit/s/Hz."""
    log_det = np.linalg.slogdet(_covariances(channels, precoder)).logabsdet
    return (-np.diff(log_det, axis=1, append=0)).clip(min=0) / np.log(2)


def _full_power(numbers: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Full power never hurts: a user disturbs only lighter ones, and gains at least what they lose."""
    free = numbers.view(complex).reshape(shape)
    norm = np.linalg.norm(free, axis=(1, 2), keepdims=True)
    return free / norm, norm


def _loss(
    numbers: np.ndarray, channels: np.ndarray, steps: np.ndarray, shape: tuple[int, ...]
) -> tuple[float, np.ndarray]:
    """Minus one trial's weighted rate in nats, and its gradient. ``steps`` are w_k − w_{k−1}."""
    precoder, norm = _full_power(numbers, shape)
    covariances = _covariances(channels[None], precoder[None])[0]
    worth = (steps[:, None, None] * np.linalg.inv(covariances)).cumsum(axis=0)
    gradient = 2 * channels.conj().mT @ worth @ channels @ precoder
    gradient -= precoder * (precoder.conj() * gradient).real.sum(axis=(1, 2), keepdims=True)
    return -steps @ np.linalg.slogdet(covariances).logabsdet, -(gradient / norm).ravel().view(float)


def best_precoders(
    channels: np.ndarray, weights: np.ndarray, start: np.ndarray, streams: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L-BFGS from the strongest streams of ``start``: each trial's precoders, iterations and convergence."""
    directions, amplitudes, _ = np.linalg.svd(start, full_matrices=False)
    start = (directions * amplitudes.clip(min=_LEAST_AMPLITUDE)[..., None, :])[..., :streams]
    shape, steps = start.shape[1:], np.diff(weights, prepend=0) / (weights.max() or 1)
    ends = [
        minimize(_loss, first.flatten().view(float), (seen, steps, shape), "L-BFGS-B", True, options=_OPTIONS)
        for seen, first in zip(channels, start, strict=True)
    ]
    precoder = np.array([_full_power(end.x, shape)[0] for end in ends])
    return precoder, np.array([end.nit for end in ends]), np.array([end.status != 1 for end in ends])
