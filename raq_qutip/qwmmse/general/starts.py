"""Where the general search begins."""

from dataclasses import replace

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.qwmmse.accelerated.method import run_accelerated
from raq_qutip.qwmmse.general.searches import Searches
from raq_qutip.qwmmse.general.task import Task
from raq_qutip.qwmmse.problem import Batch
from raq_qutip.qwmmse.subspace import with_channels

_ROUGH = 1e-3, 8  # the tolerance and the iteration limit of a sum-rate search that only gives a start
FAIR_STARTS = {"proportional-fair": 8, "max-min": 4}  # the second has fewer maxima, and dearer ones
_LO_STARTS, _LO_MARGIN = 3, 1.0  # the most that are tried, within this many nats of mean sensitivity


def squared(array: Complexes) -> Floats:
    """The squared norm of each matrix."""
    return np.asarray((array.real**2 + array.imag**2).sum(axis=(-2, -1)))


def at_full_power(precoder: Complexes) -> Complexes:
    return precoder / np.sqrt(np.fmax(squared(precoder), 1e-300))[..., None, None]


def _best_sum(task: Task, batch: Batch) -> tuple[Complexes, Floats]:
    """Precoders (row, member, stream, antenna) and LO fields from the accelerated method."""
    layout = batch.layout._replace(amplitude=task.amplitude)
    precoder, lo, _ = run_accelerated(replace(batch, layout=layout), *_ROUGH, False)
    padded = np.zeros((len(precoder), len(layout.user), task.streams, precoder.shape[2]), complex)
    padded[:, :, : precoder.shape[3]] = precoder[:, layout.user].mT
    return padded, lo


def best_sum_in_white_noise(task: Task, trials: Integers, gain: Floats) -> Complexes:
    """With each member's channel times its ``gain`` (row, member), against noise of 1 in the full band."""
    channels = task.batch.channels[trials]
    channels[:, task.batch.layout.user] *= gain[..., None, None]
    return _best_sum(task, with_channels(task.batch, channels))[0]


def for_everybody(task: Task, trials: Integers, gain: Floats, count: int) -> list[Complexes]:
    """Precoders that serve each user: its strongest beam, the best sum's, and beams at scattered targets."""
    channels = task.channels[trials] * (task.batch.layout.weight * gain > 0)[..., None, None]
    rows, members, elements, antennas = channels.shape

    def single(direction: Complexes) -> Complexes:
        precoder = np.zeros((rows, members, task.streams, antennas), complex)
        precoder[:, :, :1] = at_full_power(direction)
        return precoder

    beam = np.linalg.eigh(channels.conj().mT @ channels)[1][..., -1:].mT
    precoders = [single(beam * channels.any(axis=(2, 3), keepdims=True))]
    if count > 1:
        best = best_sum_in_white_noise(task, trials, gain)
        precoders.append(np.where(squared(best)[..., None, None] > 0.01, best, 0.3 * precoders[0]))
    targets = np.random.default_rng(0).normal(size=(max(count - 2, 0), members, 1, elements, 2)) @ [1, 1j]
    return precoders + [single(target @ channels.conj()) for target in targets]


def linear_starts(task: Task) -> Searches:
    batch, trials = task.batch, np.arange(len(task.channels))
    front_end, layout = batch.front_end, batch.layout
    if batch.objective == "sum":
        precoder, lo = _best_sum(task, batch)
        searches = task.starts(trials, precoder)
        searches.log_lo[:] = 0 if front_end.tuning is None else np.log(lo)
        return searches
    responses = front_end.response[None] if front_end.tuning is None else front_end.tuning.start_responses
    gains = task.gain_over_noise(responses)
    sensitivity = 2 * np.log(np.fmax(gains, 1e-300)) @ layout.weight / (layout.weight.sum() or 1)
    best = np.argsort(-sensitivity, kind="stable")[:_LO_STARTS]
    groups: list[Searches] = []
    for start in best[sensitivity[best] >= sensitivity[best[0]] - _LO_MARGIN]:
        gain = np.tile(gains[start], (len(trials), 1))
        for precoder in for_everybody(task, trials, gain, 1 if groups else FAIR_STARTS[task.batch.objective]):
            groups.append(searches := task.starts(trials, precoder))
            searches.log_lo[:], searches.response[:] = front_end.log_lo_starts[start], responses[start]
    return Searches.joined(groups)
