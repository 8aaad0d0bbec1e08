"""Where the general search begins."""

from dataclasses import replace
from itertools import combinations, islice, pairwise

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats, Integers
from raq_qutip.qwmmse.accelerated.method import run_accelerated
from raq_qutip.qwmmse.general.searches import Searches
from raq_qutip.qwmmse.general.task import Task
from raq_qutip.qwmmse.problem import Batch, Solution
from raq_qutip.qwmmse.subspace import with_channels

_ROUGH = 1e-3, 8  # the tolerance and the iteration limit of a sum-rate search that only gives a start
# Max-min has fewer maxima, and dearer ones. The sum's are for antenna limits.
START_COUNTS = {"sum": 5, "proportional-fair": 10, "max-min": 5}
_ALIGNED_STARTS, _SHARING_AMPLITUDES = 6, (0.2, 0.5)
_PLAIN_STARTS = 2  # of `for_everybody`, before the scattered ones
_LO_STARTS, _LO_MARGIN = 3, 1.0  # the most that are tried, within this many nats of mean sensitivity


def squared(array: Complexes) -> Floats:
    """The squared norm of each matrix."""
    return np.asarray((array.real**2 + array.imag**2).sum(axis=(-2, -1)))


def at_full_power(precoder: Complexes) -> Complexes:
    return precoder / np.sqrt(np.fmax(squared(precoder), 1e-300))[..., None, None]


def _by_member(task: Task, precoder: Complexes) -> Complexes:
    """From (row, user, antenna, stream) to (row, member, stream, antenna)."""
    members = precoder[:, task.batch.layout.user, :, : task.streams].mT
    padded = np.zeros((*members.shape[:2], task.streams, members.shape[3]), complex)
    padded[:, :, : members.shape[2]] = members
    return padded


def best_sum(task: Task, batch: Batch, limits: tuple[float, int] = _ROUGH) -> tuple[Complexes, Floats]:
    """Precoders (row, member, stream, antenna) and LO fields from the accelerated method."""
    layout = batch.layout._replace(amplitude=task.amplitude)
    precoder, lo, _ = run_accelerated(replace(batch, layout=layout), *limits, False)
    return _by_member(task, precoder), lo


def best_sum_in_white_noise(task: Task, trials: Integers, gain: Floats) -> Complexes:
    """With each member's channel times its ``gain`` (row, member), against noise of 1 in the full band."""
    channels = task.batch.channels[trials]
    channels[:, task.batch.layout.user] *= gain[..., None, None]
    return best_sum(task, with_channels(task.batch, channels))[0]


def _aligned(channels: Complexes) -> Complexes:
    """Beams (row, user, 1, antenna) with which these users arrive from about one direction."""
    gram = channels.conj().mT @ channels
    gram += (0.01 * squared(channels) / gram.shape[-1] + 1e-300)[..., None, None] * np.eye(gram.shape[-1])
    inverse = np.linalg.solve(gram, channels.conj().mT)
    common = np.linalg.eigh((channels @ inverse).sum(axis=1))[1][:, None, :, -1:]
    return at_full_power((inverse @ common).mT)


def _scatter(starts: Complexes, channels: Complexes, weight: Floats, random: np.random.Generator) -> None:
    """Fill one slice's ``starts`` (start, row, user, stream, antenna).

    Maxima differ in who gets the spare dimensions or, with more users than elements, in who shares one.
    """
    (_, _, users, streams, _), elements = starts.shape, channels.shape[2]
    lightest = [user for user in np.argsort(weight, kind="stable") if weight[user] > 0]
    surplus = len(lightest) - elements
    groups = list(islice(combinations(lightest, surplus + 1), 4 * _ALIGNED_STARTS)) if surplus > 0 else []
    random.shuffle(groups)
    for number, start in enumerate(starts):
        favour = (np.roll(np.arange(users), number) + 0.5) / users if number != 2 else np.full(users, 0.99)
        on = np.arange(streams) < np.fmax(np.floor(elements / users + favour), 1)[:, None]
        targets = random.normal(size=(users, streams, elements, 2)) @ [1, 1j]
        start[:] = at_full_power((targets * on[..., None]) @ channels.conj())
        if groups and number < _ALIGNED_STARTS:
            sharing = list(groups[number % len(groups)])
            start[:, sharing] = 0
            start[:, sharing, :1] = _SHARING_AMPLITUDES[number % 2] * _aligned(channels[:, sharing])


