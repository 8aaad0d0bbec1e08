"""The weighted sum rate of successive decoding, for white noise of power 1 and power limits of 1.

Channels are (trial, user, element, antenna), with the users in their order of decoding. With
R_k = I + Σ_{j ≥ k} H_j·V_j·V_jᴴ·H_jᴴ, user k has the rate log2 det R_k − log2 det R_{k+1}. If the weights
rise along that order, Σ w_k·r_k = Σ (w_k − w_{k−1})·log2 det R_k is concave in the covariances V·Vᴴ.
"""

import numpy as np

_MAX_ITERATIONS = 2000
_TOLERANCE = 1e-9  # of the relative gain in a step
_QUIET_STEPS = 6  # so many in a row, with the step shrinking, end the search


def _covariances(channels: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    signal = channels @ precoder
    return np.eye(channels.shape[2]) + np.cumsum((signal @ signal.conj().mT)[:, ::-1], axis=1)[:, ::-1]


def successive_rates(channels: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    """The rates (trial, user) in bit/s/Hz."""
    log_det = np.linalg.slogdet(_covariances(channels, precoder)).logabsdet
    return (-np.diff(log_det, axis=1, append=0)).clip(min=0) / np.log(2)


def _nearest_allowed(covariance: np.ndarray, streams: int) -> np.ndarray:
    """The precoder of the nearest covariance that has trace 1 and a rank of at most ``streams``.

    Full power never hurts: a user disturbs only lighter ones, and gains at least what they lose.
    """
    values, vectors = np.linalg.eigh(covariance)
    values, vectors = values[..., ::-1][..., :streams], vectors[..., ::-1][..., :streams]
    values = values - values[..., :1]
    level = ((values.cumsum(axis=-1) - 1) / np.arange(1, streams + 1)).max(axis=-1, keepdims=True)
    return vectors * np.sqrt((values - level).clip(min=0))[..., None, :]


def _gradient(channels: np.ndarray, weights: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    """By each user's covariance, scaled to the norm 1, so that one step suits strong and weak users."""
    terms = np.diff(weights, prepend=0)[:, None, None] * np.linalg.inv(_covariances(channels, precoder))
    gradient = channels.conj().mT @ terms.cumsum(axis=1) @ channels
    size = np.linalg.norm(gradient, axis=(2, 3), keepdims=True)
    return gradient / np.where(size > 0, size, 1)


def best_precoders(
    channels: np.ndarray, weights: np.ndarray, start: np.ndarray, streams: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Projected gradient ascent from the precoders ``start``: the precoders, iterations and convergence."""

    def objective(channels: np.ndarray, precoder: np.ndarray) -> np.ndarray:
        return (successive_rates(channels, precoder) * weights).sum(axis=1)

    precoder = _nearest_allowed(start @ start.conj().mT, streams)
    value, step = objective(channels, precoder), np.ones(len(channels))
    iterations, quiet = np.zeros((2, len(channels)), int)
    for _ in range(_MAX_ITERATIONS):
        live = np.flatnonzero(quiet < _QUIET_STEPS)
        if not live.size:
            break
        seen, old = channels[live], precoder[live]
        moved = old @ old.conj().mT + step[live, None, None, None] * _gradient(seen, weights, old)
        new = _nearest_allowed(moved, streams)
        gain = objective(seen, new) - value[live]
        quiet[live] = np.where(gain > _TOLERANCE * value[live], 0, quiet[live] + 1)
        step[live] = np.minimum(step[live] * np.where(gain > 0, 1.5, 0.25), 1e3)
        iterations[live] += 1
        precoder[live[gain > 0]] = new[gain > 0]
        value[live] += gain.clip(min=0)
    return precoder, iterations, quiet >= _QUIET_STEPS
