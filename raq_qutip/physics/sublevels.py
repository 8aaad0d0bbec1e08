"""An atom with hyperfine and Zeeman structure, and the smaller models that stand in for it.

All fields are polarised along one axis and there is no magnetic field. So H keeps m_F, ρ has no element
between different m_F, and the atom is the same in a mirror that turns m_F into −m_F.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
import qutip
from scipy import sparse
from scipy.linalg import block_diag

from raq_qutip._numerics.aliases import Booleans, Floats
from raq_qutip.atoms.level import parse_level
from raq_qutip.atoms.nucleus import coupled_momenta, hyperfine_shift
from raq_qutip.physics.levels import LOST, Field, LevelTree
from raq_qutip.physics.operators import AtomModel, Operators, assemble, known_operators, with_values
from raq_qutip.scenario.resolved import Isotope, Resolved

_ROUNDING = 1e-12  # of a sum of Clebsch–Gordan coefficients that is zero


class State(NamedTuple):
    """|F, m_F⟩ of the ground or the probe's level, or |m_J; m_I = m_F − m_J⟩ of a higher one.

    The lost atoms have one state for each m_F.
    """

    level: str
    m_f: float
    f: float | None = None
    m_j: float | None = None

    def __str__(self) -> str:
        if self.level == LOST:
            return f"{LOST} mF={Fraction(self.m_f)}"
        if self.m_j is None:
            return f"{self.level} F={Fraction(self.f or 0)} mF={Fraction(self.m_f)}"
        return f"{self.level} mJ={Fraction(self.m_j)} mI={Fraction(self.m_f - self.m_j)}"


class Route(NamedTuple):
    """A way to the Rydberg levels: a line of the probe, and the control's level or its partner."""

    ground_f: float
    excited_f: float
    to: Literal["control", "partner"] | None = "control"  # None leaves the Rydberg levels out

    @property
    def to_partner(self) -> bool:
        """The partner takes the place of the control's level, and no band couples it."""
        return self.to == "partner"


