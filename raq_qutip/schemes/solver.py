"""Runs a list of schemes on chunks of channels, for one scenario."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import constants

from raq_qutip import qwmmse
from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.arrays import Trials, plain_array
from raq_qutip.channels import coupling_matrices
from raq_qutip.errors import InputError
from raq_qutip.physics.blackbody import field_per_root_watt
from raq_qutip.qwmmse import FrontEnd, Problem, Solution
from raq_qutip.qwmmse.api import capacity_batch, solve_batch, weighted_sum
from raq_qutip.qwmmse.distortion import Decoder
from raq_qutip.qwmmse.eigenbeams import solve_eigenbeams
from raq_qutip.qwmmse.front_end import exact_response, response_at
from raq_qutip.qwmmse.problem import COMBINER_AXES, PRECODER_AXES, Batch, make_batch, plain_channels
from raq_qutip.receiver import Receiver
from raq_qutip.receiver.adapter.measurement import FULL, Measurement
from raq_qutip.scenario import Scenario
from raq_qutip.schemes.allocation import Allocation, allocate
from raq_qutip.schemes.combining import check_eigenbeams, on_true_channels, refuse_own_solve, require_elements
from raq_qutip.schemes.delivery import Delivery, warn_of_linear_parts
from raq_qutip.schemes.description import Scheme
from raq_qutip.schemes.objectives import check_objective
from raq_qutip.schemes.own_solve import checked_solution, own_decoder
from raq_qutip.schemes.pilots import Draw, Pilots, check_pilots, draw_pilots
from raq_qutip.schemes.report import Arrays, Atoms, report
from raq_qutip.schemes.settings import Settings
from raq_qutip.schemes.variables import COMPLEX, DETAILS, OF_WAVEFORMS, VARIABLES
from raq_qutip.schemes.workload import Workload, workload

LO_AXES = ("band",), ("trial", "band"), ("trial", "slot", "band")


class SchemeSolver:
    """Cheap to make and to pickle; each process builds the receiver and its tables on first use."""

    def __init__(self, scenario: Scenario, schemes: Sequence[Scheme], settings: Settings) -> None:
        self.scenario, self.schemes, self.settings = scenario, list(schemes), settings
        si = scenario.si
        self._allocations = [allocate(scheme, scenario) for scheme in self.schemes]
        if settings.capacity and np.ptp(np.array(si.uplink.weights)[si.uplink.present]) > 0:
            raise InputError("capacity: the bound is defined for equal weights, but uplink.weights differ.")
        if si.ambient_temperature == 0 and any(scheme.front_end == "classical" for scheme in self.schemes):
            raise InputError(
                "ambient_temperature: at 0 K a classical receiver has no noise (k·T·F·BW) "
                "and so no finite rate. Give a temperature above 0 K, or run the atomic schemes alone."
            )
        refuse_own_solve(si.uplink, self.schemes)
        check_pilots(si, self.schemes, self._allocations)
        slots = max(map(len, self._allocations))
        left_out = {"slot_lo_field": slots == 1, "capacity": not settings.capacity}
        left_out |= dict.fromkeys(DETAILS, not settings.keep_solutions)
        left_out |= dict.fromkeys(OF_WAVEFORMS, True)
        left_out["channel_nmse"] = not si.uplink.pilots
        left_out["channel_estimate"] = not (si.uplink.pilots and settings.keep_solutions)
        left_out |= {
            "signal_to_distortion": not si.readout.distortion,
            "delivered_estimate": si.readout.distortion,
        }
        left_out["estimated_loss"] = True  # a study makes it of the first trials' delivered_estimate
        self.variables = [name for name in VARIABLES if not left_out.get(name)]
        self.sizes = {
            "scheme": len(self.schemes),
            "band": len(si.bands),
            "user": si.uplink.users_per_band,
            "element": si.array.elements,
            "antenna": si.uplink.antennas,
            "stream": si.uplink.streams,
            "slot": slots,
            "iteration": settings.options.max_iterations + 1,
        }
        self._problems: list[list[Problem]] = []
        self._pilots: dict[object, Pilots] = {}
        self._deliveries: dict[tuple[int, int], Delivery] = {}  # by scheme and slot, for the atomic front end
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.scenario, self.schemes, self.settings)

    @cached_property
    def _workload(self) -> Workload:
        settings, slices = (
            self.settings,
            max(len(slot.shares) for slots in self._allocations for slot in slots),
        )
        return workload(
            self.scenario.si, self.sizes, slices, settings.method, settings.keep_solutions, settings.capacity
        )

    @property
    def chunk_trials(self) -> int:
        return self._workload.chunk_trials

    @property
    def work_bytes(self) -> int:
        return self._workload.bytes

    @cached_property
    def _adapter(self) -> Any:
        return Receiver(self.scenario).adapter

    @cached_property
    def _coupling(self) -> Complexes:
        return coupling_matrices(self.scenario)

    def _fixed_front_end(self, scheme: Scheme) -> FrontEnd:
        si = self.scenario.si
        if scheme.front_end == "classical":
            noise = constants.k * si.ambient_temperature * si.classical.noise_figure * si.readout.bandwidth
            return FrontEnd.fixed(np.ones(len(si.bands)), noise * np.eye(si.array.elements))
        if callable(scheme.front_end):
            made = scheme.front_end(self.scenario)
            if not isinstance(made, FrontEnd):
                raise InputError(
                    f"Scheme {scheme.name!r}: front_end must return a qwmmse.FrontEnd, "
                    f"but returned {type(made).__name__}."
                )
            return replace(made)  # read-only again, even if it has been pickled on the way
        return replace(FrontEnd.tunable(self._adapter), tuning=None)

    def check_design(self) -> None:
        """Refuse settings under which `solve` has no solution. `evaluate` is not bound by them."""
        si, settings = self.scenario.si, self.settings
        check_objective(si.uplink, self.schemes, settings.method, settings.capacity)
        check_eigenbeams(si, self.schemes, self._allocations, settings.method)
        warn_of_linear_parts(si, self.schemes, settings.waveform)

    def pilots_of(self, scheme: Scheme) -> Pilots:
        key = id(scheme.front_end) if callable(scheme.front_end) else scheme.front_end, scheme.coupling
        if key not in self._pilots:
            coupling = self._coupling if scheme.coupling else None
            self._pilots[key] = Pilots(self.scenario.si, scheme, self._fixed_front_end(scheme), coupling)
        return self._pilots[key]

    def _known(self, row: int, seen: Complexes, draw: Draw | None) -> tuple[Complexes, Arrays]:
        """A scheme's channels as its receiver knows them, and the variables that describe an estimate."""
        if draw is None:
            return seen, {}
        scheme, slots = self.schemes[row], self._allocations[row]
        tables = []
        if scheme.front_end == "atomic" and self.scenario.si.readout.distortion:
            tables = [self._deliveries[row, number].table for number in range(len(slots))]
        estimate, nmse = self.pilots_of(scheme).estimate(seen, slots, draw, tables)
        return estimate, {"channel_estimate": estimate, "channel_nmse": nmse}

    def prepare(self) -> None:
        """Build the front ends, their tables and LO scans, so that threads find them ready."""
        with self._lock:
            if self._problems:
                return
            for scheme, slots in zip(self.schemes, self._allocations, strict=True):
                for slot in (
                    slots if scheme.front_end == "atomic" and self.scenario.si.readout.distortion else ()
                ):
                    self._adapter.distortion(slot.shares, slot.slice_bands).refuse_if_too_slow(
                        bool(slot.free_bands)
                    )
            tunable = {
                free: FrontEnd.tunable(self._adapter, free)
                for free in {slot.free_bands for slots in self._allocations for slot in slots} - {()}
            }
            for front_end in tunable.values():
                response_at(front_end, np.exp(front_end.log_lo_starts[:1]))
            for scheme in self.schemes if self.scenario.si.uplink.pilots else ():
                self.pilots_of(scheme)
            problems = [
                [
                    slot.problem(tunable.get(slot.free_bands) or self._fixed_front_end(scheme))
                    for slot in slots
                ]
                for scheme, slots in zip(self.schemes, self._allocations, strict=True)
            ]
            for row, scheme in enumerate(self.schemes):
                for number, problem in enumerate(problems[row] if scheme.front_end == "atomic" else ()):
                    search = self.settings.method == "accelerated" and scheme.solve is None
                    self._deliveries[row, number] = self._delivery(
                        self._allocations[row][number], problem, search
                    )
            self._problems = problems

    def _delivery(self, slot: Allocation, problem: Problem, search: bool = False) -> Delivery:
        return Delivery(self.scenario.si, self._adapter, slot, problem.front_end, search)

    def seconds_to_measure(self) -> float:
        """About how long the master equation takes for one trial of the slowest scheme."""
        self.prepare()
        return max(Measurement(one.model, FULL).seconds_per_trial for one in self._deliveries.values())

    def resolved(self) -> list[list[object]]:
        """What each scheme's functions made of this scenario: its slots, and any front end of its own."""
        self.prepare()
        resolved: list[list[object]] = []
        for scheme, slots, problems in zip(self.schemes, self._allocations, self._problems, strict=True):
            own = [problem.front_end for problem in problems] if callable(scheme.front_end) else []
            front_ends = [(one.gain, one.lo, one.noise_covariance) for one in own] or scheme.front_end
            resolved.append([scheme.coupling, scheme.solve is None, slots, front_ends])
        return resolved

    def opaque_rows(self) -> list[int]:
        """The schemes that `resolved` does not pin down, since code of their own runs in every trial."""
        self.prepare()
        return [
            row
            for row, scheme in enumerate(self.schemes)
            if scheme.solve is not None
            or (callable(scheme.front_end) and self._problems[row][0].front_end.tuning is not None)
        ]

    def _of_present_users(self, channels: Complexes) -> Complexes:
        present = self.scenario.si.uplink.present
        if not present.all():
            channels = np.where(present[..., None, None], channels, 0)
        return plain_channels(channels)

    def _seen_by(self, scheme: Scheme, channels: Complexes) -> Complexes:
        return self._coupling[:, None] @ channels if scheme.coupling else channels

    def _atoms(self, scheme: Scheme) -> Atoms | None:
        if scheme.front_end != "atomic":
            return None
        return Atoms(self._adapter.conversion, field_per_root_watt(self.scenario.si))

    def _stack(self, reports: list[Arrays], trials: int) -> Arrays:
        """Each variable over the schemes, with NaN for what a scheme does not have and for absent users."""
        stacked = {}
        for name in self.variables:
            parts = {row: arrays[name] for row, arrays in enumerate(reports) if name in arrays}
            least = [
                trials,
                *(1 if dim == "iteration" else self.sizes[dim] for dim in VARIABLES[name].dims[2:]),
            ]
            shape = np.max([least, *(part.shape for part in parts.values())], axis=0)
            dtype = {"iterations": int, "converged": bool}.get(name, complex if name in COMPLEX else float)
            stacked[name] = np.full((len(reports), *shape), 0 if dtype in (int, bool) else np.nan, dtype)
            for row, part in parts.items():
                stacked[name][row][tuple(map(slice, part.shape))] = part
            if VARIABLES[name].dims[2:4] == ("band", "user"):
                stacked[name][:, :, ~self.scenario.si.uplink.present] = np.nan
        return stacked

    def solve(
        self, channels: Complexes, first_trial: int, path_gain: Floats | None = None, measure: bool = False
    ) -> Arrays:
        """The variables (scheme, trial, ...) for the trials from ``first_trial`` on.

        ``path_gain`` (trial, band, user) is what a channel model tells the estimator, if anything.
        With ``measure``, all delivered rates come from the master equation.
        """
        self.prepare()
        channels, reports, si = self._of_present_users(channels), {}, self.scenario.si
        draw = draw_pilots(channels, self.settings.seed, first_trial, path_gain) if si.uplink.pilots else None
        at_fixed_lo: list[tuple[bool, Allocation, Solution]] = []
        # Fixed LO fields go first: a scheme that frees them falls back on that solution.
        for row in sorted(
            range(len(self.schemes)), key=lambda row: bool(self._allocations[row][0].free_bands)
        ):
            scheme, slots = self.schemes[row], []
            seen = self._seen_by(scheme, channels)
            known, further = self._known(row, seen, draw)
            bound, delivered, power = np.zeros(len(seen)), np.zeros(len(seen)), np.zeros((2, len(seen)))
            for number, (slot, problem) in enumerate(
                zip(self._allocations[row], self._problems[row], strict=True)
            ):
                batch, delivery = make_batch(known, problem), self._deliveries.get((row, number))
                if scheme.solve is not None:
                    solution = checked_solution(scheme, seen, problem, self.scenario)
                else:
                    solution = self._optimum(scheme, slot, delivery, batch, first_trial, at_fixed_lo)
                if draw is not None and not (delivery and si.readout.distortion):
                    response = response_at(problem.front_end, solution.lo)
                    solution = on_true_channels(si.uplink, solution, batch, seen, response)
                if self.settings.capacity:
                    bound += weighted_sum(
                        capacity_batch(make_batch(seen, problem), solution.lo).user_rate, slot.weights
                    )

                decoder = partial(self._decoder, scheme, batch, solution, known)
                if delivery and si.readout.distortion:
                    solution, own = delivery.score(seen, solution, first_trial, decoder(), measure)
                    power += own
                elif delivery:
                    delivered += delivery.estimate(seen, solution, first_trial, decoder)
                else:
                    delivered += (
                        np.nan
                        if callable(scheme.front_end)
                        else weighted_sum(solution.user_rate, slot.weights)
                    )
                slots.append((slot, solution))
            further |= {"capacity": bound, "delivered_estimate": delivered, **_ratio(power)}
            further |= self._measured(row, seen, known, [found for _, found in slots], first_trial)
            reports[row] = report(seen, slots, self._atoms(scheme), self.settings.keep_solutions) | further
        return self._stack([reports[row] for row in range(len(reports))], len(channels))

    def _optimum(
        self,
        scheme: Scheme,
        slot: Allocation,
        delivery: Delivery | None,
        batch: Batch,
        first_trial: int,
        at_fixed_lo: list[tuple[bool, Allocation, Solution]],
    ) -> Solution:
        """Solutions of atoms at their fixed LO are kept in ``at_fixed_lo``, for the twins that free it."""
        options, kind = self.settings.options, self.scenario.si.uplink.combiner
        twins = (s for c, a, s in at_fixed_lo if c == scheme.coupling and a.same_but_for_lo(slot))
        twin = next(twins, None) if slot.free_bands else None
        if delivery and delivery.searches:
            solution = delivery.optimise(batch, options, twin)
        elif kind != "lmmse":
            solution = solve_eigenbeams(batch, kind, options)
        else:
            solution = solve_batch(batch, options, first_trial, twin)
        if scheme.front_end == "atomic" and not slot.free_bands:
            at_fixed_lo.append((scheme.coupling, slot, solution))
        return solution

    def _measured(
        self, row: int, channels: Complexes, known: Complexes, solutions: list[Solution], first_trial: int
    ) -> Arrays:
        """What a subclass measures with a scheme's solution for each slot."""
        return {}

    def _decoder(self, scheme: Scheme, batch: Batch, solution: Solution, known: Complexes) -> Decoder:
        si = self.scenario.si
        if scheme.solve is not None:
            return own_decoder(scheme, batch, solution, si.readout.distortion)
        return Decoder(si.uplink.combiner, known if si.uplink.pilots else None)

    def evaluate(
        self, channels: Complexes, precoder: Complexes, lo: Floats | None, combiner: Complexes | None
    ) -> Arrays:
        """The first scheme's variables for a solution; ``lo`` is (trial, band) or (trial, slot, band)."""
        scheme, allocations = self.schemes[0], self._allocations[0]
        atoms = self._atoms(scheme)
        if scheme.solve is not None:
            raise InputError(
                f"scheme: {scheme.name!r} decodes in a way of its own, which evaluate cannot know."
            )
        paired, channels = Trials(channels), self._of_present_users(channels)
        precoder = plain_array(
            precoder, "precoder", PRECODER_AXES, dtype=complex, unit="W**0.5", trials=paired
        )
        if combiner is not None:
            combiner = plain_array(combiner, "combiner", COMBINER_AXES, dtype=complex, trials=paired)
        if lo is not None:
            lo = plain_array(lo, "lo", *LO_AXES, unit="V/m", trials=paired, finite=False)
        if atoms is None:
            if lo is not None and np.isfinite(lo).any():
                raise InputError(f"lo: the scheme {scheme.name!r} has no LO fields; pass None.")
            lo = None
        if lo is not None and lo.ndim == 3 and lo.shape[1] != len(allocations):
            raise InputError(
                f"lo: the scheme {scheme.name!r} has {len(allocations)} time slots, not {lo.shape[1]}."
            )
        front_end = self._fixed_front_end(scheme) if atoms is None else FrontEnd.tunable(self._adapter)
        seen, slots = np.ascontiguousarray(self._seen_by(scheme, channels), complex), []
        si = self.scenario.si
        draw = draw_pilots(channels, self.settings.seed, 0, None) if si.uplink.pilots else None
        for number, slot in enumerate(allocations if atoms and si.readout.distortion else ()):
            self._deliveries[0, number] = self._delivery(slot, slot.problem(front_end))
        (known, further), power = self._known(0, seen, draw), np.zeros((2, len(seen)))
        warn_of_linear_parts(si, self.schemes)
        for number, slot in enumerate(allocations):
            fields = lo[:, number] if lo is not None and lo.ndim == 3 else lo
            problem = slot.problem(front_end)
            solution = qwmmse.evaluate(seen, problem, precoder, fields, combiner)
            if draw is not None or si.uplink.combiner != "lmmse":
                if combiner is None:
                    require_elements(si, scheme, slot, solution.precoder.any(axis=3).sum(axis=3))
                response = (response_at if fields is None else exact_response)(front_end, solution.lo)
                batch = make_batch(known, problem)
                solution = on_true_channels(si.uplink, solution, batch, seen, response, combiner)
            if atoms and si.readout.distortion:
                decoder = Decoder(si.uplink.combiner, known if si.uplink.pilots else None, combiner)
                solution, own = self._deliveries[0, number].score(seen, solution, 0, decoder)
                power += own
            slots.append((slot, solution))
        arrays = report(seen, slots, atoms, self.settings.keep_solutions) | further | _ratio(power)
        stacked = self._stack([arrays], len(channels))
        return {name: array for name, array in stacked.items() if name != "delivered_estimate"}


def _ratio(power: Floats) -> Arrays:
    """From the power of the signals and of the distortion (2, trial). A linear receiver has neither."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return {"signal_to_distortion": power[0] / power[1]}
