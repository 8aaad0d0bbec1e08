"""The link that the atoms deliver: by their expansion where that holds, and else by the master equation."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats, Integers
from raq_qutip.front_ends.expansions import Expander
from raq_qutip.front_ends.lo_table import table_points
from raq_qutip.front_ends.measurement import Measurement
from raq_qutip.link.expansion import BY_POINT, Expansion, group_signals
from raq_qutip.link.link import Link, in_blocks
from raq_qutip.link.plan import BandPlan
from raq_qutip.qwmmse.front_end import Tuning
from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.adapter.building import Arrays, cached

LARGEST_LOAD = 1.25  # the search keeps below 1, on the channels that it knows
_MOST_BANDS_IN_TIME = 4  # the master equation's cost grows about as their fourth power
_KEPT_POINTS = 2048


class AtomicFrontEnd:
    """In one time slot. With ``always_measure``, the master equation is asked in every trial."""

    def __init__(
        self,
        adapter: TransconductanceAdapter,
        slices: Integers,
        shares: Floats,
        tuning: Tuning | None = None,
        always_measure: bool = False,
    ) -> None:
        self.slices, self.plan = slices, BandPlan.of(slices, shares).with_sub_bands()
        self.field_per_root_watt = adapter.readout.field_per_root_watt
        self._expander, self._tuning, self._always_measure = Expander(adapter), tuning, always_measure
        self.is_slow = adapter.cell.si.cell.is_slow
        self.has_many_bands = not self.is_slow and adapter.cell.bands > _MOST_BANDS_IN_TIME
        self._in_table: dict[bytes, int] = {}
        self._at = lru_cache(maxsize=_KEPT_POINTS)(self._expansion_at)

    def _cached(self, name: str, fields: Floats, build: Callable[[], Arrays]) -> Expansion:
        key = self._expander.adapter.key, self.plan, fields.tobytes()
        return self._expander.expansion(self.plan, cached(name, key, build))

    @cached_property
    def table(self) -> Expansion:
        """The scenario's LO point, then with free LO fields many others. All have the sub-bands of `plan`."""
        expander, tuning, own = self._expander, self._tuning, self._expander.cell.lo
        table = self._cached("expansion", own, lambda: expander.point(own, self.plan))
        if tuning is not None:
            bounds = np.array([tuning.lo_min, tuning.lo_max])
            others = self._cached("lo-table", bounds, lambda: table_points(expander, self.plan, tuning))
            table = Expansion.joined([table, others])
        self._in_table = {lo.tobytes(): point for point, lo in enumerate(table.lo)}
        return table

    @property
    def keeps_to_expansion(self) -> bool:
        """Whether the master equation takes minutes for a trial. A search then asks it only if it must."""
        has_expansion = self.table.coefficients.any(axis=(1, 2))
        if self.is_slow:
            return bool(has_expansion.all())
        return self.has_many_bands and bool(has_expansion.any())

    def load(self, lo: Floats, arrivals: Complexes) -> Floats:
        """Each trial's, at its own LO point."""
        load = np.empty(len(lo))
        for trials, expansion, points in self._expansions(lo):
            load[trials] = expansion.load(
                points, group_signals(expansion.plan, self.slices, arrivals[trials])
            )
        return load

    def affordable(self, lo: Floats) -> Floats:
        """LO points (trial, band) as they are; in a slow cell, the nearest of the table's."""
        if not self.is_slow:
            return lo
        stretched, known = self._expander.cell.tree.stretched, self.table.lo
        return known[np.linalg.norm(stretched(lo)[:, None] - stretched(known), axis=2).argmin(axis=1)]

    def prepare(self, with_table: bool) -> None:
        """Build what many trials share."""
        if with_table:
            self._at(self.table.lo[0].tobytes())
        elif self._tuning is None:
            self._at(self._expander.cell.lo.tobytes())

    def _expansion_at(self, key: bytes) -> Expansion:
        """With one point, on the sub-bands that its response needs."""
        expander, lo = self._expander, np.frombuffer(key).copy()

        def build() -> Arrays:
            plan = expander.fitted_plan(lo, self.plan)
            if plan == self.plan and key in self._in_table:
                arrays: Arrays = {name: getattr(self.table, name)[[self._in_table[key]]] for name in BY_POINT}
            else:
                arrays = expander.point(lo, plan)
            return {**arrays, "edges": np.array(plan.edges)}

        if self.is_slow:
            return self._cached("fitted-expansion", lo, build)
        return expander.expansion(self.plan, build())

    def needs_more_sub_bands(self, lo: Floats) -> Booleans:
        """For LO points (trial, band): whether the table's own sub-bands miss some of the response."""
        return np.array([self._at(point.tobytes()).plan is not self.plan for point in lo], bool)

    def _expansions(self, lo: Floats) -> Iterator[tuple[Integers, Expansion, Integers]]:
        """For each plan: the trials that need it, an expansion, and each of those trials' point in it."""
        distinct, place = np.unique(lo, axis=0, return_inverse=True)
        by_plan: dict[BandPlan, dict[int, Expansion]] = defaultdict(dict)
        for number, point in enumerate(distinct):
            expansion = self._at(point.tobytes())
            by_plan[expansion.plan][number] = expansion
        for own in by_plan.values():
            trials = np.flatnonzero(np.isin(place, list(own)))
            yield (
                trials,
                Expansion.joined(list(own.values())),
                np.searchsorted(list(own), place.ravel()[trials]),
            )

    def links(self, lo: Floats, arrivals: Complexes) -> Iterator[tuple[Integers, Link]]:
        for trials, expansion, all_points in self._expansions(lo):
            for rows in in_blocks(np.arange(len(trials)), expansion.plan, arrivals):
                points = all_points[rows]
                signals = group_signals(expansion.plan, self.slices, arrivals[trials[rows]])
                link = expansion.link(points, signals)
                beyond = (expansion.load(points, signals) > LARGEST_LOAD) | self._always_measure
                if beyond.any():
                    assert link.gain_change is not None and link.distortion is not None
                    measurement = Measurement(self._expander.adapter, expansion.plan)
                    given = expansion.lo[points[beyond]], signals[beyond], link.noise[beyond, :, 0, 0]
                    gain, link.distortion[beyond] = measurement.measure(*given)
                    link.gain_change[beyond] = gain - link.gain[beyond, ..., None]
                yield trials[rows], link


class WithoutDistortion:
    """The same atoms for weak signals. A design's rates here bound those that it delivers."""

    def __init__(self, atoms: AtomicFrontEnd) -> None:
        self.slices, self._atoms = atoms.slices, atoms

    def links(self, lo: Floats, arrivals: Complexes) -> Iterator[tuple[Integers, Link]]:
        for trials, expansion, points in self._atoms._expansions(lo):
            for rows in in_blocks(np.arange(len(trials)), expansion.plan, arrivals):
                yield trials[rows], expansion.small_signal_link(points[rows])
