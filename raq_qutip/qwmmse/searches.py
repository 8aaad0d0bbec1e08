"""Points that the accelerated method climbs from, which become the points that it reached."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Floats
from raq_qutip.qwmmse.front_end import Complexes
from raq_qutip.qwmmse.problem import Batch, Integers
from raq_qutip.qwmmse.progress import Progress, make_progress


class Searches(NamedTuple):
    trial: Integers
    precoder: Complexes  # (search, user, antenna, stream), in units of √(power limit)
    active: Integers  # (search, user): how many of the first streams are carried
    log_lo: Floats
    response: Floats  # (search, band + 1), as the search kernel has it
    progress: Progress

    def arrays(self) -> list[NDArray[Any]]:
        return [self.trial, self.precoder, self.active, self.log_lo, self.response, *self.progress]

    def select(self, rows: Integers) -> "Searches":
        picked = [array.take(rows, axis=0) for array in self.arrays()]
        return Searches._make([*picked[:5], Progress(*picked[5:])])

    def view(self, rows: slice) -> "Searches":
        parts = [array[rows] for array in self.arrays()]
        return Searches._make([*parts[:5], Progress(*parts[5:])])

    def best_of_each_trial(self) -> "Searches":
        ranked = np.lexsort((-self.progress.value, self.trial))
        return self.select(ranked[np.diff(self.trial[ranked], prepend=-1) > 0])

    def adopt(self, others: "Searches") -> None:
        """Where this holds one search for each trial, put ``others`` in the places of their trials."""
        for mine, theirs in zip(self.arrays(), others.arrays(), strict=True):
            mine[others.trial] = theirs


def joined(groups: list[Searches]) -> Searches:
    arrays = [np.concatenate(parts) for parts in zip(*(group.arrays() for group in groups), strict=True)]
    return Searches._make([*arrays[:5], Progress(*arrays[5:])])


def make_searches(batch: Batch, trials: Integers, streams: int, history_iterations: int | None) -> Searches:
    _, users, _, antennas = batch.channels.shape
    count, bands = len(trials), len(batch.front_end.gain)
    return Searches(
        trials,
        np.zeros((count, users, antennas, streams), complex),
        np.zeros((count, users), np.int64),
        np.zeros((count, bands)),
        np.zeros((count, bands + 1)),
        make_progress(count, bands, history_iterations),
    )