class SublevelAtom:
    """One isotope's states and dipole operators.

    The species' ``route`` is by default the scenario's. Another isotope without one has no Rydberg levels.
    Energies count from the probed line's two hyperfine levels. Higher levels have no hyperfine splitting.
    """

    def __init__(self, tree: LevelTree, isotope: Isotope, route: Route | None = None) -> None:
        assert tree.si.sublevels is not None
        self.tree, self.isotope, self.probe = tree, isotope, tree.lasers[0]
        self.line = tree.si.sublevels
        own = Route(self.line.ground_f, self.line.excited_f) if isotope is self.line.isotopes[0] else None
        self.route, self._is_further = route or own, route is not None
        self._partner = self.line.partner if route and route.to_partner else None
        self.levels = tree.levels if self.route else tree.levels[:2]
        if route and route.to != "control":
            self.levels = self.levels[: len(tree.lasers) + route.to_partner]

    @cached_property
    def states(self) -> list[State]:
        """All but those of the lost atoms."""
        states, spin = [], self.isotope.nuclear_spin
        for level in self.levels[:2]:
            momenta = coupled_momenta(_j(level), spin)
            states += [State(level, m_f, f) for f in momenta for m_f in _projections(f)]
        for level in self.levels[2:]:
            pairs = ((m_j, m_i) for m_j in _projections(self._j(level)) for m_i in _projections(spin))
            states += [State(level, m_j + m_i, m_j=m_j) for m_j, m_i in pairs]
        return states

    @cached_property
    def _to_uncoupled(self) -> Floats:
        coupled = (_coupled_basis(_j(level), self.isotope.nuclear_spin) for level in self.levels[:2])
        return block_diag(*coupled, np.eye(sum(state.f is None for state in self.states)))

    def hyperfine_levels(self, level: str) -> dict[float, float]:
        """The energy of each F of the ground or the probe's level, in rad/s."""
        isotope, species, j = self.isotope, self.line.isotopes[0], _j(level)
        if level == self.tree.ground:
            constants, shift = isotope.ground, 0.0
            probed = hyperfine_shift(species.ground, self.line.ground_f, j, species.nuclear_spin)
        else:
            constants, shift = isotope.excited, isotope.probe_shift
            probed = hyperfine_shift(species.excited, self.line.excited_f, j, species.nuclear_spin)
        return {
            f: 2 * math.pi * (shift + hyperfine_shift(constants, f, j, isotope.nuclear_spin) - probed)
            for f in coupled_momenta(j, isotope.nuclear_spin)
        }

    @property
    def level_shifts(self) -> dict[str, float]:
        """How far the upper lasers' levels lie above the scenario's, in rad/s, by the laser."""
        control = (self.isotope.control_shift or 0.0) + (self._partner.shift if self._partner else 0.0)
        return {"dressing": 2 * math.pi * self.isotope.dressing_shift, "control": 2 * math.pi * control}

    def _j(self, level: str) -> float:
        return _j(self._partner.level if self._partner and level == self.tree.lasers[-1].level else level)

    def of_f(self, level: str, f: float) -> Booleans:
        """Which states belong to this hyperfine level."""
        return np.array([(state.level, state.f) == (level, f) for state in self.states])

    def dipole(self, lower: str, upper: str, q: int = 0) -> Floats:
        """Σ ⟨J m_J; 1 q|J′ m_J + q⟩·|J′, m_J + q⟩⟨J, m_J| (Wigner–Eckart). It leaves the nucleus alone."""
        matrix = np.zeros((len(self.states),) * 2)
        if {lower, upper} <= set(self.levels):
            nucleus = np.eye(len(_projections(self.isotope.nuclear_spin)))
            level_of = np.array([state.level for state in self.states])
            block = np.ix_(level_of == upper, level_of == lower)
            matrix[block] = np.kron(_clebsch_gordan(self._j(lower), self._j(upper), q), nucleus)
        return _tidy(self._to_uncoupled.T @ matrix @ self._to_uncoupled)

    def raising(self, field: Field) -> Floats:
        """A field's dipole operator, in units of the table's dipole, which is that of m_J = 1/2."""
        upper, lower = (field.level, field.start)[:: field.sign]
        j = self._j if field in self.tree.lasers else _j
        return self.dipole(lower, upper) / qutip.clebsch(j(lower), 1, j(upper), 0.5, 0, 0.5)

    def full(self) -> AtomModel:
        """Every state."""
        return self._model("full", self._full_operators)

    def folded(self, lines: tuple[float, ...] | None) -> AtomModel:
        """The states of m_F ≥ 0 that the fields can reach, each of which stands for its mirror image too.

        Decay leaves no coherence between the ground's hyperfine levels. With ``lines``, the model is reduced:
        each higher level has only the bright states of the probed line, one for each |m_J|. Of the probe's
        level, the F′ in ``lines`` are coherent with them. Every other line is a two-level absorber, which
        shares its populations with the rest.
        """
        return self._model(lines, lambda: self._folded_operators(lines))

    def _model(self, kind: object, build: Callable[[], Operators]) -> AtomModel:
        probed = self.route, self._is_further
        operators = known_operators.get((self.tree.ladder, self.isotope.nuclear_spin, probed, kind), build)
        hyperfine = {
            _name(level, f): energy
            for level in self.levels[:2]
            for f, energy in self.hyperfine_levels(level).items()
        }
        model = with_values(self.tree, operators, self.isotope.mass, hyperfine | self.level_shifts)
        if not (self.route and self._is_further):
            return model
        model.scales[self.tree.rabi_index["control"]] = self._partner.strength if self._partner else 1.0
        start = self.hyperfine_levels(self.tree.ground)[self.route.ground_f]
        return replace(model, peak_detuning=self.level_shifts["control"] - start)

    def _full_operators(self) -> Operators:
        emission = {laser: [self._emission(laser, q) for q in (-1, 0, 1)] for laser in self._emitting}
        return self._operators(self.states, self.raising, emission, lambda state: 1)

    def _folded_operators(self, lines: tuple[float, ...] | None) -> Operators:
        states, vectors = zip(*self._folded_states(reduced=lines is not None), strict=True)
        basis, place = np.transpose(vectors), {state: index for index, state in enumerate(states)}
        is_ground, is_excited = (np.array([s.level == level for s in states]) for level in self.levels[:2])
        ground_f = (self.route or self.line).ground_f
        in_ladder = np.array(
            [
                lines is None or s.f is None or s.f in ((ground_f,) if ground else lines)
                for s, ground in zip(states, is_ground, strict=True)
            ]
        )

        def raising(field: Field) -> Floats:
            matrix = _tidy(basis.T @ self.raising(field) @ basis)
            return matrix * in_ladder if field.start == self.probe.level else matrix

        emission: dict[Field, list[Floats]] = {laser: [] for laser in self._emitting}
        for laser, q in product(emission, (-1, 0, 1)):
            for state, amplitudes in zip(self.states, _tidy(self._emission(laser, q) @ basis), strict=True):
                if amplitudes.any():
                    emission[laser].append(np.zeros((len(states),) * 2))
                    emission[laser][-1][place[state._replace(m_f=abs(state.m_f))]] = amplitudes
        operators = self._operators(list(states), raising, emission, lambda state: 2 if state.m_f else 1)
        assert operators.m_f is not None
        line = np.outer(is_ground, is_excited)
        coherent = np.pad(
            np.outer(in_ladder, in_ladder) | line | line.T, (0, len(operators.m_f) - len(states))
        )
        same_m_f = operators.m_f[:, None] == operators.m_f
        return replace(operators, followed=(coherent & same_m_f) | np.eye(len(coherent), dtype=bool))

    @property
    def _emitting(self) -> list[Field]:
        """The lasers below the Rydberg levels. Their levels decay back through the three dipole operators."""
        return [laser for laser in self.tree.lasers[:-1] if laser.level in self.levels]

    def _emission(self, laser: Field, q: int) -> Floats:
        """Summed over q, C†·C is 1 on the laser's level."""
        return self.dipole(laser.start, laser.level, q).T

    def _is_probed(self, state: State) -> bool:
        line = self.route or self.line
        probed = (self.tree.ground, line.ground_f), (self.probe.level, line.excited_f)
        return (state.level, state.f) in probed

    def _folded_states(self, reduced: bool) -> list[tuple[State, Floats]]:
        """Each with its amplitudes in the full model's states."""
        # The fields keep m_F, but the decay of a dressing laser's level can raise it.
        topmost = self._emitting[-1].start
        highest = max(state.m_f for state in self.states if state.level == topmost)
        found: list[tuple[State, Floats]] = [
            (state, vector)
            for state, vector in zip(self.states, np.eye(len(self.states)), strict=True)
            if 0 <= state.m_f <= highest
            and (state.m_j is None or (not reduced and abs(state.m_j) <= _j(self.probe.level)))
        ]
        if not reduced or not self.route:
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

    def _operators(
        self,
        states: list[State],
        raising: Callable[[Field], Floats],
        emission: dict[Field, list[Floats]],
        stands_for: Callable[[State], int],
    ) -> Operators:
        """Transit, and the decay of a Rydberg level, refill all ground sublevels evenly."""
        tree = self.tree
        rydberg = [state for state in states if state.level in tree.rydberg_levels]
        lost = {state.m_f: State(LOST, state.m_f) for state in rydberg if tree.has_loss}
        states = [*states, *(lost[m_f] for m_f in sorted(lost))]
        place, size = {state: index for index, state in enumerate(states)}, len(states)
        fresh = np.array([stands_for(state) * (state.level == tree.ground) for state in states], float)
        fresh /= fresh.sum()

        def operator(matrix: Floats) -> qutip.Qobj:
            return qutip.Qobj(sparse.csr_matrix(np.pad(matrix, (0, size - len(matrix)))))

        def jump(to: int, start: State, share: float = 1.0) -> qutip.Qobj:
            entry = [math.sqrt(share)], [place[start]], np.arange(size + 1) > to
            return qutip.Qobj(sparse.csr_matrix(entry, (size, size), complex), copy=False)

        refill = {
            state: [jump(to, state, fresh[to]) for to in np.flatnonzero(fresh).tolist()] for state in states
        }
        jumps = {f"{laser.section}.decay": list(map(operator, own)) for laser, own in emission.items()}
        for level in tree.rydberg_levels:
            own = [one for state in rydberg if state.level == level for one in refill[state]]
            jumps[f"{tree.field_to[level].section}.decay"] = own
        jumps["transit"] = [one for own in refill.values() for one in own]
        jumps["loss"] = [jump(place[lost[state.m_f]], state) for state in rydberg if lost]
        levels = [state.level for state in states]
        m_j = [abs(state.m_j or 0) for state in states]
        operators = assemble(
            tree, levels, lambda field: operator(raising(field)), jumps, operator(np.diag(fresh)), m_j
        )
        hyperfine = {
            _name(level, f): operator(
                np.diag([float((state.level, state.f) == (level, f)) for state in states])
            )
            for level in self.levels[:2]
            for f in self.hyperfine_levels(level)
        }
        if self._is_further:
            dressed = [float(tree.si.dressing is not None and one == tree.lasers[1].level) for one in levels]
            hyperfine |= {"dressing": operator(np.diag(dressed)), "control": operators.rydberg}
        return replace(
            operators,
            shifts=operators.shifts | hyperfine,
            labels=tuple(map(str, states)),
            m_f=np.array([state.m_f for state in states]),
        )


def probes_closed_line(si: Resolved) -> bool:
    """Whether the probe drives the highest F to F′ = F + 1, from where atoms can only decay back."""
    line = si.sublevels
    assert line is not None
    return line.excited_f == line.ground_f + 1 == line.isotopes[0].nuclear_spin + _j(si.probe.level)


def strongest_coupling(tree: LevelTree, band: Field) -> float:
    """The band's largest dipole among the m_J that the lasers reach, over the table's."""
    if not band.dipole:
        return 1.0
    start, end = _j(band.start), _j(band.level)
    highest = min(_j(field.level) for field in tree.path_to(band.level)) if tree.si.sublevels else 0.5
    return _largest_ratio(start, end, highest)


@cache
def _largest_ratio(start: float, end: float, highest: float) -> float:
    dipoles = [abs(qutip.clebsch(start, 1, end, m_j, 0, m_j)) for m_j in _projections(highest) if m_j > 0]
    return float(max(dipoles) / dipoles[0])


def _name(level: str, f: float) -> str:
    return f"{level} F={Fraction(f)}"


def _j(level: str) -> float:
    return parse_level(level.split()[0]).j  # a copy of a level has its band after the name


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
