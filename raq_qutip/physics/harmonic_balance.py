"""The settled response to one tone of any strength, by harmonic balance.

Under a tone δ from its LO, the matrix of `Equations` is A + U·exp(iδt) + U*·exp(−iδt). The state settles to
Σ x_n·exp(inδt), with x_−n = x_n*, and each harmonic drives only its neighbours:

    (A − inδ·E)·x_n + U·x_(n−1) + U*·x_(n+1) = b for n = 0, and otherwise 0.

A band that shifts the levels adds its tone's steady |s|² to A, and the beat with its LO to U.
In a thick cell the probe's amplitude is periodic too. Its mean goes into A, and its lines are further drives.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip._numerics.threads import in_parallel
from raq_qutip.errors import InputError
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.equations import Equations
from raq_qutip.physics.propagation import (
    DEEPEST_CELL,
    exit_amplitude,
    rings,
    swing_of,
    velocity_classes,
)
from raq_qutip.physics.vapour import Vapour

_PHASES = 32  # samples of the probe in one period
_FEWEST_HARMONICS = 2
_MOST_HARMONICS = 128
_LAST_HARMONIC = 0.03  # of the first, at most; the error of the first is below the square of this
_COARSE_LAST_HARMONIC = 0.1
_OVERTONE_TOLERANCE = 1e-4  # of the first harmonic
_OVERTONE_ROUNDS = 20
_LARGEST_DENSE = 100  # unknowns; beyond them GMRES is faster
_GMRES_TOLERANCE = 1e-4
_STEPS_TOGETHER = 16
_GMRES_STEPS = 300
_GMRES_RESTARTS = 10
_ENTRIES_AT_ONCE = 100_000
_FEWEST_AT_ONCE = 32  # atoms

Solver = Callable[[Complexes], Complexes]  # from the right sides to the x_n, both (atom, n ≥ 0, size)


class Tone(NamedTuple):
    band: int
    frequency: float  # in Hz above the LO
    coarse: bool = False  # takes fewer harmonics, velocity classes and depths


def beat(cell: VapourCell, lo: Floats, amplitude: Floats, tone: Tone) -> Complexes:
    """The amplitude of exp(iδt) in T/T̄, for the LO fields (point, M) and the tone's peak fields (point,)."""
    cell = cell.coarse if tone.coarse else cell
    if cell.si.cell.doppler or cell.si.cell.depletion:
        change = np.array([_real_cell(cell, *point, tone) for point in zip(lo, amplitude, strict=True)])
    else:
        change = _at_rest(cell, lo, amplitude, tone)
    return np.fft.rfft(change.reshape(-1, _PHASES), norm="forward")[:, 1]


def _at_rest(cell: VapourCell, lo: Floats, amplitude: Floats, tone: Tone) -> Floats:
    """T/T̄ − 1 (point, phase) of a thin cell of atoms at rest."""
    shape = len(lo), len(cell.rings.weights)
    parameters = cell.in_rings(cell.tree.parameters(lo))
    depth = np.zeros((len(parameters), _PHASES))
    for vapour in cell.vapours:
        _, change = _absorption(vapour, parameters, amplitude.repeat(shape[1]), tone, None)
        depth += vapour.depth_per_coherence(parameters)[:, None] * change
    _, shares = cell.rings.shares(cell.along_ray(parameters)[1].value.reshape(shape))
    return np.einsum("pr,prt->pt", shares, np.expm1(np.minimum(-depth, 100)).reshape(*shape, _PHASES))


def _real_cell(cell: VapourCell, lo: Floats, amplitude: float, tone: Tone) -> Floats:
    """T/T̄ − 1 (phase,) at one LO point."""
    frequencies = abs(tone.frequency) * np.array([1, 2] if tone.coarse else [1, 2, 3])

    swing = swing_of(lo, amplitude * np.eye(len(lo))[tone.band])

    def slab(parameters: Floats, probe: Floats | None) -> tuple[float, Floats]:
        depth, change = 0.0, np.zeros(_PHASES)
        for vapour, moving, weights in velocity_classes(cell, parameters, frequencies, swing):
            steady, each = _absorption(vapour, moving, np.full(len(weights), amplitude), tone, probe)
            depth += float(weights @ steady)
            change += weights @ each
        return depth, change

    def ring(own: tuple[float, Floats, float]) -> Floats:
        _, entrance, steady = own
        if not cell.si.cell.depletion:
            return np.expm1(np.minimum(-slab(entrance, None)[1], 100))
        if steady <= -DEEPEST_CELL:
            return np.zeros(_PHASES)
        change = exit_amplitude(cell, entrance, steady, slab, longer=2)
        return change * (2 + change)

    each_ring = list(rings(cell, lo))
    _, shares = cell.rings.shares(np.array([[steady for *_, steady in each_ring]]))
    changes = in_parallel(ring, each_ring, "rings") if cell.atoms else [ring(own) for own in each_ring]
    return shares[0] @ np.array(changes)


