"""The Volterra kernels of the probe's transmission, to third order in the signal fields.

A *tone* u adds ε_u·D_u·exp(iω_u·t) to the matrix A of `Equations`. With R(ω) = −(A − iω·E)⁻¹, the terms of
the state that go with ε_u, ε_v·ε_w and ε_u·ε_v·ε_w are nested resolvents:

    x_u   = R(ω_u)·D_u·x̄
    x_vw  = R(ω_v + ω_w)·(D_v·x_w + D_w·x_v)
    x_uvw = R(ω_u + ω_v + ω_w)·(D_u·x_vw + D_v·x_uw + D_w·x_uv)

In a thick cell the probe's own modulation, with the terms s_u, s_vw and s_uvw, is one more drive. So is
|s|² of a band that shifts the levels, which has terms of pairs alone. For a
small atom one eigendecomposition, A⁻¹·E = V·Λ·V⁻¹, gives R(ω) = −V·(1 − iω·Λ)⁻¹·V⁻¹·A⁻¹ at every frequency.
Sublevels take the way of ``chains``.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.jit import kernel
from raq_qutip.physics import sidebands
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.chains import Slabs
from raq_qutip.physics.equations import Equations
from raq_qutip.physics.propagation import (
    DEEPEST_CELL,
    Atoms,
    exit_amplitude,
    rings,
    velocity_classes,
)
from raq_qutip.physics.tones import Tuples

_NUMBERS_AT_ONCE = 200_000  # for a few velocity classes: larger arrays come fresh from the system, and slowly


class Kernels(NamedTuple):
    """The terms of T for tones of 1 V/m, and how far the state strays from its steady value.

    ``strain`` is ‖x‖² of each tone and then of each strained pair, at the entrance of the cell.
    """

    transmission: float
    terms: Complexes
    strain: Floats


def kernels(cell: VapourCell, lo: Floats, tuples: Tuples) -> Kernels:
    """At one LO point. With sublevels, the strain is that of the `VapourCell.plain` atom."""
    transmission, terms, strains = 0.0, np.zeros(tuples.size, complex), []
    frequencies = sidebands.thinned(cell, tuples.all_omega / (2 * np.pi))

    def of_small_atoms(parameters: Floats, probe: Complexes | None) -> tuple[float, Complexes]:
        depth, change = 0.0, np.zeros(tuples.size, complex)
        for atoms in velocity_classes(cell, parameters, frequencies):
            size = atoms.vapour.equations.size
            rows = tuples.pairs.shape[1] + (2 * cell.bands + 1) * (len(tuples.drive) + 2 * size)
            batch = max(1, _NUMBERS_AT_ONCE // (size * rows))
            for first in range(0, len(atoms.weights), batch):
                some = Atoms(atoms.vapour, *(part[first : first + batch] for part in atoms[1:]))
                steady, absorbed, strain = _absorption(some, tuples, probe)
                depth, change = depth + steady, change + absorbed
                strains.extend([] if strain is None else [strain])
        return depth, change

    def of_sublevels(parameters: Floats, probe: Complexes | None) -> tuple[float, Complexes]:
        slabs = Slabs.of(cell, tuples.omega / (2 * np.pi))
        chains = slabs.at(parameters)
        return chains.depth, chains.terms(tuples, slabs.weights(tuples), probe)

    slab = of_sublevels if cell.atoms else of_small_atoms
    if cell.atoms:
        strains.append(kernels(cell.plain, lo, tuples.for_strain_alone).strain)
    for weight, entrance, log_transmission in rings(cell, lo):
        steady = weight * np.exp(log_transmission)
        transmission += steady
        if not cell.si.cell.depletion:
            terms += steady * _composed(tuples, -slab(entrance, None)[1], 1, 1, 1)  # exp q
        elif log_transmission > -DEEPEST_CELL:
            change = exit_amplitude(
                cell, entrance, log_transmission, slab, longer=2 if cell.si.cell.doppler else 4
            )
            terms += steady * _composed(tuples, change, 2, 2, 0)  # (1 + s)²
    return Kernels(transmission, terms, sum(strains, np.zeros(len(tuples.drive) + len(tuples.strained))))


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
    vapour, parameters, weights = atoms
    equations, drive, size = vapour.equations, tuples.drive, vapour.equations.size
    drives = _drive_matrices(equations, vapour.probe, tuple(parameters[0, : equations.bands].tolist()))
    drives = (
        drives[:-1] if probe is None else np.vstack([drives[:-1], parameters[0, vapour.probe] * drives[-1:]])
    )

    inverse = equations.solve(parameters, np.eye(size))
    steady = inverse @ equations.right_side
    eigenvalues, basis = np.linalg.eig(inverse * equations.evolving.diagonal())
    applied = -np.linalg.solve(basis, inverse)[:, None] @ drives  # −V⁻¹·A⁻¹·D
    on_steady, on_state = (applied @ steady[:, None, :, None])[..., 0], applied @ basis[:, None]
    observable = weights[:, None] * (equations.coherence.imag @ basis)

    of_tones, of_pairs, of_triples = np.split(
        1 / (1 - 1j * tuples.all_omega[:, None] * eigenvalues[:, None]),
        np.cumsum([len(drive), len(tuples.pair_omega)]),
        1,
    )
    source, modulation = on_steady[:, drive], np.zeros(0, complex) if probe is None else probe
    if probe is not None:
        source += probe[: len(drive), None] * on_steady[:, -1:]
    first, second = of_tones * source, np.empty((len(weights), tuples.pairs.shape[1], size), complex)
    driven, probed = first[:, None] @ on_state.mT, on_steady[:, -1].copy()
    _second_order(second, driven, probed, modulation, of_pairs.copy(), drive, tuples.pairs, tuples.pair_place)
    in_squares = tuples.in_squares(vapour.model.bands_with_square, equations.bands)
    squares = dict(enumerate(in_squares.T, 2 * equations.bands))  # by their place among the drives
    for square, of_pair in squares.items():
        own = np.flatnonzero(of_pair)
        second[:, own] += of_pairs[:, tuples.pair_place[own]] * on_steady[:, square, None]

    # Only Im ρ21 of the third order is needed, so its resolvent acts on the observable.
    adjoint = observable[:, None] * of_triples
    adjoint_driven, place = adjoint[:, None] @ on_state, tuples.triple_place
    third = np.zeros(len(place), complex)
    _third_order(third, adjoint_driven, second, modulation, drive, tuples.triples, tuples.others, place)

    def with_pairs(index: int, of_pair: Floats | Complexes) -> Complexes:
        """What a drive with these terms of the second order makes of x_u."""
        by_first = (adjoint_driven[:, index] @ first.mT).sum(axis=0)[place, tuples.triples]
        return (of_pair[tuples.others] * by_first).sum(axis=0)

    for square, of_pair in squares.items():
        third += with_pairs(square, of_pair)
    if probe is not None:
        _, s2, s3 = tuples.by_order(probe)
        third += with_pairs(-1, s2)
        third += s3 * (adjoint @ probed[..., None]).sum(axis=0)[place, 0]

    lower = [(states @ observable[..., None]).sum(axis=0)[:, 0] for states in (first, second)]
    terms, depth = np.concatenate([*lower, third]), float(weights @ steady @ equations.coherence.imag)
    if probe is not None:
        return depth, terms, None
    unknowns = [(states @ basis.mT).view(float) for states in (first, second[:, tuples.strained])]
    return depth, terms, np.concatenate([np.abs(weights) @ np.einsum("ctk,ctk->ct", x, x) for x in unknowns])


@lru_cache(maxsize=8)
def _drive_matrices(equations: Equations, probe: int, lo: tuple[float, ...]) -> Complexes:
    """D of a signal in each band, of their conjugates, of any |s|², and of the probe's amplitude."""
    *upper, by_probe = (matrix.toarray() for matrix in equations.sideband_drives(probe, lo))
    signals = [*(matrix / 2 for matrix in upper), *(matrix.conj() / 2 for matrix in upper)]
    squares = [equations.squares[band].toarray() for band in equations.model.bands_with_square]
    return np.array([*signals, *squares, by_probe])


