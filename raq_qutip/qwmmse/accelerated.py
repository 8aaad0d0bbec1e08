"""The accelerated method: greedy starts, L-BFGS on the rate itself, and new streams for as long as they pay."""

import numpy as np

from raq_qutip.gain_kernel import Floats
from raq_qutip.qwmmse.climb import Searches, climb, make_searches
from raq_qutip.qwmmse.front_end import Complexes
from raq_qutip.qwmmse.greedy import order_streams, take_prefix
from raq_qutip.qwmmse.growth import grow
from raq_qutip.qwmmse.problem import Batch
from raq_qutip.qwmmse.progress import Progress

SPARES = (0, 1)
ROUNDS = 8
KEEP = 3
STATS = {}


def run_accelerated(
    batch: Batch, tolerance: float, max_iterations: int, keep_history: bool
) -> tuple[Complexes, Floats, Progress]:
    """Precoders in units of √(power limit), LO fields, and how the best search went."""
    front_end, trials = batch.front_end, np.arange(len(batch.channels))
    starts, history = front_end._log_lo_starts, max_iterations if keep_history else None
    streams = min(batch.streams, *batch.channels.shape[2:])
    tuning = front_end._tuning
    responses = front_end._response[None] if tuning is None else tuning.search_kernel(starts)[..., 0]
    orders = [order_streams(batch, response) for response in responses]
    rank = np.argsort(np.argsort(-np.array([order.value for order in orders]), axis=0, kind="stable"), axis=0)
    best: Searches | None = None
    for start, order, place in zip(starts, orders, rank, strict=True):
        for spare in SPARES:
            chosen = trials if best is None else trials[place < KEEP]
            searches = make_searches(batch, chosen, start, streams, history)
            take_prefix(order, batch.layout, chosen, spare, searches.precoder, searches.active)
            climb(batch, searches, tolerance, max_iterations)
            STATS["evals"] = STATS.get("evals", 0) + searches.progress.iterations.sum()
            if best is None:
                best = searches
            else:
                best.adopt_better(searches)
    rivals = best.select(trials)
    for _ in range(ROUNDS):
        rivals = grow(batch, rivals)
        if not len(rivals.trial):
            break
        STATS["evals"] -= rivals.progress.iterations.sum()
        climb(batch, rivals, tolerance, max_iterations)
        STATS["evals"] += rivals.progress.iterations.sum()
        before = best.progress.value[rivals.trial]
        best.adopt_better(rivals)
        rivals = rivals.select(np.flatnonzero(rivals.progress.value > before * (1 + 10 * tolerance)))
    return best.precoder, batch.lo_from_log(best.log_lo), best.progress
