"""An atom with hyperfine and Zeeman structure, and the smaller models that stand in for it.

All fields are polarised along one axis and there is no magnetic field. So H keeps m_F, ρ has no element
between different m_F, and the atom is the same in a mirror that turns m_F into −m_F.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
import qutip
from scipy import sparse
from scipy.linalg import block_diag

from raq_qutip._numerics.aliases import Booleans, Floats
from raq_qutip.atoms.level import parse_level
from raq_qutip.atoms.nucleus import coupled_momenta, hyperfine_shift
from raq_qutip.physics.levels import Field, LevelTree
from raq_qutip.physics.operators import AtomModel, assemble
from raq_qutip.scenario.resolved import Isotope

_ROUNDING = 1e-12  # of a sum of Clebsch–Gordan coefficients that is zero


class State(NamedTuple):
    """|F, m_F⟩ of the ground or the probe's level, or |m_J; m_I = m_F − m_J⟩ of a Rydberg level."""

    level: str
    m_f: float
    f: float | None = None
    m_j: float | None = None

    def __str__(self) -> str:
        if self.m_j is None:
            return f"{self.level} F={Fraction(self.f or 0)} mF={Fraction(self.m_f)}"
        return f"{self.level} mJ={Fraction(self.m_j)} mI={Fraction(self.m_f - self.m_j)}"


