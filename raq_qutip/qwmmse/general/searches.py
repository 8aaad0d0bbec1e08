"""The state of many general searches, side by side in plain arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.jit import subroutine
from raq_qutip.qwmmse.general.signal_model import Model, Signals, load_point, load_response
from raq_qutip.qwmmse.problem import Layout, Progress


class Searches(NamedTuple):
    """Starts, which become the points that were reached. Users are counted as the layout's members."""

    trial: Integers
    precoder: Complexes  # (search, member, stream, antenna), in units of √(power limit)
    active: Integers  # (search, member): how many of the first streams are carried
    point: Integers  # in a model with LO points
    log_lo: Floats  # in the linear model
    response: Floats  # (search, band + 1): the gains and the electronic noise there
    emphasis: Floats  # (search, member); 0 leaves a user out
    antenna_multiplier: Floats  # (search, member, antenna)
    cell_multiplier: Floats  # (search, element)
    # What a search finds:
    value: Floats
    rate: Floats  # (search, member), in nats
    weight: Floats  # (search, member): the utility's derivative by the rate
    residual: Floats  # how far the limits are exceeded, or kept from with a multiplier above 0
    progress: Progress

    def arrays(self) -> list[NDArray]:
        return [*self[:-1], *self.progress]

    @classmethod
    def of(cls, arrays: list[NDArray]) -> "Searches":
        own = len(cls._fields) - 1
        return cls._make([*arrays[:own], Progress(*arrays[own:])])

    @classmethod
    def joined(cls, groups: list["Searches"]) -> "Searches":
        return cls.of([np.concatenate(parts) for parts in zip(*map(cls.arrays, groups), strict=True)])

    def select(self, rows: Integers) -> "Searches":
        return self.of([array.take(rows, axis=0) for array in self.arrays()])

    def put(self, rows: Integers, others: "Searches") -> None:
        for mine, theirs in zip(self.arrays(), others.arrays(), strict=True):
            mine[rows] = theirs

    def ranks(self) -> Integers:
        """Each search's place among those of its trial, from 0 for the highest value."""
        order = np.lexsort((-self.value, self.trial))
        ranks = np.empty(len(order), np.int64)
        ranks[order] = np.arange(len(order)) - np.searchsorted(self.trial[order], self.trial[order])
        return ranks

    def best_of_each_trial(self) -> "Searches":
        rows = np.flatnonzero(self.ranks() == 0)
        return self.select(rows[np.argsort(self.trial[rows])])

    def widths(self, rows: Integers, layout: Layout) -> Integers:
        """The most streams in any slice."""
        return np.add.reduceat(self.active[rows], layout.slice_start[:-1], axis=1).max(axis=1, initial=1)


@subroutine
def load_streams(
    signals: Signals,
    model: Model,
    layout: Layout,
    lane: int,
    searches: Searches,
    search: int,
    channels: Complexes,
) -> None:
    """Put a search's streams and front end into a lane. ``channels`` are its trial's, scaled."""
    slices, width, elements, antennas = signals.channel.shape
    if len(model.factors):
        load_point(signals, model, lane, searches.point[search])
    else:
        load_response(signals, model, lane, searches.response[search])
    for part in range(slices):
        s = 0
        for member in range(layout.slice_start[part], layout.slice_start[part + 1]):
            for own in range(searches.active[search, member]):
                signals.source[part, s, lane] = model.source[member]
                signals.continues[part, s, lane] = min(own, 1)
                signals.weight[part, s, lane] = searches.weight[search, member]
                for t in range(antennas):
                    signals.precoder[part, s, t, lane] = searches.precoder[search, member, own, t]
                    for n in range(elements):
                        signals.channel[part, s, n, t, lane] = channels[member, n, t]
                s += 1
        for padding in range(s, width):
            signals.source[part, padding, lane], signals.weight[part, padding, lane] = -1.0, 0.0
            signals.continues[part, padding, lane] = 0.0
            for t in range(antennas):
                signals.precoder[part, padding, t, lane] = 0.0
