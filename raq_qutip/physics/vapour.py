"""The atoms at one place in the cell: the fast solver, its check, and the average over velocity."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.constants import epsilon_0, hbar

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.interpreter import run
from raq_qutip._numerics.machine_code import run_weighted
from raq_qutip._numerics.recorder import Program
from raq_qutip.errors import InputError
from raq_qutip.physics import programs
from raq_qutip.physics.accuracy import EXACT, Accuracy
from raq_qutip.physics.depletion import Derivatives, Modulation
from raq_qutip.physics.doppler import VelocityRule
from raq_qutip.physics.equations import Drives, Equations
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.operators import AtomModel
from raq_qutip.physics.programs import MARGINS
from raq_qutip.physics.skeleton import Skeleton
from raq_qutip.physics.velocities import VelocityRules

Solver = Callable[[Floats], NDArray[Any]]  # from the parameters (atom, P) to some values (atom, ...)

_MATRIX_ENTRIES_AT_ONCE = 200_000
_UNKNOWNS_AT_ONCE = 40_000  # larger arrays come fresh from the system, and slowly
_ALL_BUT_ZERO = 1e-6  # rad/s


class Vapour:
    """Solves for batches of parameters (point, P), averaged over velocity if the cell has Doppler on.

    The optical depth of a thin slab as long as the cell is α·L = −κ·L·Im ρ21, with
    κ = 2·kp·N0·μ12²/(ε0·ħ·Ωp) (Zhu and Dai, arXiv:2509.07832, section II-C). N0 is this isotope's ``share``
    of the cell's density.
    """

    def __init__(
        self,
        tree: LevelTree,
        model: AtomModel,
        share: float = 1.0,
        accuracy: Accuracy = EXACT,
        velocity_rules: VelocityRules | None = None,
    ) -> None:
        _refuse_dark_levels(tree)
        si = tree.si
        self.tree, self.model, self.share, self.accuracy = tree, model, share, accuracy
        self.equations = Equations(model, many=si.cell.doppler)
        self.probe = tree.rabi_index["probe"]
        self._has_sublevels = model.operators.m_f is not None
        self._column_density = share * si.cell.density * si.cell.length
        wavenumber = 2 * math.pi / si.probe.wavelength
        self._strength_per_atom = 2 * wavenumber * si.probe.dipole**2 / (epsilon_0 * hbar)
        self.velocity_rules = velocity_rules or VelocityRules(tree, self.equations, accuracy)
        if not (si.cell.transit_rate and si.cell.doppler):  # transit alone makes the steady state unique
            self._require_unique(tree.parameters(np.array([[band.lo for band in si.bands]])))

    @cached_property
    def derivatives_program(self) -> Program:
        return programs.derivatives(self.equations)

    def depth_per_coherence(self, parameters: Floats) -> Floats:
        """α·L over Im ρ21, for parameters (..., P)."""
        return -self._strength_per_atom * self._column_density / parameters[..., self.probe]

    def state(self, parameters: Floats) -> Complexes:
        """The steady state ρ (point, state, state)."""
        return self.equations.density_matrix(self._averaged(self.equations.state, parameters))

    def mean(self, functional: NDArray[Any], parameters: Floats) -> NDArray[Any]:
        """Of an observable (point,), given as one of `Equations.functional`."""
        return self._averaged(
            lambda atoms: self.equations.state(atoms) @ functional, parameters, for_gains=False
        )

    def absorption(self, parameters: Floats, order: int = 2) -> tuple[Complexes, Derivatives]:
        """ρ21 (point,), and α·L with its derivatives by the LO fields.

        At the ``order`` 0 they are by no field, and at 1 the Hessian may be NaN.
        """
        bands = self.equations.bands if order else 0
        if not self._has_sublevels:
            out = self._by_program(parameters)
        elif order:
            out = self._averaged(
                self.equations.derivatives if order > 1 else self.equations.slopes, parameters
            )
        else:
            out = self.mean(self.equations.coherence, parameters)[:, None].view(float)
        depth = self.depth_per_coherence(parameters)[:, None] * out[:, 1 : 2 + bands + bands**2]
        value, gradient, hessian = depth[:, 0], depth[:, 1 : 1 + bands], depth[:, 1 + bands :]
        if hessian.shape[1] < bands**2:
            hessian = np.full((len(out), bands**2), np.nan)
        return out[:, 0] + 1j * out[:, 1], Derivatives(
            value, gradient, hessian.reshape(len(out), bands, bands)
        )

    def modulation(self, parameters: Floats, offsets: Floats) -> Modulation:
        """At ``offsets`` ≥ 0 in rad/s. The drives are Re s and Im s of each band, then each detuning.

        The noise is that of the atoms in 1 m² of the beam. For N of them, the normally ordered regression
        theorem gives S = ((κ·L)²/N)·Re tr[(c + c†)·(iω − L′)⁻¹·(c·ρ + ρ·c†)], with c = −i·|1⟩⟨2|. L′ is the
        Liouvillian without the refill by transit: an atom that has left takes its fluctuation along.
        """
        cell = self.tree.si.cell
        if cell.atomic_noise and not cell.transit_rate:  # at 0 Hz itself, their fixed number is a spike
            offsets = np.fmax(offsets, _ALL_BUT_ZERO)
        absorption: Floats = np.zeros(len(parameters))
        responses: Complexes = np.zeros((len(parameters), len(offsets), self._drives.count), complex)
        for group, offset in self._sharing_a_rule(offsets) if len(parameters) else ():
            absorption, responses[:, group] = self._responses(parameters, offsets[group], offset)
        if squares := len(self.equations.squares):  # |E + s|² has the part 2·E·Re s
            by_square, responses = np.split(responses, [squares], axis=-1)
            responses[..., :squares] += 2 * parameters[:, None, :squares] * by_square
        per_coherence = self.depth_per_coherence(parameters)
        depth = per_coherence * absorption
        by_drive = responses[..., :-3] * per_coherence[:, None, None]
        by_rabi, by_emission, by_refill = np.moveaxis(responses[..., -3:], -1, 0)
        # Ωp goes as √P, and α as Im ρ21/Ωp.
        by_probe = ((per_coherence * parameters[:, self.probe])[:, None] * by_rabi - depth[:, None]) / 2
        noise = np.zeros(by_probe.shape)
        if cell.atomic_noise:
            correlation = 2 * (by_emission + by_refill / (1j * offsets + cell.transit_rate)).real
            per_atom = self._strength_per_atom / parameters[:, self.probe, None]  # κ·L/N
            noise = self._column_density * per_atom**2 * correlation
        return Modulation(depth, by_drive, by_probe, noise)

    def velocity_classes(
        self, parameters: Floats, offsets: Floats, swing: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The velocities and Maxwell weights of `VelocityRules.at_one_place`, or the atoms at rest."""
        if not self.tree.si.cell.doppler:
            return np.zeros(1), np.ones(1)
        return self.velocity_rules.at_one_place(parameters, offsets, swing)

    @cached_property
    def _drives(self) -> Drives:
        """Any squares, those of `modulation`, the probe's Rabi frequency, and the two sources of noise.

        With L′ in place of L, c·ρ + ρ·c† keeps the trace 2·Im ρ21/(iω + γt), which transit would refill.
        """
        equations, generators = self.equations, self.equations.generators
        refill = (
            self.tree.si.cell.transit_rate * (equations.evolving @ generators.fresh) + equations.right_side
        )
        trace = sparse.csr_array(2 * equations.coherence.imag[None])
        detunings = (equations.terms[index] for index in self.tree.detuning_index.values())
        signals = [*equations.terms[: equations.bands], *equations.quadratures, *detunings]
        noise = [generators.emission, -sparse.csr_array(refill[:, None]) @ trace]
        return Drives([*equations.squares, *signals, equations.terms[self.probe], *noise])

    def _sharing_a_rule(self, offsets: Floats) -> Iterator[tuple[Integers, float]]:
        """The places of ``offsets`` with the same velocity classes, and the offset that stands for them."""
        if not self.tree.si.cell.doppler:
            labels: Floats = np.zeros(len(offsets))
        else:
            labels = self.velocity_rules.standing_for(offsets)
        for label in np.unique(labels).tolist():
            yield np.flatnonzero(labels == label), label

    def _responses(self, parameters: Floats, offsets: Floats, offset: float) -> tuple[Floats, Complexes]:
        """Im ρ21 (point,) and `Equations.responses`, with the velocity classes of the one ``offset``."""
        equations, damping, fewer = self.equations, self.tree.damping, None
        if len(offsets) > 2 and damping.slowest and offsets.any() and not self.accuracy.is_exact:
            fewer = Skeleton.of(offsets, damping, self.accuracy.interpolation_error)
        nodes = offsets if fewer is None else np.array(fewer.nodes)
        parts = np.array_split(nodes, math.ceil(len(nodes) * equations.size / _UNKNOWNS_AT_ONCE))

        def solve(atoms: Floats) -> Complexes:
            state, responses = equations.responses(atoms, parts, self._drives)
            return np.column_stack([state @ equations.coherence.imag, responses.reshape(len(atoms), -1)])

        out = self._averaged(solve, parameters, offset, len(parts[0]))
        responses = out[:, 1:].reshape(len(out), len(nodes), self._drives.count)
        if fewer is not None:
            responses = fewer.weights(offsets) @ np.stack(fewer.parts(responses.swapaxes(0, 1)), axis=1)
        return out[:, 0].real, responses

    def _averaged(
        self, solve: Solver, parameters: Floats, offset: float = 0.0, cost: int = 1, for_gains: bool = True
    ) -> NDArray[Any]:
        """``solve`` takes ``cost`` solves for each atom."""
        batch = max(8, _UNKNOWNS_AT_ONCE // (cost * self.equations.size))
        if not (self.tree.si.cell.doppler and len(parameters)):
            return self._finite(_in_batches(solve, parameters, batch), parameters)

        def of_points(points: Floats) -> NDArray[Any]:
            nodes, weights, starts = self._rules(points, offset, for_gains)
            atoms = np.repeat(points, np.diff(starts), axis=0) + np.outer(nodes, self.model.doppler_shift)
            weighted = (_in_batches(solve, atoms, batch).T * weights).T
            return np.add.reduceat(weighted, starts[:-1])

        return self._finite(_in_batches(of_points, parameters, self._points_at_once), parameters)

    def _by_program(self, parameters: Floats) -> Floats:
        """The outputs of `programs.derivatives`. For a small atom they are the fastest way."""
        program, is_moving = self.derivatives_program, self.tree.si.cell.doppler

        def of_atoms(atoms: Floats) -> Floats:
            out = run(program, atoms)
            if (doubtful := _doubtful(out)).size:
                unique = atoms[doubtful] if is_moving else self._require_unique(atoms[doubtful])
                out[doubtful, :-MARGINS] = self.equations.derivatives(unique, pivoted=True)
            return out[:, :-MARGINS]

        def of_points(points: Floats) -> Floats:
            out = run_weighted(program, points, self.model.doppler_shift, *self._rules(points, 0.0))
            if (doubtful := _doubtful(out)).size:
                out[doubtful, :-MARGINS] = self._averaged(of_atoms, self._require_unique(points[doubtful]))
            return out[:, :-MARGINS]

        if is_moving and self.accuracy.is_exact and len(parameters):
            return _in_batches(of_points, parameters, self._points_at_once)
        return self._averaged(of_atoms, parameters)

    @cached_property
    def _points_at_once(self) -> int:
        return max(1, _MATRIX_ENTRIES_AT_ONCE // max(map(len, self.equations.generators.blocks)) ** 2)

    def _rules(self, parameters: Floats, offset: float, for_gains: bool = True) -> VelocityRule:
        try:
            return self.velocity_rules.for_weak_signals(parameters, offset, for_gains)
        except np.linalg.LinAlgError:
            self._require_unique(parameters)
            raise

    def _finite(self, values: NDArray[Any], parameters: Floats) -> NDArray[Any]:
        if not np.isfinite(values).all():
            self._require_unique(parameters)
        return values

    def _require_unique(self, parameters: Floats) -> Floats:
        """The parameters as they are, unless the steady state is not unique at one of them."""
        lo = parameters[:, : self.equations.bands]
        with np.errstate(over="ignore"):
            if not np.isfinite(lo ** (2 if self.tree.shifts else 1) * self.tree.rabi_per_field).all():
                raise InputError("lo: a Rabi frequency overflows. Give fields such as '40 mV/m'.")
        singular = _in_batches(self.equations.is_singular, parameters, self._points_at_once)
        if not singular.any():
            return parameters
        least = min(field.decay for field in self.tree.fields)
        slowest = [f"{field.section}.decay" for field in self.tree.fields if field.decay <= 10 * least]
        raise InputError(
            f"{', '.join(slowest)}: the ladder has no unique steady state at the LO fields "
            f"{', '.join(f'{field:g}' for field in lo[np.argmax(singular)])} V/m. Population can stay in a "
            "level that never decays, or that decays too slowly compared with the fields and detunings. "
            "Give that level a decay such as '1 kHz', or set cell.transit_rate."
        )


def _in_batches(solve: Solver, inputs: Floats, size: int) -> NDArray[Any]:
    return np.concatenate(
        [solve(inputs[start : start + size]) for start in range(0, max(len(inputs), 1), size)]
    )


def _doubtful(out: Floats) -> Integers:
    """The points with a margin that is negative, or not a number."""
    return np.flatnonzero(~(out[:, -MARGINS:] >= 0).all(axis=1))


def _refuse_dark_levels(tree: LevelTree) -> None:
    lines = tree.fields[len(tree.lasers) :]
    for start in tree.rydberg_levels:
        keys = [f"{band.section}.decay" for band in lines if band.decay == 0 and band.start == start]
        if len(keys) > 1 and tree.si.cell.transit_rate == 0:
            raise InputError(
                f"{', '.join(keys)}: got 0 for each. Two band levels that never decay hold a dark "
                "superposition, so the ladder has no unique steady state, or one that depends on the last "
                "digit of their detunings. Give all but one a decay such as '1 kHz', or set "
                "cell.transit_rate."
            )
