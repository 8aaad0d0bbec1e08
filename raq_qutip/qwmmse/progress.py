"""How each search went: its iterations, its best value, and on request their history."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Floats
from raq_qutip._numerics.jit import subroutine
from raq_qutip.qwmmse.problem import Integers


class Progress(NamedTuple):
    value: Floats  # (search): Σ weight·rate in nats
    iterations: Integers
    converged: NDArray[np.bool_]
    history: Floats  # (search, iteration, 1 + band): the value, then the gains; no iterations unless kept


def make_progress(searches: int, bands: int, history_iterations: int | None) -> Progress:
    """Room for ``history_iterations`` and the final result after them."""
    length = 0 if history_iterations is None else history_iterations + 1
    history = np.full((searches, length, 1 + bands), np.nan)
    return Progress(np.zeros(searches), np.zeros(searches, np.int64), np.zeros(searches, bool), history)


@subroutine
def record(progress: Progress, search: int, value: float, response: Floats) -> None:
    """Count one iteration, with its value and gains."""
    iteration = progress.iterations[search]
    if iteration < progress.history.shape[1]:
        progress.history[search, iteration, 0] = value
        for band in range(progress.history.shape[2] - 1):
            progress.history[search, iteration, 1 + band] = response[band]
    progress.value[search] = value
    progress.iterations[search] = iteration + 1