@kernel
def _second_order(
    out: Complexes,
    driven: Complexes,
    probed: Complexes,
    modulation: Complexes,
    resolvent: Complexes,
    drive: Integers,
    pairs: Integers,
    place: Integers,
) -> None:
    """x_vw (class, pair, size) from D·x_u (class, drive, tone, size).

    The probe's D is the last, and gives ``probed`` from x̄. Its ``modulation`` may be empty.
    """
    for atom in range(len(out)):
        for pair in range(out.shape[1]):
            v, w, row = pairs[0, pair], pairs[1, pair], out[atom, pair]
            by_v, by_w = driven[atom, drive[v], w], driven[atom, drive[w], v]
            for i in range(len(row)):
                row[i] = by_v[i] + by_w[i]
            if len(modulation):
                s_v, s_w, s_vw = modulation[v], modulation[w], modulation[len(drive) + pair]
                by_v, by_w, steady = driven[atom, -1, w], driven[atom, -1, v], probed[atom]
                for i in range(len(row)):
                    row[i] += s_v * by_v[i] + s_w * by_w[i] + s_vw * steady[i]
            factor = resolvent[atom, place[pair]]
            for i in range(len(row)):
                row[i] *= factor[i]


@kernel
def _third_order(
    out: Complexes,
    adjoint: Complexes,
    second: Complexes,
    modulation: Complexes,
    drive: Integers,
    triples: Integers,
    others: Integers,
    place: Integers,
) -> None:
    """Add each triple's c·R·(D_u·x_vw + …), from c·R·D (class, drive, frequency, size)."""
    for atom in range(len(second)):
        for triple in range(len(out)):
            u, v, w, at = triples[0, triple], triples[1, triple], triples[2, triple], place[triple]
            x_vw, x_uw = second[atom, others[0, triple]], second[atom, others[1, triple]]
            x_uv, by_probe = second[atom, others[2, triple]], adjoint[atom, -1, at]
            by_u, by_v, by_w = (
                adjoint[atom, drive[u], at],
                adjoint[atom, drive[v], at],
                adjoint[atom, drive[w], at],
            )
            total = 0j
            for i in range(len(x_vw)):
                total += by_u[i] * x_vw[i] + by_v[i] * x_uw[i] + by_w[i] * x_uv[i]
            if len(modulation):
                s_u, s_v, s_w = modulation[u], modulation[v], modulation[w]
                for i in range(len(x_vw)):
                    total += by_probe[i] * (s_u * x_vw[i] + s_v * x_uw[i] + s_w * x_uv[i])
            out[triple] += total
