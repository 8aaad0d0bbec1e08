"""Uplink NOMA: all users share one slice, and each is subtracted once it is decoded.

No description says how to decode, so this scheme brings its own ``solve``.
"""

import numpy as np

import raq_qutip as raq
from raq_qutip import qwmmse
from raq_qutip_schemes.options import read_options
from raq_qutip_schemes.successive import best_precoders, successive_rates


def _one_slice(scenario: raq.Scenario) -> list[raq.Slot]:
    read_options(scenario, "qnoma")
    return [raq.Slot([raq.Slice(range(len(scenario["bands"])))], free_lo=True)]


def _refined(
    start: qwmmse.Solution, channels: np.ndarray, problem: qwmmse.Problem, streams: int
) -> qwmmse.Solution:
    """The best precoders that an ascent from ``start`` reaches at its LO fields."""
    trials, bands, users = channels.shape[:3]
    amplitude = np.sqrt(np.broadcast_to(problem.power, (bands, users)))[..., None, None]
    weights = np.broadcast_to(problem.weights, (bands, users)).ravel()
    order = np.argsort(weights, kind="stable")  # the lightest user is decoded first

    def in_order(array: np.ndarray) -> np.ndarray:
        return array.reshape(trials, bands * users, *array.shape[3:])[:, order]

    def by_band(array: np.ndarray) -> np.ndarray:
        return array[:, np.argsort(order)].reshape(trials, bands, users, *array.shape[2:])

    # Scale the channels so that the noise is white with power 1, and every power limit is 1.
    fronts = [problem.front_end.at(lo) for lo in start.lo]
    gain = np.array([front.gain for front in fronts])
    root = np.linalg.cholesky([front.noise_covariance for front in fronts])
    white = in_order(np.linalg.solve(root[:, None, None], channels * amplitude) * gain[..., None, None, None])
    unit = in_order(start.precoder / np.where(amplitude > 0, amplitude, 1))
    precoder, iterations, converged = best_precoders(white, weights[order], unit, streams)
    rate = by_band(successive_rates(white, precoder))
    return qwmmse.Solution(rate, by_band(precoder) * amplitude, start.lo, gain, iterations, converged)


def _solve(channels: np.ndarray, problem: qwmmse.Problem, scenario: raq.Scenario) -> qwmmse.Solution:
    useful_streams = min(channels.shape[3:])
    streams = min(scenario["uplink.streams"], useful_streams)
    bound = qwmmse.capacity(channels, qwmmse.Problem(problem.front_end, problem.power))
    weights = np.asarray(problem.weights)
    if np.ptp(weights) == 0 and streams == useful_streams:
        return bound
    # Successive decoding gives no user less than a linear receiver does, so the second start keeps
    # the result above qsdma-opt's.
    first, second = (
        _refined(start, channels, problem, streams) for start in (bound, qwmmse.solve(channels, problem))
    )
    better = ((second.user_rate - first.user_rate) * weights).sum(axis=(1, 2)) > 0
    for name in ("user_rate", "precoder", "lo", "gain", "iterations", "converged"):
        getattr(first, name)[better] = getattr(second, name)[better]
    return first


QNOMA = raq.Scheme("qnoma", _one_slice, solve=_solve, description="atoms; one slice; successive decoding")