def for_everybody(task: Task, trials: Integers, gain: Floats, count: int) -> list[Complexes]:
    """Precoders that serve each user: its strongest beam, the best sum's, and scattered beams."""
    channels = task.channels[trials] * (task.batch.layout.weight * gain > 0)[..., None, None]
    rows, members, _, antennas = channels.shape

    def single(direction: Complexes) -> Complexes:
        precoder = np.zeros((rows, members, task.streams, antennas), complex)
        precoder[:, :, :1] = at_full_power(direction)
        return precoder

    beam = np.linalg.eigh(channels.conj().mT @ channels)[1][..., -1:].mT
    precoders = [single(beam * channels.any(axis=(2, 3), keepdims=True))]
    if count > 1 and task.batch.objective != "sum":
        best = best_sum_in_white_noise(task, trials, gain)
        precoders.append(np.where(squared(best)[..., None, None] > 0.01, best, 0.3 * precoders[0]))
    random = np.random.default_rng(0)
    scattered = np.zeros((max(count - _PLAIN_STARTS, 0), rows, members, task.streams, antennas), complex)
    for first, last in pairwise(task.batch.layout.slice_start):
        own, weight = channels[:, first:last], task.batch.layout.weight[first:last]
        _scatter(scattered[:, :, first:last], own, weight, random)
    return precoders + list(scattered)


def for_the_sum(task: Task) -> Searches:
    batch, trials = task.batch, np.arange(len(task.channels))
    precoder, lo = best_sum(task, batch)
    others = for_everybody(task, trials, np.ones(task.channels.shape[:2]), START_COUNTS["sum"])
    searches = Searches.joined([task.starts(trials, one) for one in (precoder, *others)])
    searches.log_lo[:] = 0 if batch.front_end.tuning is None else np.log(lo)[searches.trial]
    return searches


def fair_lo_starts(task: Task) -> tuple[Floats, Floats]:
    """ln E and the response of those LO starts that serve all bands about best, the best first."""
    front_end, weight = task.batch.front_end, task.batch.layout.weight
    responses = front_end.response[None] if front_end.tuning is None else front_end.tuning.start_responses
    sensitivity = 2 * np.log(np.fmax(task.gain_over_noise(responses), 1e-300)) @ weight / (weight.sum() or 1)
    best = np.argsort(-sensitivity, kind="stable")[:_LO_STARTS]
    best = best[sensitivity[best] >= sensitivity[best[0]] - _LO_MARGIN]
    return front_end.log_lo_starts[best], responses[best]


def _at_lo(searches: Searches, log_lo: Floats, response: Floats) -> Searches:
    searches.log_lo[:], searches.response[:] = log_lo, response
    return searches


def for_fairness(task: Task, trials: Integers, count: int) -> list[Searches]:
    """So many of `for_everybody` at the best LO start, and the strongest beams at the others."""
    groups: list[Searches] = []
    for log_lo, response in zip(*fair_lo_starts(task), strict=True):
        gain = np.tile(task.gain_over_noise(response), (len(trials), 1))
        precoders = for_everybody(task, trials, gain, 1 if groups else count)
        groups += [_at_lo(task.starts(trials, precoder), log_lo, response) for precoder in precoders]
    return groups


def from_fixed_lo(task: Task, fixed: Solution, strong: Booleans) -> list[Searches]:
    """Starts from the solution at ``fixed`` LO fields: at the best LO start, or if ``strong`` at each."""
    precoder = fixed.precoder.reshape(len(strong), -1, *fixed.precoder.shape[3:])
    precoder = _by_member(task, precoder) / np.where(task.amplitude > 0, task.amplitude, 1)[:, None, None]
    (log_lo, responses), groups = fair_lo_starts(task), []
    served = task.channels.any(axis=(2, 3)) & (
        task.batch.layout.weight * task.gain_over_noise(responses[0]) > 0
    )
    usable = (precoder.any(axis=(2, 3)) == served).all(axis=1)  # one that left a user out would win for that
    for number, place in enumerate(zip(log_lo, responses, strict=True)):
        trials = np.flatnonzero(usable & (strong | (number == 0)))
        groups.append(_at_lo(task.starts(trials, precoder[trials]), *place))
    return groups
