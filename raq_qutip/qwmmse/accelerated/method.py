"""The accelerated method: greedy starts, L-BFGS on the rate itself, and new streams while they raise it."""

from collections.abc import Iterator

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats, Integers
from raq_qutip.qwmmse.accelerated.greedy import NARROW, StreamOrder, order_streams, take_prefix
from raq_qutip.qwmmse.accelerated.local_search import Searches, local_search, make_searches
from raq_qutip.qwmmse.accelerated.stream_addition import add_streams
from raq_qutip.qwmmse.interrupts import in_blocks
from raq_qutip.qwmmse.problem import Batch, Progress
from raq_qutip.qwmmse.subspace import white_channels, whitened, with_channels

# An LO start is kept if its greedy estimate is within the first share of the best one's. Where the rate is
# a few nats, tuning the LO fields changes it more, so the margin is up to one nat, within the second share.
_LEAST_MARGIN, _MOST_MARGIN = 0.03, 0.08
_SHORTLIST, _MOST_STARTS = 16, 3  # LO starts for each trial: given a greedy order, and then searched from
_AWARE_LEAD = 0.02  # an interference-aware order is searched from if its estimate leads by this much


def _among_best(values: Floats, count: int) -> Booleans:
    """For each row, where its ``count`` largest values are."""
    chosen = np.zeros(values.shape, bool)
    np.put_along_axis(chosen, np.argsort(-values, axis=1, kind="stable")[:, :count], True, axis=1)
    return chosen


def _rough_rates(batch: Batch) -> Floats:
    """Σ weight·rate (trial, LO start), from the users' channel norms alone.

    A user's j-th stream is taken to have 1/j² of its first one's SNR, and a slice keeps as many of the best
    streams as there are elements.
    """
    assert batch.front_end.tuning is not None
    layout, sensitivity = batch.layout, batch.front_end.tuning.start_sensitivities
    few, many = sorted(batch.channels.shape[2:])
    power = (np.abs(batch.channels[:, layout.user]) ** 2).sum(axis=(2, 3)) * layout.amplitude**2
    decline = (1 + np.sqrt(few / many)) / (2 * few * np.arange(1, min(batch.streams, few) + 1) ** 2)
    total = np.zeros((len(power), len(sensitivity)))
    for part, share in enumerate(layout.share):
        own = slice(*layout.slice_start[part : part + 2])
        snr = power[:, None, own] * sensitivity[:, layout.band[own]] / share
        rates = (layout.weight[own, None] * np.log1p(snr[..., None] * decline)).reshape(*total.shape, -1)
        total += np.sort(rates)[..., -batch.channels.shape[2] :].sum(axis=-1)
    return total


def shortlist(batch: Batch) -> tuple[Integers, Integers]:
    """The pairs of an LO start and a trial that deserve a closer look, sorted by start."""
    chosen = np.ones((len(batch.channels), len(batch.front_end.log_lo_starts)), bool)
    if chosen.shape[1] > _SHORTLIST:
        chosen = _among_best(in_blocks(_rough_rates, batch), _SHORTLIST)
    start, trial = np.nonzero(chosen.T)
    return start, trial


def _prefixes(white: Batch, trial: Integers) -> Iterator[tuple[StreamOrder, Integers, Booleans]]:
    """What is worth a search: an order, the lengths of its prefixes, and for which rows of ``white``."""
    order, by_trial = order_streams(white), np.argsort(trial, kind="stable").reshape(trial.max() + 1, -1)
    estimate, candidate = order.value[by_trial].max(axis=1)[trial], np.zeros(len(trial), bool)
    margin = np.clip(white.layout.weight.max(), _LEAST_MARGIN * estimate, _MOST_MARGIN * estimate)
    candidate[by_trial] = _among_best(order.value[by_trial], _MOST_STARTS)
    candidate &= ~(order.value < estimate - margin)
    yield order, order.best, candidate
    yield order, order.longest, candidate & (order.longest > order.best).any(axis=1)
    if np.ptp(white.layout.weight) == 0:
        aware = order_streams(white, aware_of=np.flatnonzero(order.narrowness > NARROW))
        yield aware, aware.best, aware.value > (1 + _AWARE_LEAD) * estimate
        return
    # Under unequal weights the estimates tell less, so more is searched.
    aware = order_streams(white, aware_of=np.flatnonzero(candidate))
    yield aware, aware.best, candidate & (aware.value != order.value)
    one_more = np.minimum(order.best + 1, (order.member >= 0).sum(axis=2))
    yield order, one_more, candidate & (one_more != order.longest).any(axis=1)


def _starts(batch: Batch, history_iterations: int | None) -> tuple[Searches, Searches]:
    """Each trial's start with the best estimate, in the order of the trials; and the others."""
    tuning, (start, trial), white = batch.front_end.tuning, shortlist(batch), batch
    if tuning is not None:
        channels = [
            white_channels(batch, trial[start == n], tuning.start_responses[n]) for n in np.unique(start)
        ]
        white = with_channels(batch, np.concatenate(channels))
    groups = [(order, lengths, np.flatnonzero(chosen)) for order, lengths, chosen in _prefixes(white, trial)]
    rows = np.concatenate([rows for *_, rows in groups])
    # Each start gets its final row at once, which saves copying the precoders.
    ranked = np.lexsort((-np.concatenate([order.value[rows] for order, _, rows in groups]), trial[rows]))
    places = np.argsort(ranked[np.argsort(np.diff(trial[rows][ranked], prepend=-1) == 0, kind="stable")])
    streams, trials = min(batch.streams, *batch.channels.shape[2:]), len(batch.channels)
    searches, first = make_searches(batch, np.zeros_like(rows), streams, history_iterations), 0
    searches.trial[places], searches.log_lo[places] = trial[rows], batch.front_end.log_lo_starts[start[rows]]
    for order, lengths, rows in groups:
        own = places[first : (first := first + len(rows))]
        take_prefix(order, batch.layout, rows, lengths, own, searches.precoder, searches.active)
    return searches.select(slice(trials)), searches.select(slice(trials, None))


def run_accelerated(
    batch: Batch, tolerance: float, max_iterations: int, keep_history: bool
) -> tuple[Complexes, Floats, Progress]:
    """Precoders in units of √(power limit), LO fields, and how the best search went."""
    given, batch = batch, whitened(batch)
    best, others = _starts(batch, max_iterations if keep_history else None)
    local_search(batch, best, tolerance, max_iterations)
    others.rival[:] = best.progress.value[others.trial]
    local_search(batch, others, tolerance, max_iterations)
    winners = others.select(np.flatnonzero(others.progress.value > best.progress.value[others.trial]))
    winners = winners.best_of_each_trial()
    best.put(winners.trial, winners)
    rows = np.arange(len(batch.channels))
    while len((extended := add_streams(batch, best, rows)).trial):
        spent = extended.progress.iterations >= max_iterations
        best.progress.converged[extended.trial[spent]] = False
        extended = extended.select(np.flatnonzero(~spent))
        local_search(batch, extended, tolerance, max_iterations)
        before = best.progress.value[extended.trial]
        better = extended.select(np.flatnonzero(extended.progress.value > before))
        best.put(better.trial, better)
        best.progress.converged[extended.trial] = extended.progress.converged
        rows = extended.trial[extended.progress.value > before * (1 + 10 * tolerance)]
    # New streams set a search back at first; the history is that of the best rate so far.
    values = best.progress.history[..., 0]
    np.maximum.accumulate(values, axis=1, out=values)
    if given is not batch:
        best.progress.history[..., 1:] *= given.front_end.gain
    return best.precoder, given.lo_from_log(best.log_lo), best.progress