class SublevelAtom:
    """One isotope's states and dipole operators. Only the scenario's species has Rydberg levels.

    Energies count from the probed line's two hyperfine levels. Rydberg levels have no hyperfine splitting.
    """

    def __init__(self, tree: LevelTree, isotope: Isotope) -> None:
        assert tree.si.sublevels is not None
        self.tree, self.isotope, self.probe = tree, isotope, tree.lasers[0]
        self.line, species = tree.si.sublevels, tree.si.sublevels.isotopes[0]
        self.is_addressed = isotope is species
        self.levels = tree.levels if self.is_addressed else tree.levels[:2]
        ground, excited, spin = tree.ground, self.probe.level, isotope.nuclear_spin
        self.states: list[State] = []
        for level in self.levels:
            if level in (ground, excited):
                momenta = coupled_momenta(_j(level), spin)
                self.states += [State(level, m_f, f) for f in momenta for m_f in _projections(f)]
            else:
                pairs = ((m_j, m_i) for m_j in _projections(_j(level)) for m_i in _projections(spin))
                self.states += [State(level, m_j + m_i, m_j=m_j) for m_j, m_i in pairs]
        self._level_of = np.array([state.level for state in self.states])
        self._to_uncoupled = block_diag(
            *(_coupled_basis(_j(level), spin) for level in (ground, excited)),
            np.eye(sum(state.f is None for state in self.states)),
        )

        def above_line(state: State) -> float:
            if state.f is None:
                return 0.0
            if state.level == ground:
                own, probed = (isotope.ground, state.f), (species.ground, self.line.ground_f)
            else:
                own, probed = (isotope.excited, state.f), (species.excited, self.line.excited_f)
            j, shift = _j(state.level), isotope.probe_shift if state.level == excited else 0.0
            return shift + hyperfine_shift(*own, j, spin) - hyperfine_shift(*probed, j, species.nuclear_spin)

        self.energies = 2 * math.pi * np.array([above_line(state) for state in self.states])

    def of_f(self, level: str, f: float) -> Booleans:
        """Which states belong to this hyperfine level."""
        return np.array([(state.level, state.f) == (level, f) for state in self.states])

    def hyperfine_levels(self, level: str) -> dict[float, float]:
        """The energy of each F, in rad/s."""
        pairs = zip(self.states, self.energies.tolist(), strict=True)
        return {state.f: energy for state, energy in pairs if state.level == level and state.f is not None}

    def dipole(self, lower: str, upper: str, q: int = 0) -> Floats:
        """Σ ⟨J m_J; 1 q|J′ m_J + q⟩·|J′, m_J + q⟩⟨J, m_J| (Wigner–Eckart). It leaves the nucleus alone."""
        matrix = np.zeros((len(self.states),) * 2)
        if {lower, upper} <= set(self.levels):
            nucleus = np.eye(len(_projections(self.isotope.nuclear_spin)))
            block = np.ix_(self._level_of == upper, self._level_of == lower)
            matrix[block] = np.kron(_clebsch_gordan(_j(lower), _j(upper), q), nucleus)
        return _tidy(self._to_uncoupled.T @ matrix @ self._to_uncoupled)

    def raising(self, field: Field) -> Floats:
        """A field's dipole operator, in units of the table's dipole, which is that of m_J = 1/2."""
        upper, lower = (field.level, field.start)[:: field.sign]
        return self.dipole(lower, upper) / qutip.clebsch(_j(lower), 1, _j(upper), 0.5, 0, 0.5)

    def full(self) -> AtomModel:
        """Every state. The probe's level decays through the three dipole operators."""
        emission = [self._emission(q) for q in (-1, 0, 1)]
        return self._model(self.states, self.energies, self.raising, emission, lambda state: 1)

    def folded(self, reduced: bool) -> AtomModel:
        """The states of m_F ≥ 0 that the fields can reach, each of which stands for its mirror image too.

        Decay leaves no coherence between the ground's hyperfine levels. In the ``reduced`` model only the
        probed line leads on to the Rydberg levels, each of which then has one bright state for each |m_J|.
        Every other line is a two-level absorber, which shares its populations with the rest.
        """
        states, vectors = zip(*self._folded_states(reduced), strict=True)
        basis, place = np.transpose(vectors), {state: index for index, state in enumerate(states)}
        m_f = np.array([state.m_f for state in states])
        is_ground, is_excited = (np.array([s.level == level for s in states]) for level in self.levels[:2])
        probed = np.array([self._is_probed(state) for state in states])

        def raising(field: Field) -> Floats:
            matrix = _tidy(basis.T @ self.raising(field) @ basis)
            return matrix * probed if reduced and field.start == self.probe.level else matrix

        emission: list[Floats] = []
        for q in (-1, 0, 1):
            for state, amplitudes in zip(self.states, _tidy(self._emission(q) @ basis), strict=True):
                if amplitudes.any():
                    emission.append(np.zeros((len(states),) * 2))
                    emission[-1][place[state._replace(m_f=abs(state.m_f))]] = amplitudes
        energies = self.energies @ basis**2
        model = self._model(list(states), energies, raising, emission, lambda state: 2 if state.m_f else 1)
        followed = m_f[:, None] == m_f
        if reduced:
            ladder, line = probed | ~(is_ground | is_excited), np.outer(is_ground, is_excited)
            followed &= np.outer(ladder, ladder) | line | line.T | np.eye(len(states), dtype=bool)
        return replace(model, followed=followed)

    def _is_probed(self, state: State) -> bool:
        probed = (self.tree.ground, self.line.ground_f), (self.probe.level, self.line.excited_f)
        return (state.level, state.f) in probed

    def _emission(self, q: int) -> Floats:
        """Summed over q, C†·C is 1 on the probe's level."""
        return self.dipole(self.tree.ground, self.probe.level, q).T

    def _folded_states(self, reduced: bool) -> list[tuple[State, Floats]]:
        """Each with its amplitudes in the full model's states."""
        highest = max(state.m_f for state in self.states if state.level == self.tree.ground)
        found: list[tuple[State, Floats]] = [
            (state, vector)
            for state, vector in zip(self.states, np.eye(len(self.states)), strict=True)
            if 0 <= state.m_f <= highest
            and (state.m_j is None or (not reduced and abs(state.m_j) <= _j(self.probe.level)))
        ]
        if not reduced or not self.is_addressed:
            return found
        m_j = np.array([abs(state.m_j or 0) for state in self.states])
        lit = self.raising(self.probe) @ [self._is_probed(state) for state in self.states] != 0
        waiting = [(state, vector) for state, vector in found if self._is_probed(state) and vector @ lit]
        onward = {field: self.raising(field) for field in self.tree.fields[1:]}
        for state, vector in waiting:
            for field, raising in onward.items():
                if field.start == state.level:
                    driven = _tidy((raising if field.sign > 0 else raising.T) @ vector)
                    for size in np.unique(m_j[driven != 0]).tolist():
                        part = driven * (m_j == size)
                        found.append((State(field.level, state.m_f, m_j=size), part / np.linalg.norm(part)))
                        waiting.append(found[-1])
        return found

    def _model(
        self,
        states: list[State],
        energies: Floats,
        raising: Callable[[Field], Floats],
        emission: list[Floats],
        stands_for: Callable[[State], int],
    ) -> AtomModel:
        """Transit, and the decay of a Rydberg level, refill all ground sublevels evenly."""
        tree, size = self.tree, len(states)
        grounds = {i: stands_for(state) for i, state in enumerate(states) if state.level == tree.ground}
        total = sum(grounds.values())
        jumps = [(self.probe.decay, _operator(matrix)) for matrix in emission]
        for start, state in enumerate(states):
            rate = tree.si.cell.transit_rate + (tree.field_to[state.level].decay if state.f is None else 0)
            jumps += [(rate * n / total, qutip.projection(size, to, start)) for to, n in grounds.items()]
        model = assemble(
            tree, [state.level for state in states], lambda field: _operator(raising(field)), jumps
        )
        return replace(
            model,
            fixed=model.fixed + _operator(np.diag(energies)),
            doppler_shift=tree.doppler_shift(self.isotope.mass),
            labels=tuple(map(str, states)),
            m_f=np.array([state.m_f for state in states]),
        )


def _j(level: str) -> float:
    return parse_level(level).j


def _projections(j: float) -> list[float]:
    return [step - j for step in range(round(2 * j) + 1)]


@cache
def _clebsch_gordan(lower: float, upper: float, q: int) -> Floats:
    columns = _projections(lower)
    return np.array([[qutip.clebsch(lower, 1, upper, m, q, n) for m in columns] for n in _projections(upper)])


@cache
def _coupled_basis(j: float, spin: float) -> Floats:
    """⟨m_J, m_I|F, m_F⟩."""
    coupled = [(f, m_f) for f in coupled_momenta(j, spin) for m_f in _projections(f)]
    uncoupled = [(m_j, m_i) for m_j in _projections(j) for m_i in _projections(spin)]
    return np.array([[qutip.clebsch(j, spin, f, *pair, m_f) for f, m_f in coupled] for pair in uncoupled])


def _tidy(array: Floats) -> Floats:
    return np.where(np.abs(array) > _ROUNDING, array, 0.0)


def _operator(matrix: Floats) -> qutip.Qobj:
    return qutip.Qobj(sparse.csr_matrix(matrix))
