"""The Volterra kernels of a thin slab of atoms with sublevels, which are too large for an eigendecomposition.

A kernel is a sum of chains c·R(ω)·D·R(ω′)·D·R(ω″)·D·x̄, in which each resolvent has only one frequency.
So each is interpolated on its own, R(ω) = Σ φ_j(ω)·R_j, by a `Skeleton`. The chains of the few real matrices
R_j and D are summed over the velocity classes once, and then serve any number of tones.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.memo import Memo
from raq_qutip.physics import sidebands
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.equations import Equations, applied
from raq_qutip.physics.propagation import Atoms, velocity_classes
from raq_qutip.physics.skeleton import Damping, Skeleton
from raq_qutip.physics.tones import Tuples

_NUMBERS_AT_ONCE = 300_000
_KEPT_BYTES = 50_000_000
_LINES = 17  # that stand for the IF band
_NEXT_TO_THE_BAND = 0.8  # bandwidths from its middle
_SLOWEST = 1e-4  # of the highest frequency: it stands in for a transit rate of zero


class Weights(NamedTuple):
    """φ (n, part) of each tone, pair and triple."""

    of_tones: Complexes
    of_pairs: Complexes
    of_triples: Complexes


class Slabs:
    """A cell's chains at any place, for signals in its IF band and at the frequencies ``tones`` in Hz."""

    def __init__(self, cell: VapourCell, tones: tuple[float, ...]) -> None:
        readout = cell.si.readout
        lines = np.append(readout.if_centre + readout.bandwidth * np.linspace(-0.5, 0.5, _LINES), tones)
        frequencies = np.unique(np.abs(np.append(lines, np.add.outer(lines, [lines, -lines]))))
        omega = 2 * math.pi * frequencies
        damping = Damping(*np.fmax(cell.tree.damping, _SLOWEST * omega.max()))
        self.skeleton = Skeleton.of(omega, damping, cell.accuracy.interpolation_error)
        self._cell, self._resonant = cell, sidebands.thinned(cell, frequencies)
        drives = 2 * cell.bands + len(cell.tree.bands_with_square) + 1
        size = 8 * (self.skeleton.size * drives) ** 3  # in bytes, roughly
        self._kept = lru_cache(maxsize=max(1, _KEPT_BYTES // size))(self._chains)
        self.weights = lru_cache(maxsize=4)(self._weights)

    @staticmethod
    def of(cell: VapourCell, frequencies: Floats) -> "Slabs":
        """Signals at those ``frequencies`` that lie in the IF band, or next to it, all share one."""
        readout, sizes = cell.si.readout, np.unique(np.abs(frequencies))
        beyond = np.abs(sizes - readout.if_centre) > _NEXT_TO_THE_BAND * readout.bandwidth
        tones = tuple(sizes[beyond].tolist())
        return _slabs.get((cell, tones), lambda: Slabs(cell, tones))

    def at(self, parameters: Floats) -> "Chains":
        return self._kept(parameters.tobytes())

    def _chains(self, place: bytes) -> "Chains":
        return Chains(velocity_classes(self._cell, np.frombuffer(place), self._resonant), self.skeleton)

    def _weights(self, tuples: Tuples) -> Weights:
        ends = np.cumsum([len(tuples.drive), len(tuples.pair_omega)])
        tones, pairs, triples = np.split(self.skeleton.weights(tuples.all_omega), ends)
        return Weights(tones, pairs[tuples.pair_place], triples[tuples.triple_place])


_slabs: Memo[Slabs] = Memo(size=2)


class Chains:
    """Of α·L at one place. The drives are Re s and Im s of each band, any |s|², and the probe's amplitude.

    ``short`` (j, drive, state) holds c·R_j·D·x, and ``long`` (k, j, drive, drive, state) holds
    c·R_j·D·R_k·D·x. The states x are x̄, and then each R_l·D·x̄.
    """

    def __init__(self, isotopes: Iterable[Atoms], skeleton: Skeleton) -> None:
        self.depth, batches = 0.0, []
        for vapour, parameters, weights in isotopes:
            equations, rabi = vapour.equations, parameters[0, vapour.probe]
            self._bands: int = equations.bands
            self._with_square: list[int] = vapour.model.bands_with_square
            drives = _drives(equations, vapour.probe, tuple(parameters[0, : equations.bands].tolist()))
            count = len(drives.matrices)
            batch = 4 * max(1, _NUMBERS_AT_ONCE // (4 * count * skeleton.size**2 * equations.size))
            for atoms in (slice(first, first + batch) for first in range(0, len(weights), batch)):
                left, right = _ends(equations, drives, parameters[atoms], skeleton)
                self.depth += float(weights[atoms] @ (equations.coherence.imag @ right[:, :, 0].T))
                right = (right * weights[atoms, None, None]).swapaxes(0, 1).reshape(equations.size, -1)
                left = np.ascontiguousarray(left.transpose(2, 0, 1))  # (unknown, atom, row)
                each = [
                    left[rows].reshape(-1, left.shape[2]).T
                    @ (drive @ right).reshape(-1, 1 + skeleton.size * count)
                    for rows, drive in drives.acting
                ]
                batches.append(np.stack(each, axis=1))
                batches = [np.sum(batches, axis=0)]
        # So far the probe's drive was a Rabi frequency of 1 rad/s.
        scale = np.append(np.ones(count - 1), rabi)
        scaled = batches[0] * scale[:, None] * np.append(1, np.tile(scale, skeleton.size))
        self.short = scaled[: skeleton.size]
        shape = skeleton.size, skeleton.size, count, *scaled.shape[1:]
        self.long = scaled[skeleton.size :].reshape(shape) * scale[:, None, None]

    def terms(self, tuples: Tuples, weights: Weights, probe: Complexes | None) -> Complexes:
        """Of the tones, the pairs and the triples, under a probe whose amplitude has those terms too."""
        of_tones, of_pairs, of_triples = weights
        s_u, s_vw, s_uvw = tuples.by_order(np.zeros(tuples.size, complex) if probe is None else probe)
        one_band = np.eye(self._bands)
        sidebands = np.block([[one_band, -1j * one_band], [one_band, 1j * one_band]]) / 2
        no_squares = np.zeros((len(s_u), len(self._with_square)))
        drive = np.column_stack([sidebands[tuples.drive], no_squares, s_u])  # (tone, drive)
        # The last drives have terms of pairs too.
        of_pair = np.column_stack([tuples.in_squares(self._with_square, self._bands), s_vw])
        last = slice(2 * self._bands, None)
        first = (of_tones[:, :, None] * drive[:, None]).reshape(len(drive), -1)  # x_u, among the R·D·x̄

        v, w = tuples.pairs
        source = np.zeros((len(v), *self.short.shape[1:]), complex)  # of x_vw, among the D·(x̄, or R·D·x̄)
        source[:, :, 1:] = drive[v, :, None] * first[w, None] + drive[w, :, None] * first[v, None]
        source[:, last, 0] = of_pair
        source = source.reshape(len(v), -1)
        second = (of_pairs * _times(source, self.short.reshape(len(self.short), -1))).sum(axis=1)
        linear = (of_tones * (drive @ self.short[:, :, 0].T)).sum(axis=1)
        if not tuples.triples.size:
            return np.concatenate([linear, second])

        # c·R·D·x_vw (pair, R, D), and c·R·D·x_u (tone, R) for each of the last D.
        by_node = _times(source, self.long.reshape(-1, source.shape[1])).reshape(len(v), len(self.short), -1)
        of_second = (of_pairs[:, None] @ by_node).reshape(len(v), len(self.short), -1)
        of_first = [first @ chain.T for chain in self.short[:, last, 1:].swapaxes(0, 1)]
        third = s_uvw[:, None] * self.short[:, -1, 0]
        for tone, pair in zip(tuples.triples, tuples.others, strict=True):
            by_pairs = sum(own[pair, None] * one[tone] for own, one in zip(of_pair.T, of_first, strict=True))
            third += np.einsum("tjd,td->tj", of_second[pair], drive[tone]) + by_pairs
        return np.concatenate([linear, second, (of_triples * third).sum(axis=1)])


class _Drives(NamedTuple):
    matrices: list[sparse.csr_array]
    transposed: list[sparse.csr_array]
    acting: list[tuple[Integers, sparse.csr_array]]  # the rows of each that are not zero: a third of all


@lru_cache(maxsize=8)
def _drives(equations: Equations, probe: int, lo: tuple[float, ...]) -> _Drives:
    squares = [equations.squares[band] for band in equations.model.bands_with_square]
    matrices = [*equations.in_phase(lo), *equations.quadratures, *squares, equations.terms[probe]]
    rows = [np.flatnonzero(np.diff(matrix.indptr)) for matrix in matrices]
    acting = [(own, matrix[own]) for own, matrix in zip(rows, matrices, strict=True)]
    return _Drives(matrices, [matrix.T.tocsr() for matrix in matrices], acting)


def _ends(
    equations: Equations, drives: _Drives, parameters: Floats, skeleton: Skeleton
) -> tuple[Floats, Floats]:
    """For each atom, the rows c·R_j and c·R_j·D·R_k (k foremost), and the columns x̄ and R_j·D·x̄."""
    atoms, size = len(parameters), equations.size
    state, observable = equations.state(parameters), equations.coherence.imag[None, None]
    offsets = (np.full(atoms, node) if node else None for node in skeleton.nodes)
    solvers = [equations.solver(parameters, offset, keep=True) for offset in offsets]

    def resolved(right: Floats | None, left: Floats) -> list[list[Floats]]:
        """Each R_j applied to each side."""
        each = [solve(right, left) for solve in solvers]
        return [skeleton.parts(side) for side in zip(*each, strict=True)]

    first, short = resolved(-applied(drives.matrices, state), -observable)
    long = resolved(None, -applied(drives.transposed, np.hstack(short)).reshape(atoms, -1, size))[1]
    return np.hstack([*short, *long]), np.hstack([state[:, None], *first]).mT


def _times(rows: Complexes, matrix: Floats) -> Complexes:
    """rows·matrixᵀ, in real arithmetic."""
    return (matrix @ np.ascontiguousarray(rows.T).view(float)).view(complex).T
