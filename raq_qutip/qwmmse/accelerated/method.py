"""The accelerated method: greedy starts, L-BFGS on the rate itself, and new streams while they pay."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.qwmmse.accelerated.greedy import StreamOrder, order_streams, take_prefix
from raq_qutip.qwmmse.accelerated.local_search import Searches, climb, make_searches
from raq_qutip.qwmmse.accelerated.stream_addition import grow
from raq_qutip.qwmmse.problem import Batch, Progress

# An LO start is climbed if its greedy estimate is within the first share of the best one's. Where the rate is
# a few nats, tuning the LO fields changes it more, so the margin is up to one nat, within the second share.
_LEAST_MARGIN, _MOST_MARGIN = 0.03, 0.08
_NARROW = 0.75  # a user with a narrower channel can hardly steer, so a wary order is tried as well
_WARY_LEAD = 0.02  # a wary order is climbed too if its estimate is this far above those of all others


def _prefixes(
    batch: Batch, response: Floats, order: StreamOrder, estimate: Floats
) -> Iterator[tuple[StreamOrder, Integers, NDArray[np.bool_]]]:
    """What is worth a climb from one LO start: an order, the lengths of prefixes, and for which trials."""
    margin = np.clip(batch.layout.weight.max(), _LEAST_MARGIN * estimate, _MOST_MARGIN * estimate)
    hopeful = ~(order.value < estimate - margin)
    yield order, order.best, hopeful
    yield order, order.longest, hopeful & (order.longest > order.best).any(axis=1)
    if np.ptp(batch.layout.weight) == 0:
        wary = order_streams(batch, response, wary_of=np.flatnonzero(order.narrowness > _NARROW))
        yield wary, wary.best, wary.value > (1 + _WARY_LEAD) * estimate
        return
    # Under unequal weights the estimates tell less, so more is climbed.
    wary = order_streams(batch, response, wary_of=np.flatnonzero(hopeful))
    yield wary, wary.best, hopeful & (wary.value != order.value)
    one_more = np.minimum(order.best + 1, (order.member >= 0).sum(axis=2))
    yield order, one_more, hopeful & (one_more != order.longest).any(axis=1)


def _starts(batch: Batch, history_iterations: int | None) -> Searches:
    front_end, tuning, log_lo = batch.front_end, batch.front_end._tuning, batch.front_end._log_lo_starts
    responses = front_end._response[None] if tuning is None else tuning.search_kernel(log_lo)[..., 0]
    orders = [order_streams(batch, response) for response in responses]
    estimate = np.max([order.value for order in orders], axis=0)
    groups = [
        (start, *group)
        for start, order in enumerate(orders)
        for group in _prefixes(batch, responses[start], order, estimate)
    ]
    trials = np.concatenate([np.flatnonzero(chosen) for *_, chosen in groups])
    streams = min(batch.streams, *batch.channels.shape[2:])
    searches, first = make_searches(batch, trials, streams, history_iterations), 0
    for start, order, lengths, chosen in groups:
        rows = slice(first, first := first + int(chosen.sum()))
        searches.log_lo[rows] = log_lo[start]
        take_prefix(
            order, batch.layout, trials[rows], lengths, searches.precoder[rows], searches.active[rows]
        )
    return searches


def run_accelerated(
    batch: Batch, tolerance: float, max_iterations: int, keep_history: bool
) -> tuple[Complexes, Floats, Progress]:
    """Precoders in units of √(power limit), LO fields, and how the best search went."""
    searches = _starts(batch, max_iterations if keep_history else None)
    climb(batch, searches, tolerance, max_iterations)
    best, rows = searches.best_of_each_trial(), np.arange(len(batch.channels))
    while len((rivals := grow(batch, best, rows)).trial):
        spent = rivals.progress.iterations >= max_iterations
        best.progress.converged[rivals.trial[spent]] = False
        rivals = rivals.select(np.flatnonzero(~spent))
        climb(batch, rivals, tolerance, max_iterations)
        before = best.progress.value[rivals.trial]
        best.adopt(rivals.select(np.flatnonzero(rivals.progress.value > before)))
        best.progress.converged[rivals.trial] = rivals.progress.converged
        rows = rivals.trial[rivals.progress.value > before * (1 + 10 * tolerance)]
    # New streams set a search back at first; the history is that of the best rate so far.
    values = best.progress.history[..., 0]
    np.maximum.accumulate(values, axis=1, out=values)
    return best.precoder, batch.lo_from_log(best.log_lo), best.progress
