"""The accelerated method: greedy starts, L-BFGS on the rate itself, and new streams while they raise it."""

from collections.abc import Iterator

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats, Integers
from raq_qutip.qwmmse.accelerated.greedy import StreamOrder, order_streams, take_prefix
from raq_qutip.qwmmse.accelerated.local_search import Searches, local_search, make_searches
from raq_qutip.qwmmse.accelerated.stream_addition import add_streams
from raq_qutip.qwmmse.problem import Batch, Progress

# An LO start is kept if its greedy estimate is within the first share of the best one's. Where the rate is
# a few nats, tuning the LO fields changes it more, so the margin is up to one nat, within the second share.
_LEAST_MARGIN, _MOST_MARGIN = 0.03, 0.08
_NARROW = 0.75  # a user with a narrower channel can hardly steer, so interference is counted too
_AWARE_LEAD = 0.02  # an interference-aware order is searched from if its estimate leads by this much


def _prefixes(
    batch: Batch, response: Floats, order: StreamOrder, estimate: Floats
) -> Iterator[tuple[StreamOrder, Integers, Booleans]]:
    """What is worth a search from one LO start: an order, the lengths of prefixes, and for which trials."""
    margin = np.clip(batch.layout.weight.max(), _LEAST_MARGIN * estimate, _MOST_MARGIN * estimate)
    candidate = ~(order.value < estimate - margin)
    yield order, order.best, candidate
    yield order, order.longest, candidate & (order.longest > order.best).any(axis=1)
    if np.ptp(batch.layout.weight) == 0:
        aware = order_streams(batch, response, aware_of=np.flatnonzero(order.narrowness > _NARROW))
        yield aware, aware.best, aware.value > (1 + _AWARE_LEAD) * estimate
        return
    # Under unequal weights the estimates tell less, so more is searched.
    aware = order_streams(batch, response, aware_of=np.flatnonzero(candidate))
    yield aware, aware.best, candidate & (aware.value != order.value)
    one_more = np.minimum(order.best + 1, (order.member >= 0).sum(axis=2))
    yield order, one_more, candidate & (one_more != order.longest).any(axis=1)


def _starts(batch: Batch, history_iterations: int | None) -> Searches:
    front_end, tuning, log_lo = batch.front_end, batch.front_end.tuning, batch.front_end.log_lo_starts
    responses = front_end.response[None] if tuning is None else tuning.adapter.search_kernel(log_lo)[..., 0]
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
    local_search(batch, searches, tolerance, max_iterations)
    best, rows = searches.best_of_each_trial(), np.arange(len(batch.channels))
    while len((extended := add_streams(batch, best, rows)).trial):
        spent = extended.progress.iterations >= max_iterations
        best.progress.converged[extended.trial[spent]] = False
        extended = extended.select(np.flatnonzero(~spent))
        local_search(batch, extended, tolerance, max_iterations)
        before = best.progress.value[extended.trial]
        best.adopt(extended.select(np.flatnonzero(extended.progress.value > before)))
        best.progress.converged[extended.trial] = extended.progress.converged
        rows = extended.trial[extended.progress.value > before * (1 + 10 * tolerance)]
    # New streams set a search back at first; the history is that of the best rate so far.
    values = best.progress.history[..., 0]
    np.maximum.accumulate(values, axis=1, out=values)
    return best.precoder, batch.lo_from_log(best.log_lo), best.progress
