"""The whole vapour cell: from LO fields to the probe's transmission T, and its response to weak signals."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.threads import in_parallel, in_turn
from raq_qutip.physics import depletion, reduction
from raq_qutip.physics.accuracy import COARSE, FITTED, Accuracy, usual_for
from raq_qutip.physics.depletion import Derivatives, Modulation
from raq_qutip.physics.equations import Equations
from raq_qutip.physics.further_peaks import further_peaks, warn_if_on_the_partner
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.operators import AtomModel, atom_model
from raq_qutip.physics.rings import RING_COUNTS, Rings, beam_rings
from raq_qutip.physics.rydberg_loss import with_settled_loss
from raq_qutip.physics.sublevels import SublevelAtom
from raq_qutip.physics.vapour import Vapour
from raq_qutip.scenario.resolved import Resolved

# Below this ln(P/P0) the probe saturates nothing, and its Rabi frequency is kept from underflowing.
_WEAKEST_PROBE = -40.0
_POINTS_AT_ONCE = 2048  # bounds the memory, and the wait after Ctrl-C
_LEAST_FREQUENCIES_AT_ONCE = 32  # they share the steady state's way through the cell
_SMOOTH = 0.1  # of the probe's decay rate
_THIN_ENOUGH_FOR_RINGS = 1.0  # an optical depth, up to which the entrance shows how many rings are needed
_EXACT_RINGS_AT_REST = 32
_EXACT_RINGS = 12  # motion smooths how the atoms depend on the intensity

Batch = TypeVar("Batch")
Result = TypeVar("Result")
Items = TypeVar("Items", Floats, list)


class Signals(NamedTuple):
    """How ln T varies at LO points (...) and IFs (F,)."""

    log_transmission: Floats  # (...)
    upper: NDArray  # (..., F, M), in m/V: its response to a signal that far above each LO
    lower: NDArray  # likewise, below
    by_laser: Complexes  # (..., F, laser), in 1/Hz: its response to each laser's frequency
    atomic_noise: Floats  # (..., F), in 1/Hz: a single-sided density


class VapourCell:
    """Solves the scenario's cell, with whichever effects it turns on.

    In a thin cell ln T = −α·L (Beer and Lambert). ``depletion`` has the thick one. The optical depths of the
    isotopes in ``vapours`` add at each place, and the first is the one that the lasers address. The
    further ``peaks`` add theirs: in ``vapours`` if the scenario works near them, and else only in scans.
    Each of the ``rings`` is absorbed on its own. In ``si`` the Rydberg loss is a plain rate.
    """

    def __init__(self, si: Resolved, accuracy: Accuracy | None = None) -> None:
        self.accuracy = accuracy or usual_for(si.cell)
        self.si, self.bands = with_settled_loss(si), len(si.bands)
        self.tree = LevelTree(self.si)
        isotopes = si.sublevels.isotopes if si.sublevels else ()
        self.atoms = [SublevelAtom(self.tree, isotope) for isotope in isotopes]
        self.lo = np.array([band.lo for band in si.bands])
        self.lo_min = np.array([band.lo_min for band in si.bands])
        self.lo_max = np.array([band.lo_max for band in si.bands])
        self.lines = reduction.lines_to_keep(self.atoms[0]) if self.atoms else None
        self._make_vapours()
        warn_if_on_the_partner(self.peaks)

    def __reduce__(self) -> tuple:
        return VapourCell, (self.si, self.accuracy)

    def _make_vapours(self) -> None:
        # Without sublevels, the other isotopes' lines cannot be placed, and they count as transparent.
        models = [(atom_model(self.tree), self.si.cell.abundance)] if not self.atoms else []
        models += [
            (atom.folded(self.lines if atom.route else None), atom.isotope.share) for atom in self.atoms
        ]
        self.vapours = [Vapour(self.tree, model, share, self.accuracy) for model, share in models]
        self.vapour = self.vapours[0]
        self._isotopes = self.vapours.copy()
        self.peaks = further_peaks(self.atoms, self.lines, self.accuracy)
        self._reached = [peak for peak in self.peaks if peak.is_near_scenario]
        self.vapours += [vapour for peak in self._reached for vapour in peak.vapours]

    def at_accuracy(self, accuracy: Accuracy) -> "VapourCell":
        """The same atoms, with other rules for velocity, depth and radius."""
        other = copy.copy(self)
        for name in ("rings", "fitted", "coarse", "plain"):
            vars(other).pop(name, None)
        other.accuracy = accuracy
        other._make_vapours()
        return other

    @cached_property
    def fitted(self) -> "VapourCell":
        """For delivered rates, which ask for many LO points and IFs."""
        return self.at_accuracy(FITTED) if self.si.cell.doppler and self.accuracy.is_exact else self

    @cached_property
    def coarse(self) -> "VapourCell":
        """For distortion and compression."""
        return self.at_accuracy(COARSE) if self.si.cell.doppler and self.accuracy is not COARSE else self

    @cached_property
    def plain(self) -> "VapourCell":
        """A thin slab on the axis, with one state for each level: enough to see where resonances lie."""
        if not self.atoms:
            return self
        cell = replace(self.si.cell, sublevels=False, depletion=False, profile="uniform")
        return VapourCell(replace(self.si, cell=cell, sublevels=None), COARSE)

    @cached_property
    def rings(self) -> Rings:
        """The fewest that more of them would not change, at typical LO fields."""
        if self.si.cell.profile == "uniform" or self.accuracy.is_exact:
            return beam_rings(self.tree, _EXACT_RINGS if self.si.cell.doppler else _EXACT_RINGS_AT_REST)
        if self.accuracy.ring_count:
            return beam_rings(self.tree, self.accuracy.ring_count)
        parameters = self.tree.parameters(self.tree.typical_lo[None])
        weak_probe = self.absorption(self.weakened(parameters, np.array([[_WEAKEST_PROBE]])), order=0)[1]
        is_thin = weak_probe.value[0] < _THIN_ENOUGH_FOR_RINGS

        def trial(count: int) -> tuple[Rings, Derivatives]:
            rings = beam_rings(self.tree, count)
            if is_thin:
                rays = Derivatives(
                    *(-part for part in self.absorption(parameters * rings.scales, order=1)[1])
                )
            else:
                rays = self.along_ray(parameters * rings.scales, order=1)[1]
            return rings, rings.summed(Derivatives(*(part[None] for part in rays)))

        allowed = self.accuracy.ring_error
        counts = RING_COUNTS if self.accuracy is COARSE else RING_COUNTS[2:]
        for (rings, found), (_, finer) in pairwise(map(trial, counts)):
            of_gain = np.abs(found.gradient - finer.gradient) <= allowed * np.abs(finer.gradient)
            if of_gain.all() and abs(found.value - finer.value) <= allowed / 3 * abs(finer.value):
                return rings
        return beam_rings(self.tree, counts[-1])

    @property
    def is_smooth(self) -> bool:
        """Whether motion and loss have washed out all narrow peaks of the gain against the LO fields."""
        return self.si.cell.doppler and self.tree.damping.of_ringing > _SMOOTH * self.si.probe.decay

    @property
    def points_in_a_moment(self) -> int:
        """LO points that take well under a second: a share of the work for one core."""
        cell = self.si.cell
        cost = len(self.rings.weights) * (16 if cell.doppler else 1) * (8 if cell.depletion else 1)
        return max(1, _POINTS_AT_ONCE // cost)

    @property
    def _points_at_once(self) -> int:
        return self.points_in_a_moment if self.atoms else max(1, _POINTS_AT_ONCE // len(self.rings.weights))

    @cached_property
    def full_model(self) -> AtomModel:
        """The scenario's species with all its states, where ``vapour`` may have a smaller model."""
        return self.atoms[0].full() if self.atoms else self.vapour.model

    @cached_property
    def full_equations(self) -> Equations:
        return Equations(self.full_model) if self.atoms else self.vapour.equations

    def full_state(self, parameters: Floats) -> Complexes:
        """ρ of `full_model` at one point (P,), averaged over velocity if the cell has Doppler on."""
        if not self.atoms:
            return self.vapour.state(parameters[None])[0]
        velocities, weights = self.vapour.velocity_classes(parameters, np.zeros(0))
        classes = parameters + np.outer(velocities, self.full_model.doppler_shift)
        unknowns = weights @ self.full_equations.state(classes) / weights.sum()
        return self.full_equations.density_matrix(unknowns[None])[0]

    def log_transmission(self, lo: Floats) -> Derivatives:
        """ln T with its derivatives, at the LO fields (..., M)."""
        return self.solve(self.tree.parameters(lo))[1]

    def solve(self, parameters: Floats, order: int = 2) -> tuple[Complexes, Derivatives]:
        """ρ21 on the axis at the entrance, and ln T up to that ``order``, for parameters (..., P) there."""
        shape, flat = parameters.shape[:-1], parameters.reshape(-1, parameters.shape[-1])
        cell = self._with_peaks_of(flat)
        batches = self._each(lambda batch: cell._solve(batch, order), _split(flat, self._points_at_once))
        coherence, *log_transmission = (
            np.concatenate(parts).reshape(shape + parts[0].shape[1:]) for parts in zip(*batches, strict=True)
        )
        return coherence, Derivatives(*log_transmission)

    def _with_peaks_of(self, parameters: Floats) -> "VapourCell":
        """The cell with the further peaks that these points reach."""
        reached = [peak for peak in self.peaks if peak.weight(parameters).any()]
        if reached == self._reached:
            return self
        other = copy.copy(self)
        other.rings, other._reached = self.rings, reached
        return other

    def signals(self, lo: Floats, frequency: Floats) -> Signals:
        """At the LO fields (..., M) and the IFs (F,) in Hz, which are not negative."""
        parameters = self.tree.parameters(lo.reshape(math.prod(lo.shape[:-1]), self.bands))
        offsets = _split(2 * math.pi * frequency, max(self._points_at_once, _LEAST_FREQUENCIES_AT_ONCE))
        points = _split(
            parameters, max(1, self._points_at_once // max(1, 1 if self.atoms else len(offsets[0])))
        )
        rows = _split(
            self._each(lambda pair: self._modulated(*pair), list(product(points, offsets))), len(offsets)
        )
        value = np.concatenate([row[0][0] for row in rows]).reshape(lo.shape[:-1])
        response, noise = (
            np.concatenate([np.hstack([part[k] for part in row]) for row in rows]) for k in (1, 2)
        )
        shape = (*lo.shape[:-1], len(frequency))
        response = response.reshape(*shape, response.shape[-1])
        in_phase, quadrature, by_detuning = np.split(response, [self.bands, 2 * self.bands], axis=-1)
        upper, lower = in_phase - 1j * quadrature, (in_phase + 1j * quadrature).conj()
        return Signals(value, upper, lower, 2 * math.pi * by_detuning, noise.reshape(shape))

    def sideband_response(self, lo: Floats, frequency: Floats) -> Complexes:
        """The response of ln T, in m/V, to a signal ``frequency`` (F,) Hz above each LO: (..., F, M)."""
        sizes, place = np.unique(np.abs(frequency), return_inverse=True)
        found = self.signals(lo, sizes)
        return np.where(frequency[:, None] < 0, found.lower[..., place, :], found.upper[..., place, :])

    def weakened(self, parameters: Floats, u: Floats) -> Floats:
        """The parameters (point·node, P) where ln(P/P0) of the probe has fallen to u (point, node)."""
        inside = np.repeat(parameters, u.shape[1], axis=0)
        inside[:, self.vapour.probe] *= np.exp(np.maximum(u, _WEAKEST_PROBE) / 2).ravel()
        return inside

    def absorption(self, parameters: Floats, order: int = 2) -> tuple[Complexes, Derivatives]:
        """`Vapour.absorption` at one place, with the optical depths of all isotopes and peaks added."""
        each = (vapour.absorption(parameters, order) for vapour in self._isotopes)
        coherences, depths = zip(*each, strict=True)
        coherence, depth = coherences[0], Derivatives(*_added(depths))
        for peak in self._reached:
            weight = peak.weight(parameters)
            if not (near := np.flatnonzero(weight)).size:
                continue
            ladder, known = (vapour.absorption(parameters[near], order) for vapour in peak.vapours)
            if peak.is_of_species:
                coherence[near] += weight[near] * (ladder[0] - known[0])
            for part, change in zip(depth, _added([ladder[1], known[1]]), strict=True):
                part[near] += (weight[near] * change.T).T
        return coherence, depth

    def modulation(self, parameters: Floats, offsets: Floats) -> Modulation:
        """`Vapour.modulation` at one place, of all isotopes together."""
        return Modulation(*_added(vapour.modulation(parameters, offsets) for vapour in self.vapours))

    def in_rings(self, parameters: Floats) -> Floats:
        """The parameters (point·ring, P) of each ring, from those on the axis (point, P)."""
        return (parameters[:, None] * self.rings.scales).reshape(-1, parameters.shape[-1])

    @property
    def ring_areas(self) -> Floats:
        """In m²: each ring's power over its intensity."""
        assert self.si.probe.waist is not None  # a scenario derives it where it is not written
        intensity = self.rings.scales[:, self.vapour.probe] ** 2
        return math.pi * self.si.probe.waist**2 / 2 * self.rings.weights / intensity

    def along_ray(self, parameters: Floats, order: int = 2) -> tuple[Complexes, Derivatives]:
        """As `solve`, for uniform beams with these parameters (point, P): one ring on its own."""
        coherence, entrance = self.absorption(parameters, order)
        if not self.si.cell.depletion:
            return coherence, Derivatives(*(-part for part in entrance))
        absorption = self._inside(parameters, order)
        return coherence, depletion.log_transmission(absorption, entrance, self.accuracy.depth_rule)

    def _each(self, solve: Callable[[Batch], Result], batches: list[Batch]) -> list[Result]:
        """Sublevels are slow enough to be worth all cores even for a spectrum."""
        if len(batches) == 1 and not self.si.cell.is_slow:
            return [solve(batches[0])]
        return (in_parallel if self.atoms and len(batches) > 1 else in_turn)(
            solve, batches, "solves of the cell"
        )

    def _solve(self, parameters: Floats, order: int) -> tuple:
        coherence, rays = self.along_ray(self.in_rings(parameters), order)
        if (count := len(self.rings.weights)) == 1:
            return coherence, *rays
        rings = Derivatives(*(part.reshape(len(parameters), count, *part.shape[1:]) for part in rays))
        return self.absorption(parameters, order=0)[0], *self.rings.summed(rings)

    def _modulated(self, parameters: Floats, offsets: Floats) -> tuple[Floats, Complexes, Floats]:
        """`depletion.exit_modulation` of the whole beam. The rings' noises are independent."""
        shape = len(parameters), len(self.rings.weights)
        rays = self._modulated_rays(self.in_rings(parameters), offsets)
        _, response, noise = (part.reshape(shape + part.shape[1:]) for part in rays)
        value, shares = self.rings.shares(rays[0].reshape(shape))
        noise = np.einsum("pr,prf->pf", shares**2 / self.ring_areas, noise)
        return value, np.einsum("pr,prfd->pfd", shares, response), noise

    def _modulated_rays(self, parameters: Floats, offsets: Floats) -> tuple[Floats, Complexes, Floats]:
        if not self.si.cell.depletion:
            slab = self.modulation(parameters, offsets)
            return -slab.depth, -slab.by_drive, slab.noise

        def modulation(points: Integers, u: Floats) -> Modulation:
            parts = self.modulation(self.weakened(parameters[points], u), offsets)
            return Modulation._make(part.reshape(u.shape + part.shape[1:]) for part in parts)

        entrance = self.absorption(parameters, order=0)[1].value
        absorption = self._inside(parameters, order=0)
        return depletion.exit_modulation(absorption, modulation, entrance, self.accuracy.depth_rule)

    def _inside(self, parameters: Floats, order: int) -> depletion.Absorption:
        def absorption(points: Integers, u: Floats) -> Derivatives:
            parts = self.absorption(self.weakened(parameters[points], u), order)[1]
            return Derivatives(*(part.reshape(u.shape + part.shape[1:]) for part in parts))

        return absorption


def _split(array: Items, size: int) -> list[Items]:
    return [array[start : start + size] for start in range(0, max(len(array), 1), size)]


def _added(results: Iterable[tuple]) -> tuple:
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*results, strict=True))
