"""The Volterra kernels of the probe's transmission, to third order in the signal fields.

A *tone* u adds ε_u·D_u·exp(iω_u·t) to the matrix A of `Equations`. With R(ω) = −(A − iω·E)⁻¹, the terms of
the state that go with ε_u, ε_v·ε_w and ε_u·ε_v·ε_w are nested resolvents:

    x_u   = R(ω_u)·D_u·x̄
    x_vw  = R(ω_v + ω_w)·(D_v·x_w + D_w·x_v)
    x_uvw = R(ω_u + ω_v + ω_w)·(D_u·x_vw + D_v·x_uw + D_w·x_uv)

In a thick cell the probe's own modulation, with the terms s_u, s_vw and s_uvw, is one more drive. One
eigendecomposition, A⁻¹·E = V·Λ·V⁻¹, gives R(ω) = −V·(1 − iω·Λ)⁻¹·V⁻¹·A⁻¹ at every frequency.
"""

from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.propagation import DEEPEST_CELL, Atoms, exit_amplitude, rings, velocity_classes

_NUMBERS_AT_ONCE = 300_000  # keeps the arrays of a few velocity classes in the processor's cache


class Tuples:
    """Tones, with the pairs (n, 2) and triples (n, 3) of them whose kernels are wanted.

    ``drive`` (tone,) is m for a signal in band m, and M + m for its complex conjugate. ``frequency`` is in
    Hz. The pairs that the triples need are added: look one up with `pair_index`.
    """

    def __init__(self, drive: Integers, frequency: Floats, pairs: Integers, triples: Integers) -> None:
        self.drive, self.omega, self.triples = drive, 2 * np.pi * frequency, triples.T.copy()
        others = triples[:, [[1, 2], [0, 2], [0, 1]]]
        self._codes = np.union1d(self._code(pairs), self._code(others))
        self.pairs = np.array(np.divmod(self._codes, len(drive)))
        self.others = self.pair_index(others).T.copy()  # for each tone of a triple, the pair of the other two
        self.pair_omega, self.pair_place = _distinct(self.omega[self.pairs].sum(axis=0))
        self.triple_omega, self.triple_place = _distinct(self.omega[self.triples].sum(axis=0))
        self._ends = len(drive), len(drive) + len(self._codes)
        self.size = self._ends[1] + len(triples)

    def pair_index(self, pairs: Integers) -> Integers:
        return np.searchsorted(self._codes, self._code(pairs))

    def by_order(self, terms: Complexes) -> list[Complexes]:
        """The terms of the tones, of the pairs and of the triples, which otherwise stand in one array."""
        return np.split(terms, self._ends)

    def _code(self, pairs: Integers) -> Integers:
        return pairs.min(axis=-1) * len(self.drive) + pairs.max(axis=-1)


class Kernels(NamedTuple):
    """The terms of T for tones of 1 V/m, and how far the state strays from its steady value.

    ``strain`` is ‖x‖² of each tone and then of each pair, at the entrance of the cell.
    """

    transmission: float
    terms: Complexes
    strain: Floats


