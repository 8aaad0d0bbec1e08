"""The rates that the atoms deliver in one time slot, by the expansion or else by the master equation."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats, Integers
from raq_qutip.errors import InputError, warn
from raq_qutip.qwmmse import FrontEnd, Solution
from raq_qutip.qwmmse.api import Options, better_of, utility, weighted_sum
from raq_qutip.qwmmse.distortion import Decoder, DistortionTable, SubBandLink, best_points
from raq_qutip.qwmmse.eigenbeams import eigenbeams, solve_eigenbeams, stream_terms
from raq_qutip.qwmmse.general.delivered import solve_delivered
from raq_qutip.qwmmse.problem import Batch
from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.adapter.measurement import FULL, QUICK, SHORT, Measurement
from raq_qutip.scenario.resolved import Resolved
from raq_qutip.schemes.allocation import Allocation
from raq_qutip.schemes.description import Scheme

ESTIMATED_TRIALS = 4
LARGE_LOSS = 0.2  # of the linear model's rate: beyond it a study warns

_LARGEST_LOAD = 1.25  # the optimiser keeps below 1, on the channels that it knows
# Of one core, as the adapter counts them: for each trial that is scored, and for each scheme's estimate.
_SCORING_SECONDS, _COLD_ESTIMATE_SECONDS, _WARM_ESTIMATE_SECONDS = 5.0, 0.0125, 1.0
_FAINT = 0.02  # of the noise
_CLOSE = 0.95  # two searches' rates within this ratio are compared exactly
_NUMBERS_AT_ONCE = 2_000_000


def warn_of_linear_parts(si: Resolved, schemes: Sequence[Scheme], waveform: bool = False) -> None:
    """Say where a key of the readout does not reach."""
    readout = si.readout
    for scheme in schemes if readout.distortion else ():
        if callable(scheme.front_end):
            warn(f"readout.distortion does not reach {scheme.name!r}: its own front end stays linear.")
    shifted = readout.if_centre > readout.bandwidth / 2 and not (readout.distortion or readout.if_rolloff)
    if shifted and any(scheme.front_end == "atomic" for scheme in schemes):
        warn(
            "readout.if_centre does not change the linear model's rates, which use the gain at 0 Hz. Set "
            "readout.distortion = true, or readout.if_rolloff = true."
            + " The waveform's bit errors, EVM and measured rate do follow it."
            * waveform
        )


class Delivery:
    """For one slot of a scheme with the atomic front end. Without ``readout.distortion`` it only estimates.

    With that key and ``search``, it builds the table of LO points that `optimise` chooses from.
    """

    def __init__(
        self,
        si: Resolved,
        adapter: TransconductanceAdapter,
        slot: Allocation,
        front_end: FrontEnd,
        search: bool,
    ) -> None:
        self._si, self._slot, self.searches = si, slot, search and si.readout.distortion
        self.model = adapter.distortion(
            slot.shares.tolist(), slot.slice_bands, rough=not si.readout.distortion
        )
        self._points: dict[bytes, int] = {}
        if si.readout.distortion:
            free = slot.free_bands if search else ()
            self.table = DistortionTable(
                **self.model.table(free, np.exp(front_end.log_lo_starts) if free else None)
            )
            self._points = {lo.tobytes(): point for point, lo in reversed(list(enumerate(self.table.lo)))}

    def optimise(self, batch: Batch, options: Options, fixed: Solution | None = None) -> Solution:
        """The precoders and LO fields of the best delivered rate. `score` fills in the rates.

        ``fixed`` saves work if this gave it for the same slot without free LO fields.
        """
        if (kind := self._si.uplink.combiner) != "lmmse":
            table, untuned = self.table, replace(batch, front_end=replace(batch.front_end, tuning=None))
            solution, channels = solve_eigenbeams(untuned, kind, options), batch.by_band(batch.channels)
            streams = stream_terms(batch, kind, eigenbeams(batch)) if len(table.lo) > 1 else None
            slices, weights = self._slot.slices, self._slot.weights
            points = best_points(table, channels, solution.precoder, slices, weights, Decoder(kind), streams)
            return replace(solution, lo=table.lo[points])
        solution = solve_delivered(batch, self.table, options)
        if not self._slot.free_bands:
            return solution
        fixed = fixed or solve_delivered(batch, self._own_point, options)
        close = utility(batch, fixed.user_rate) > _CLOSE * utility(batch, solution.user_rate)
        return better_of(batch, *(self._exact_where(close, batch, found) for found in (solution, fixed)))

    @cached_property
    def _own_point(self) -> DistortionTable:
        return DistortionTable(**self.model.table(()))

    def _exact_where(self, chosen: Booleans, batch: Batch, solution: Solution) -> Solution:
        """With the rates of the expansion in the ``chosen`` trials, in place of the search's own."""
        rates, slices = solution.user_rate.copy(), self._slot.slices
        if chosen.any():
            table, points = self._table_at(solution.lo[chosen])
            arrivals = batch.by_band(batch.channels)[chosen] @ solution.precoder[chosen]
            rates[chosen] = table.user_rates(
                table.link(points, table.covariances(arrivals, slices)), arrivals, slices
            )
        return replace(solution, user_rate=rates)

    def score(
        self,
        channels: Complexes,
        solution: Solution,
        first_trial: int,
        decoder: Decoder,
        measure: bool = False,
    ) -> tuple[Solution, Floats]:
        """The ``solution`` with its delivered rates on the true ``channels``.

        Also the power (2, trial) of the signals and of the distortion. With ``measure``, the master equation
        is asked in every trial.
        """
        scored, power, unknown = self._score(
            channels, solution, first_trial, decoder, None if measure else _SCORING_SECONDS
        )
        if unknown.any():
            warn(
                "readout.distortion: some signals are too strong for the third-order expansion, and this "
                "receiver's master equation would take too long, so their rates are NaN. Lower the power, or "
                "let the accelerated method choose the precoders."
            )
        scored.user_rate[unknown] = power[:, unknown] = np.nan
        if self.searches and scored.history is not None and scored.gain_history is not None:
            last = np.arange(len(unknown)), np.isfinite(scored.history).sum(axis=1) - 1
            scored.history[last] = weighted_sum(scored.user_rate, self._slot.weights)
            scored.gain_history[last] = scored.gain
        return scored, power

    def estimate(
        self, channels: Complexes, solution: Solution, first_trial: int, decoder: Callable[[], Decoder]
    ) -> Floats:
        """The slot's part (trial,) of the delivered spectral efficiency, for a study's first trials.

        It is NaN where it would take too long, or −∞ if then it is clear at least that the loss is large.
        """
        estimate, rows = np.full(len(channels), np.nan), slice(max(0, ESTIMATED_TRIALS - first_trial))
        if not rows.stop:
            return estimate
        cell, elements = self._si.cell, channels.shape[3]
        seconds = _WARM_ESTIMATE_SECONDS if cell.is_slow else _COLD_ESTIMATE_SECONDS
        kernels = (ESTIMATED_TRIALS if self._slot.free_bands else 1) * self.model.seconds_per_point
        algebra = (
            ESTIMATED_TRIALS
            * 1e-8
            * elements
            * (elements * (elements + self.model.product_count) + elements * channels[0, :, :, 0].size)
        )
        if kernels + algebra > seconds:
            return estimate
        first = replace(
            solution, lo=solution.lo[rows], precoder=solution.precoder[rows], combiner=None, history=None
        )
        # An estimate never ends a study: a plugin's LO fields may lie anywhere, and a cell may be opaque.
        with suppress(InputError, np.linalg.LinAlgError):
            scored, _, unknown = self._score(
                channels[rows], first, first_trial, decoder().of(rows), seconds / ESTIMATED_TRIALS
            )
            delivered, printed = (
                weighted_sum(rates, self._slot.weights)
                for rates in (scored.user_rate, solution.user_rate[rows])
            )
            estimate[rows] = np.select(
                [~unknown, delivered < (1 - LARGE_LOSS) * printed], [delivered, -np.inf], np.nan
            )
        return estimate

    def _score(
        self,
        channels: Complexes,
        solution: Solution,
        first_trial: int,
        decoder: Decoder,
        seconds: float | None,
    ) -> tuple[Solution, Floats, Booleans]:
        """Beyond the expansion, the master equation is asked if it takes at most ``seconds`` for a trial.

        Otherwise the trial is marked. With None, every trial is measured, however long it takes.
        """
        decoder = decoder._replace(keep_combiner=solution.combiner is not None)
        elements, slices, parts = channels.shape[3], self._slot.slices, []
        size = max(1, _NUMBERS_AT_ONCE // (20 * elements * (elements + channels[0, ..., 0].size)))
        for rows in (slice(first, first + size) for first in range(0, len(channels), size)):
            table, points = self._table_at(solution.lo[rows])
            precoder = solution.precoder[rows]
            covariances = table.covariances(channels[rows] @ precoder, slices)
            link, unknown = self._link(table, points, covariances, first_trial + rows.start, seconds)
            rates, combiner = decoder.of(rows).rates(table, link, channels[rows], precoder, slices)
            power = np.transpose(table.signal_to_distortion(link, covariances))
            parts.append((rates, combiner, table.mean_gain(points), power, unknown))
        rates, combiner, gain, power, unknown = (np.concatenate(part) for part in zip(*parts, strict=True))
        kept = None if solution.combiner is None else combiner
        scored = replace(solution, user_rate=self._si.uplink.data_share * rates, gain=gain, combiner=kept)
        return scored, power.T, unknown

    def _link(
        self,
        table: DistortionTable,
        points: Integers,
        covariances: Complexes,
        first_trial: int,
        seconds: float | None,
    ) -> tuple[SubBandLink, Booleans]:
        link = table.link(points, covariances)
        unknown = (table.load(points, covariances) > _LARGEST_LOAD) | (seconds is None)
        # On a lattice that misses resonances, the expansion is good only while its distortion is faint.
        rough = _is_distorted(link) & (not self.model.resolves_atoms and not self.model.rough)
        if (unknown | rough).any() and (measurement := self._measurement(seconds)):
            unknown |= rough
            trials = (first_trial + np.flatnonzero(unknown)).tolist()
            measured = measurement.measure(table.lo[points[unknown]], covariances[unknown], trials)
            link.gain[unknown], link.distortion[unknown] = measured
            unknown[:] = False
        elif rough.any():
            warn(
                "readout.distortion: the IF band is too wide, or the bands are too many, to resolve the "
                "atoms' narrowest resonances, so the delivered rates may be off by 10 % or more. A "
                "cell.transit_rate widens the resonances."
            )
        return link, unknown

    def nonlinear_part(
        self, lo: Floats, arrivals: Complexes, first_trial: int
    ) -> tuple[Complexes, Complexes]:
        """The change of gain and the distortion behind `score`, shaped as in a `SubBandLink`, for H·V.

        Both are zero where the rates are not known.
        """
        table, points = self._table_at(lo)
        covariances = table.covariances(arrivals, self._slot.slices)
        link, unknown = self._link(table, points, covariances, first_trial, _SCORING_SECONDS)
        change = link.gain - table.gain[points, ..., None]
        change[unknown] = link.distortion[unknown] = 0
        return change, link.distortion

    def _table_at(self, lo: Floats) -> tuple[DistortionTable, Integers]:
        """A table with these LO points (trial, band), and each trial's place in it."""
        known = np.array([self._points.get(point.tobytes(), -1) for point in lo])
        if (known >= 0).all():
            return self.table, known
        points, places = np.unique(lo, axis=0, return_inverse=True)
        return DistortionTable(**self.model.at(points)), places.ravel()

    def _measurement(self, seconds: float | None) -> Measurement | None:
        """The best one that takes at most ``seconds`` for a trial."""
        each = (
            Measurement(self.model, effort) for effort in ((QUICK,) if self.model.rough else (FULL, SHORT))
        )
        return next((one for one in each if seconds is None or one.seconds_per_trial <= seconds), None)


def _is_distorted(link: SubBandLink) -> Booleans:
    distortion, noise = (
        np.trace(part, axis1=2, axis2=3).real.mean(axis=1) for part in (link.distortion, link.noise)
    )
    return distortion > _FAINT * noise