def _absorption(
    vapour: Vapour, parameters: Floats, amplitude: Floats, tone: Tone, probe: Floats | None
) -> tuple[Floats, Floats]:
    """Each atom's steady Im ρ21, and its change (atom, phase).

    The probe's amplitude is 1 + ``probe`` (phase,) times its steady value. Each atom's harmonics are doubled
    until the last is small.
    """
    equations, absorption = vapour.equations, vapour.equations.coherence.imag
    allowed = _COARSE_LAST_HARMONIC if tone.coarse else _LAST_HARMONIC
    spectrum = np.zeros((len(parameters), _PHASES // 2), complex)
    waiting, harmonics = np.arange(len(parameters)), _FEWEST_HARMONICS
    if equations.size > _LARGEST_DENSE:
        harmonics *= 2  # GMRES pays less for a harmonic than for a second try
    while len(waiting):
        batch = max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE // (harmonics * equations.size**2))
        unsettled = []
        for atoms in np.split(waiting, range(batch, len(waiting), batch)):
            states = _Balance(vapour, parameters[atoms], amplitude[atoms], tone, probe).solve(harmonics)
            spectrum[atoms, : harmonics + 1] = (states @ absorption)[:, : _PHASES // 2]
            sizes = np.linalg.norm(states, axis=2)
            unsettled.append(atoms[sizes[:, -1] > allowed * sizes[:, 1]])
        waiting = np.concatenate(unsettled) if harmonics < _MOST_HARMONICS else waiting[:0]
        harmonics *= 2
    steady = equations.state(parameters) @ absorption
    spectrum[:, 0] -= steady
    return steady, np.fft.irfft(spectrum, _PHASES, norm="forward")


class _Balance:
    """The equations of some atoms' x_n (atom, n, size), for n from 0 to ``harmonics``."""

    def __init__(
        self, vapour: Vapour, parameters: Floats, amplitude: Floats, tone: Tone, probe: Floats | None
    ) -> None:
        self.vapour, self.equations, self.tone, self.amplitude = vapour, vapour.equations, tone, amplitude
        self._given = parameters, probe
        self.rabi = parameters[:, vapour.probe]
        self.lines = np.zeros(2, complex) if probe is None else np.fft.rfft(probe, norm="forward")[:-1]
        self.parameters = parameters.copy()
        self.parameters[:, vapour.probe] *= 1 + self.lines[0].real
        self._drives = _drives(self.equations, tone.band, vapour.probe)
        self._power = np.outer(amplitude**2, np.eye(self.equations.bands)[tone.band])
        self._beat = amplitude * parameters[:, tone.band]  # E·s, which goes with the band's square

    def solve(self, harmonics: int) -> Complexes:
        omega = 2 * math.pi * self.tone.frequency * np.arange(harmonics + 1)
        if self.equations.size <= _LARGEST_DENSE:
            return self._by_continued_fraction(omega)
        return self._by_gmres(omega)

    def _by_continued_fraction(self, omega: Floats) -> Complexes:
        """The probe's fundamental goes into U. Its overtones are weak, and are iterated on the right side."""
        by_signal, by_probe = (drive.toarray() for drive in self._drives)
        up = np.multiply.outer(self.amplitude, by_signal)
        up += np.multiply.outer(self.rabi * self.lines[1], by_probe)
        if self.equations.squares:
            up += np.multiply.outer(self._beat, self.equations.squares[self.tone.band].toarray())
        matrix = self.equations.matrices(self.parameters, self._power)
        solve = _continued_fraction(self.equations, matrix, up, omega)
        right = np.zeros((len(up), len(omega), self.equations.size), complex)
        right[:, 0] = self.equations.right_side
        states = solve(right)
        if len(self.lines) == 2:
            return states
        by_overtones = _multiplication(np.append([0, 0], self.lines[2:]), len(omega))
        for _ in range(_OVERTONE_ROUNDS):
            driven = self.rabi[:, None, None] * by_overtones(states) @ by_probe.T
            before, states = states, solve(right - driven)
            if np.linalg.norm((states - before)[:, 1]) <= _OVERTONE_TOLERANCE * np.linalg.norm(states[:, 1]):
                break
        return states

    def _by_gmres(self, omega: Floats) -> Complexes:
        """For the many unknowns of sublevels: only each harmonic's own matrix is factorised."""
        from scipy.sparse.linalg import LinearOperator, gmres

        equations = self.equations
        shape = len(self.parameters), len(omega), equations.size
        resolved = equations.harmonics_solver(self.parameters, self._power, omega)
        by_signal, by_probe = self._drives
        by_image = by_signal.conj()
        by_lines = _multiplication(np.append(0, self.lines[1:]), len(omega))

        def driven_by(drive: sparse.csr_array, strength: Floats, states: Complexes) -> Complexes:
            return strength[:, None, None] * (drive @ states.reshape(-1, equations.size).T).T.reshape(shape)

        def coupled(unknowns: Floats) -> Floats:
            """What the harmonics drive in each other. Conjugates make it linear only over the reals."""
            states = np.ascontiguousarray(unknowns).view(complex).reshape(shape)
            below = np.hstack([states[:, 1:2].conj(), states[:, :-1]])
            above = np.hstack([states[:, 1:], 0 * states[:, :1]])
            driven = driven_by(by_signal, self.amplitude, below)
            driven += driven_by(by_image, self.amplitude, above)
            driven += driven_by(by_probe, self.rabi, by_lines(states))
            if equations.squares:
                driven += driven_by(equations.squares[self.tone.band], self._beat, below + above)
            return resolved(driven).ravel().view(float)

        right = np.zeros(shape, complex)
        right[:, 0] = equations.right_side
        undriven = resolved(right).ravel().view(float)
        operator = LinearOperator((len(undriven),) * 2, lambda x: x + coupled(x), dtype=float)
        wanted, is_alone = -coupled(undriven), shape[0] == 1
        steps, restarts = (_GMRES_STEPS, _GMRES_RESTARTS) if is_alone else (_STEPS_TOGETHER, 1)
        change, failed = gmres(operator, wanted, rtol=_GMRES_TOLERANCE, restart=steps, maxiter=restarts)
        states = (undriven + change).view(complex).reshape(shape)
        if failed and is_alone:
            raise InputError(
                f"frequency: harmonic balance does not converge for this cell at {self.tone.frequency:g} Hz "
                f"and {self.amplitude[0]:.3g} V/m. Use time_response for so strong a tone."
            )
        if failed:  # the few atoms on a narrow resonance take many steps, and must not hold up the others
            sides = np.reshape([operator @ change - wanted, wanted], (2, shape[0], -1))
            residual, size = np.linalg.norm(sides, axis=2)
            for atom in np.flatnonzero(residual > _GMRES_TOLERANCE * size).tolist():
                states[atom] = self._alone(atom)._by_gmres(omega)[0]
        return states

    def _alone(self, atom: int) -> "_Balance":
        parameters, probe = self._given
        return _Balance(self.vapour, parameters[[atom]], self.amplitude[[atom]], self.tone, probe)


@lru_cache(maxsize=16)
def _drives(equations: Equations, band: int, probe: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """U for a tone of 1 V/m with no LO, and for a line of 1 rad/s in the probe's Rabi frequency."""
    drives = equations.sideband_drives(probe, [0.0] * equations.bands)
    return drives[band] / 2, drives[-1]


def _multiplication(lines: Complexes, count: int) -> Callable[[Complexes], Complexes]:
    """Multiplies ``count`` harmonics (..., n, size) by the real function that has these ``lines``."""
    padded = np.append(lines, np.zeros(2 * count))
    n, k = np.indices((count, count))
    # Harmonic k reaches n through the line n − k, and its conjugate through n + k.
    direct = np.where(n >= k, padded[n - k], padded[k - n].conj())
    mirrored = padded[n + k] * (k > 0)
    return lambda states: direct @ states + mirrored @ states.conj()


def _continued_fraction(equations: Equations, matrix: Floats, up: Complexes, omega: Floats) -> Solver:
    """Eliminate the harmonics from the last one down, which leaves a real equation for x_0."""
    evolving, down = equations.evolving.toarray(), up.conj()
    inverses: dict[int, Complexes] = {}
    from_above = np.zeros_like(up)
    for n in range(len(omega) - 1, 0, -1):
        inverses[n] = np.linalg.inv(matrix - 1j * omega[n] * evolving - from_above)
        from_above = down @ inverses[n] @ up
    inverse_of_mean = np.linalg.inv(matrix - 2 * from_above.real)

    def solve(right: Complexes) -> Complexes:
        states = right[..., None].copy()
        for n in range(len(omega) - 1, 0, -1):
            states[:, n] = inverses[n] @ states[:, n]
            states[:, n - 1] -= (2 if n == 1 else 1) * (down @ states[:, n])
        states[:, 0] = inverse_of_mean @ states[:, 0].real
        for n in range(1, len(omega)):
            states[:, n] -= inverses[n] @ (up @ states[:, n - 1])
        return states[..., 0]

    return solve
