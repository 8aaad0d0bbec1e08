"""A batch, made ready for the general search, and the steps that the search is made of."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.simd import LANES
from raq_qutip.qwmmse.general.local_search import local_search
from raq_qutip.qwmmse.general.objective import MAX_MIN, SUM, Goal
from raq_qutip.qwmmse.general.searches import Searches
from raq_qutip.qwmmse.general.signal_model import Model
from raq_qutip.qwmmse.general.stream_addition import propose_streams
from raq_qutip.qwmmse.interrupts import rounds_between_checks
from raq_qutip.qwmmse.problem import OBJECTIVES, Batch, GainCall, make_gain_call, make_progress

# By objective. A fair one's weights move during a search, so the first curvatures say less about a user.
_LEAST_CURVATURE = 1e-3, 0.03, 0.25
_FIRST_DOUBLINGS = 5  # p must exceed the rates in nats, or sharing a dimension is not concave
_FIRST_PENALTY, _LARGEST_PENALTY = 2.0, 128.0
# Of an even share. With less, a user with a rate to spare would drop a stream that it needs later.
_LEAST_EMPHASIS = 0.5
_KEPT_RATE = 2.0  # of the least rate; nearer to it, a search sees the way
_LARGEST_ERROR = 0.3  # times √tolerance, as a maximum's value is wrong by the square of its place's error


def linear_model(batch: Batch) -> Model:
    layout, bands = batch.layout, len(batch.front_end.gain)
    slices = np.arange(len(layout.share))
    pairs = np.repeat(slices, np.diff(layout.slice_start)) * bands + layout.band
    sources, source = np.unique(pairs, return_inverse=True)
    no_points = np.zeros((0, 0, 0), complex)
    return Model(
        source=source,
        source_band=sources % bands,
        source_slice=sources // bands,
        slice=slices,
        width=np.ones(len(slices)),
        factors=np.zeros((0, 2), np.int64),
        gain=no_points,
        gain_change=no_points[None],
        response=np.zeros((0, 0, bands + 1)),
        coefficient=no_points,
        reciprocal_limit=np.zeros((0, 0)),
        mean_gain=np.zeros((0, 0)),
    )


@dataclass(frozen=True, eq=False)
class Task:
    batch: Batch
    amplitude: Floats  # (member): √(the most that it can send), which its antennas' limits may lower
    channels: Complexes  # (trial, member, element, antenna), times that
    model: Model
    goal: Goal
    call: GainCall
    max_iterations: int
    keep_history: bool

    @classmethod
    def of(cls, batch: Batch, model: Model, max_iterations: int, keep_history: bool) -> "Task":
        layout, kind = batch.layout, OBJECTIVES.index(batch.objective)
        power, reciprocal = batch.power[layout.user], np.zeros(0)
        if batch.antenna_power is not None:
            limit = batch.antenna_power[layout.user]
            power = np.minimum(power, limit * batch.channels.shape[3])
            reciprocal = power / np.where(limit > 0, limit, np.inf)
        factor = batch.member_shares / (
            np.where(layout.weight > 0, layout.weight, 1) if kind == MAX_MIN else 1
        )
        reported, scales = batch.history_weights[layout.user], (_FIRST_PENALTY, _LEAST_CURVATURE[kind])
        goal = Goal(kind, _FIRST_DOUBLINGS, False, factor, reported, reciprocal, *scales)
        call = make_gain_call(batch.front_end, for_search=True)
        channels = np.ascontiguousarray(batch.channels[:, layout.user] * np.sqrt(power)[:, None, None])
        task = cls(batch, np.sqrt(power), channels, model, goal, call, max_iterations, keep_history)
        return task.at_fixed_lo() if len(model.factors) else task

    def at_fixed_lo(self) -> "Task":
        """Each search keeps its LO fields. Without distortion, the slices are then problems of their own."""
        by_slice = self.goal.kind == MAX_MIN and not len(self.model.factors)
        return replace(self, call=self.call._replace(address=0), goal=self.goal._replace(by_slice=by_slice))

    @property
    def check_every(self) -> int:
        model = self.model
        return max(1, rounds_between_checks(self.batch) // (len(model.slice) + len(model.factors)))

    @property
    def streams(self) -> int:
        return min(self.batch.streams, *self.channels.shape[2:])

    def gain_over_noise(self, response: Floats) -> Floats:
        """Each member's |gain| over the noise's amplitude in one element, (..., member)."""
        noise = self.batch.front_end.noise
        variance = noise.coefficients(response) @ noise.terms[:, 0, 0].real
        return np.abs(response[..., self.batch.layout.band]) / np.sqrt(variance)[..., None]

    def starts(self, trials: Integers, precoder: Complexes) -> Searches:
        """Searches from ``precoder`` (search, member, stream, antenna), at the front end's own LO fields.

        Under a fair objective, a user without streams is left out.
        """
        batch, (count, members, _, antennas) = self.batch, precoder.shape
        on = np.asarray(precoder.any(axis=3))
        active, bands = on.sum(axis=2), len(batch.front_end.gain)
        if (on[..., 1:] > on[..., :-1]).any():
            precoder = np.take_along_axis(precoder, np.argsort(~on, kind="stable")[..., None], axis=2)
        emphasis = np.tile(batch.layout.weight, (count, 1))
        if self.goal.kind != SUM:
            emphasis = (active > 0) * (1.0 if self.goal.kind == MAX_MIN else emphasis)
        return Searches(
            trial=np.array(trials),
            precoder=np.array(precoder, order="C"),
            active=active,
            point=np.zeros(count, np.int64),
            log_lo=np.zeros((count, bands)),
            response=np.tile(batch.front_end.response, (count, 1)),
            emphasis=emphasis,
            antenna_multiplier=np.zeros((count, members, antennas)),
            cell_multiplier=np.zeros((count, self.channels.shape[2])),
            value=np.zeros(count),
            rate=np.zeros((count, members)),
            weight=emphasis.copy(),
            residual=np.zeros(count),
            progress=make_progress(count, bands, self.max_iterations if self.keep_history else None),
        )

    def search(
        self, searches: Searches, tolerance: float, steps: int | None = None, rows: Integers | None = None
    ) -> None:
        """One local search from each start in ``rows``, of at most ``steps`` evaluations."""
        rows = np.arange(len(searches.trial)) if rows is None else rows
        spent = searches.progress.iterations[rows] >= self.max_iterations
        searches.progress.converged[rows[spent]] = False
        rows = rows[~spent]
        last = np.minimum(
            searches.progress.iterations[rows] + (steps or self.max_iterations), self.max_iterations
        )
        if self.keep_history and len(self.model.factors):
            searches.response[:, :-1] = self.model.mean_gain[searches.point]
        problem = self.model, self.batch.layout, self.goal, self.call, self.channels
        local_search(*problem, searches, rows, last, tolerance, self.check_every)

    def scaled_rates(self, searches: Searches) -> Floats:
        """What max-min equalises, (search, member); infinite for those whom it leaves out."""
        return np.where(searches.emphasis > 0, searches.rate * self.goal.factor, np.inf)

    def give_up_spare_rate(self, searches: Searches) -> None:
        """Turn each user down by as much as surely keeps it above its slice's least rate, which harms nobody.

        A gradient hardly shows this: a user's harm to the others is flat until its SINR is small.
        """
        scaled, edges = self.scaled_rates(searches), self.batch.layout.slice_start
        least = np.minimum.reduceat(scaled, edges[:-1], axis=1).repeat(np.diff(edges), axis=1)
        spare = np.fmax(searches.rate - _KEPT_RATE * least / self.goal.factor, 0)
        searches.precoder[:] *= np.exp(-0.5 * spare / np.fmax(searches.active, 1))[..., None, None]

    def _update_emphasis(self, searches: Searches, rows: Integers) -> Floats:
        """Set max-min's new multipliers, and the true least rate as the value.

        Returns the duality gap: by what part the multipliers' mean of the rates exceeds the least.
        """
        layout, served, scaled = (
            self.batch.layout,
            searches.emphasis[rows] > 0,
            self.scaled_rates(searches)[rows],
        )
        edges = layout.slice_start if self.goal.by_slice else layout.slice_start[[0, -1]]
        starts, sizes = edges[:-1], np.diff(edges)
        least = np.minimum.reduceat(scaled, starts, axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):  # in slices that serve nobody
            share = searches.weight[rows] * searches.rate[rows]
            share /= np.add.reduceat(share, starts, axis=1).repeat(sizes, axis=1)
            excess = np.where(served, share * (scaled / least.repeat(sizes, axis=1) - 1), 0)
        searches.emphasis[rows] = served * np.fmax(share, _LEAST_EMPHASIS / served.shape[1])
        searches.value[rows] = np.where(least < np.inf, least, 0).sum(axis=1)
        return np.add.reduceat(excess, starts, axis=1).max(axis=1)

    def converge(self, searches: Searches, tolerance: float) -> None:
        """Search and update the multipliers in turn, until the limits hold and the least rates are equal."""
        rows, goal = np.arange(len(searches.trial)), self.goal
        if len(goal.reciprocal_antenna_limit):  # stiff penalties make steps look smaller than what is left
            tolerance /= 3
        largest_error = _LARGEST_ERROR * np.sqrt(tolerance)
        while len(rows):
            # The floor under the emphasis leaves a gap of the order of 0.1/p.
            sharper = goal.doublings == _FIRST_DOUBLINGS or max(largest_error, 1e-7) * 2**goal.doublings < 0.1
            penalty = min(4 * goal.penalty, _LARGEST_PENALTY)
            goal = goal._replace(doublings=goal.doublings + int(sharper), penalty=penalty)
            replace(self, goal=goal).search(searches, tolerance, rows=rows)
            error = searches.residual[rows]
            if goal.kind == MAX_MIN:
                error = np.fmax(error, self._update_emphasis(searches, rows))
            rows = rows[error > largest_error]
            searches.progress.converged[rows] = False
            rows = rows[searches.progress.iterations[rows] < self.max_iterations]

    def _with_more_streams(self, searches: Searches, rows: Integers) -> tuple[Searches, Integers]:
        """Copies of those ``rows`` in which a new stream pays, with such streams; and those rows."""
        rows = rows[searches.progress.iterations[rows] < self.max_iterations]
        layout, (_, members, streams, antennas) = self.batch.layout, searches.precoder.shape
        stream, ratio = np.zeros((len(rows), members, antennas), complex), np.ones((len(rows), members))
        problem = self.model, layout, self.goal.reciprocal_antenna_limit, self.channels, searches
        for first in range(0, len(rows), length := LANES * self.check_every):
            block = slice(first, first + length)
            propose_streams(*problem, rows[block], stream[block], ratio[block])
        active = searches.active[rows]
        promise = searches.weight[rows] * (np.log(ratio) + 1 / ratio - 1) * (active < streams)
        # Streams beyond the elements' number mostly harm each other, so they are tried one at a time.
        for first, last in pairwise(layout.slice_start):
            room = np.fmax(self.channels.shape[2] - active[:, first:last].sum(axis=1, keepdims=True), 1)
            promise[:, first:last] *= (-promise[:, first:last]).argsort(kind="stable").argsort() < room
        paying = (promise > 0).any(axis=1)
        more, (row, member) = searches.select(rows[paying]), np.nonzero(promise[paying] > 0)
        more.precoder[row, member, more.active[row, member]] = stream[paying][row, member]
        more.active[row, member] += 1
        return more, rows[paying]

    def grow(self, searches: Searches, tolerance: float, steps: int | None = None) -> None:
        """Add streams while they pay: with a search of some ``steps`` after each addition, or a full one."""
        rows = np.arange(len(searches.trial))
        while len(rows):
            more, rows = self._with_more_streams(searches, rows)
            if steps:
                self.search(more, tolerance, steps)
            else:
                self.converge(more, tolerance)
            before, better = searches.value[rows], more.value > searches.value[rows]
            searches.put(rows[better], more.select(np.flatnonzero(better)))
            rows = rows[more.value > before * (1 + 10 * tolerance)]

    def load(self, trials: Integers, points: Integers, precoder: Complexes) -> Floats:
        """The most exposed cell's part of the expansion's range, for (row, member, antenna, stream)."""
        arrival = self.channels[trials] @ precoder
        reciprocal = self.model.reciprocal_limit[points][:, self.model.source, None]
        return ((arrival.real**2 + arrival.imag**2).sum(axis=3) * reciprocal).sum(axis=1).max(axis=1)

    def precoders(self, searches: Searches) -> Complexes:
        """(search, user, antenna, stream) in units of √(power limit), cut back to what a penalty let pass."""
        layout, model, precoder = self.batch.layout, self.model, searches.precoder.mT
        if len(reciprocal := self.goal.reciprocal_antenna_limit):
            load = (precoder.real**2 + precoder.imag**2).sum(axis=3) * reciprocal[:, None]
            precoder = precoder / np.sqrt(np.fmax(load, 1))[..., None]
        if len(model.factors):
            load = self.load(searches.trial, searches.point, precoder)
            precoder = precoder / np.sqrt(np.fmax(load * (1 + 1e-12), 1))[:, None, None, None]
        by_user = np.zeros((len(precoder), self.batch.channels.shape[1], *precoder.shape[2:]), complex)
        scale = self.amplitude / np.where(layout.amplitude > 0, layout.amplitude, 1)
        by_user[:, layout.user] = precoder * scale[:, None, None]
        return by_user