def kernels(cell: VapourCell, lo: Floats, tuples: Tuples, rough: bool = False) -> Kernels:
    """At one LO point. ``rough`` takes fewer velocity classes and depths."""
    transmission, terms, strains = 0.0, np.zeros(tuples.size, complex), []

    def slab(parameters: Floats, probe: Complexes | None) -> tuple[float, Complexes]:
        depth, change = 0.0, np.zeros(tuples.size, complex)
        for atoms in velocity_classes(cell, parameters, 5 if rough else 6):
            batch = max(1, _NUMBERS_AT_ONCE // (atoms.vapour.equations.size * tuples.pairs.size))
            for first in range(0, len(atoms.weights), batch):
                some = Atoms(atoms.vapour, *(part[first : first + batch] for part in atoms[1:]))
                steady, absorbed, strain = _absorption(some, tuples, probe)
                depth, change = depth + steady, change + absorbed
                strains.extend([] if strain is None else [strain])
        return depth, change

    for weight, entrance, log_transmission in rings(cell, lo):
        steady = weight * np.exp(log_transmission)
        transmission += steady
        if not cell.si.cell.depletion:
            terms += steady * _composed(tuples, -slab(entrance, None)[1], 1, 1, 1)  # exp q
        elif log_transmission > -DEEPEST_CELL:
            step = 2.0 if cell.si.cell.doppler else 1.0
            change = exit_amplitude(cell, entrance, log_transmission, slab, step, 2 if rough else 4)
            terms += steady * _composed(tuples, change, 2, 2, 0)  # (1 + s)²
    return Kernels(transmission, terms, sum(strains, np.zeros(len(tuples.drive) + tuples.pairs.shape[1])))


def _composed(tuples: Tuples, terms: Complexes, *derivatives: float) -> Complexes:
    """The terms of f(q) from those of q, given f′, f″ and f‴ at q = 0 (Faà di Bruno's formula)."""
    (one, two, three), (first, second, third) = tuples.by_order(terms), derivatives
    singles = one[tuples.triples]
    two_and_one = (singles * two[tuples.others]).sum(axis=0)
    return np.concatenate(
        [
            first * one,
            first * two + second * one[tuples.pairs].prod(axis=0),
            first * three + second * two_and_one + third * singles.prod(axis=0),
        ]
    )


def _absorption(
    atoms: Atoms, tuples: Tuples, probe: Complexes | None
) -> tuple[float, Complexes, Floats | None]:
    """Σ weight·Im ρ21: its steady value and its terms. Without a modulated probe, also the strain.

    Arrays have the velocity class first, and states are rows in the basis of the eigenvectors.
    """
    (vapour, parameters, weights), classes = atoms, len(atoms.weights)
    equations, drive, (v, w) = vapour.equations, tuples.drive, tuples.pairs
    size, tones = equations.size, len(drive)
    *upper, by_probe = (matrix.toarray() for matrix in equations.sideband_drives(vapour.probe))
    drives = [*(matrix / 2 for matrix in upper), *(matrix.conj() / 2 for matrix in upper)]
    drives += [] if probe is None else [parameters[0, vapour.probe] * by_probe]

    inverse = equations.solve(parameters, np.eye(size))
    steady = inverse @ equations.right_side
    eigenvalues, basis = np.linalg.eig(inverse * equations.evolving.diagonal())
    applied = -np.linalg.solve(basis, inverse)[:, None] @ np.array(drives)  # −V⁻¹·A⁻¹·D
    on_steady, on_state = (applied @ steady[:, None, :, None])[..., 0], applied @ basis[:, None]
    observable = weights[:, None] * (equations.coherence.imag @ basis)

    def resolvent(omega: Floats) -> Complexes:
        return 1 / (1 - 1j * omega[:, None] * eigenvalues[:, None])

    s1, s2, s3 = (None, None, None) if probe is None else tuples.by_order(probe)
    source = on_steady[:, drive]
    if s1 is not None:
        source += s1[:, None] * on_steady[:, -1:]
    first = resolvent(tuples.omega) * source

    driven = (first[:, None] @ on_state.mT).reshape(classes, -1, size)  # rows of (drive, tone)
    second = driven.take(drive[v] * tones + w, axis=1)
    second += driven.take(drive[w] * tones + v, axis=1)
    if s1 is not None and s2 is not None:
        probed = driven[:, -tones:]
        second += s1[v, None] * probed[:, w] + s1[w, None] * probed[:, v] + s2[:, None] * on_steady[:, -1:]
    second *= resolvent(tuples.pair_omega).take(tuples.pair_place, axis=1)

    # Only Im ρ21 of the third order is needed, so its resolvent acts on the observable. Each product below
    # sums over the velocity classes too.
    def summed(left: Complexes, right: Complexes) -> Complexes:
        return np.tensordot(left, right, ([0, -1], [0, -1]))

    adjoint = observable[:, None] * resolvent(tuples.triple_omega)
    adjoint_driven = adjoint[:, None] @ on_state
    through = summed(adjoint_driven, second)  # (drive, frequency, pair)
    place, (_, frequencies, pairs) = tuples.triple_place, through.shape
    third = through.take((drive[tuples.triples] * frequencies + place) * pairs + tuples.others).sum(axis=0)
    if s1 is not None and s2 is not None and s3 is not None:
        by_first = summed(adjoint_driven[:, -1], first)[place, tuples.triples]
        third += (s1[tuples.triples] * through[-1][place, tuples.others] + s2[tuples.others] * by_first).sum(
            0
        )
        third += s3 * summed(adjoint, on_steady[:, -1])[place]

    terms = np.concatenate([summed(first, observable), summed(second, observable), third])
    depth = float(weights @ steady @ equations.coherence.imag)
    if probe is not None:
        return depth, terms, None
    states = (np.concatenate([first, second], axis=1) @ basis.mT).view(float)
    return depth, terms, np.abs(weights) @ np.einsum("ctk,ctk->ct", states, states)


def _distinct(omega: Floats) -> tuple[Floats, Integers]:
    """The distinct frequencies, apart from rounding, and the place of each given one among them."""
    _, first, place = np.unique(np.round(omega / (1e-9 * np.abs(omega).max() or 1)), True, True)
    return omega[first], place
