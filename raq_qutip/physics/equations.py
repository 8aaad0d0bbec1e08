"""One atom's master equation as sparse, real, linear equations, and what follows from solving them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats, Integers
from raq_qutip._numerics.jit import kernel
from raq_qutip._numerics.lane_lu import LaneSolver
from raq_qutip._numerics.pivoted import MatrixFamily
from raq_qutip.physics.liouvillian import TRACE_ROW, generators_of
from raq_qutip.physics.operators import AtomModel

# From the right and left vectors, which are rows (point or 1, n, size) or None, to their solutions.
Solver = Callable[[Floats | None, Floats | None], tuple[NDArray[Any], NDArray[Any]]]

_SINGULAR_CONDITION = 1e15
_LARGEST_FOR_LAPACK = 40  # unknowns of an atom at rest, for which compiling the lanes would not pay


class Equations:
    """E·dx/dt = A·x − b, with A = fixed + Σ parameter_k·terms_k. E is 1 but for a zero in the trace's row.

    Each of the ``squares``, if there are any, adds to A with the square of its band's field.
    ρ21 is coherence·x. ``many`` says that each LO point has many atoms to solve.
    """

    def __init__(self, model: AtomModel, many: bool = False) -> None:
        operators = model.operators
        self.model, self.bands = model, len(operators.quadratures)
        self.generators = generators = generators_of(operators)
        self.size, self.coherence = generators.size, generators.coherence
        self.functional, self.density_matrix = generators.functional, generators.density_matrix
        self._in_lanes = many or self.size > _LARGEST_FOR_LAPACK

        values = [model.energies[name] for name in operators.shifts]
        values += [model.rates[name] for name in operators.jumps]
        fixed = values @ generators.of_values
        self.right_side = np.zeros(self.size)  # b
        self.right_side[TRACE_ROW] = np.abs(fixed).max() or 1.0  # the trace's row gets the size of the others
        fixed += self.right_side[TRACE_ROW] * generators.trace
        of_energies = generators.of_values[: len(operators.shifts)]
        squares = [[own.get(name, 0.0) for name in operators.shifts] @ of_energies for own in model.stark]
        terms = model.scales[:, None] * generators.terms
        self._entries = np.vstack([fixed, terms, *squares, generators.evolving])
        self._family = MatrixFamily(generators.rows, generators.columns, self._entries)

    @cached_property
    def fixed(self) -> sparse.csr_array:
        return self.generators.matrix(self._entries[0])

    @cached_property
    def terms(self) -> list[sparse.csr_array]:
        return [self.generators.matrix(entries) for entries in self._entries[1 : 1 + len(self.model.scales)]]

    @cached_property
    def squares(self) -> list[sparse.csr_array]:
        return [self.generators.matrix(entries) for entries in self._entries[1 + len(self.model.scales) : -1]]

    def in_phase(self, lo: Sequence[float]) -> list[sparse.csr_array]:
        """∂A/∂E of each band, at the LO fields (M,)."""
        if not self.squares:
            return self.terms[: self.bands]
        each = zip(self.terms, lo, self.squares, strict=False)
        return [term + 2 * field * square for term, field, square in each]

    @cached_property
    def quadratures(self) -> list[sparse.csr_array]:
        pairs = zip(self.model.scales, self.generators.quadratures, strict=False)
        return [self.generators.matrix(scale * entries) for scale, entries in pairs]

    @cached_property
    def evolving(self) -> sparse.csr_array:
        """E."""
        return self.generators.matrix(self._entries[-1])

    def solve(
        self, parameters: Floats, right: NDArray[Any], offset: Floats | None = None, transposed: bool = False
    ) -> NDArray[Any]:
        """(A − iδ·E)⁻¹·right (point, size, n) by pivoting, for parameters (point, P) and δ (point,)."""
        return self._family.solve(self._coefficients(parameters, offset), right, transposed)

    def solver(
        self, parameters: Floats, offset: Floats | None = None, pivoted: bool = False, keep: bool = False
    ) -> Solver:
        """Gives (A − iδ·E)⁻¹·right and (A − iδ·E)⁻ᵀ·left. For several calls, ``keep`` the factors."""
        return self._solver(self._coefficients(parameters, offset), pivoted, keep)

    def _solver(self, coefficients: NDArray[Any], pivoted: bool, keep: bool) -> Solver:
        none, points = np.empty((1, 0, self.size)), len(coefficients)
        factors = self._lanes.factors(coefficients, keep) if self._in_lanes and not pivoted else None

        def solve(right: Floats | None, left: Floats | None) -> tuple[NDArray[Any], NDArray[Any]]:
            sides = [none if vectors is None else vectors for vectors in (right, left)]
            if factors:
                solutions, doubtful = factors.solve(*sides), factors.doubtful
            else:
                of_right, of_left = (
                    np.empty((points, *side.shape[1:]), coefficients.dtype) for side in sides
                )
                solutions, doubtful = (of_right, of_left), np.ones(points, bool)
            for transposed, (side, solution) in enumerate(zip(sides, solutions, strict=True)):
                if side.size and doubtful.any():
                    own = side if len(side) == 1 else side[doubtful]
                    solution[doubtful] = self._family.solve(
                        coefficients[doubtful], own.mT, bool(transposed)
                    ).mT
            return solutions

        return solve

    @cached_property
    def _lanes(self) -> LaneSolver:
        generators = self.generators
        undamped = np.flatnonzero(generators.is_ground_population)[::-1]
        return LaneSolver(generators.rows, generators.columns, self._entries, last=undamped)

    def matrices(self, parameters: Floats, power: Floats | float = 0.0) -> Floats:
        """A (point, size, size). ``power`` (point or 1, M) is the steady |s|² of each band's signal."""
        return self._family.dense(self._coefficients(parameters, power=power))

    def harmonics_solver(
        self, parameters: Floats, power: Floats, offsets: Floats
    ) -> Callable[[Complexes], Complexes]:
        """Gives (A − iδ·E)⁻¹·right (point, offset, size), with each point's ``power`` as in `matrices`."""
        every, power = (np.repeat(each, len(offsets), axis=0) for each in (parameters, power))
        coefficients = self._coefficients(every, np.tile(offsets, len(parameters)), power)
        of_real_vectors = self._solver(coefficients, pivoted=False, keep=True)

        def solve(right: Complexes) -> Complexes:
            parts = np.stack([right.real, right.imag], axis=2).reshape(len(every), 2, self.size)
            of_parts = of_real_vectors(parts, None)[0]
            return (of_parts[:, 0] + 1j * of_parts[:, 1]).reshape(right.shape)

        return solve

    def motion(self, parameters: Floats, offset: Floats | None, every_m_f: bool) -> Iterator[NDArray[Any]]:
        """(A − iδ·E)⁻¹·B (point, n, n) of each block alone, between the n unknowns that B = ∂A/∂v moves.

        The two lowest m_F have all the lines, and the others' poles lie between theirs and the highest's.
        """
        blocks = self._moving_blocks
        for family, moving, columns in blocks if every_m_f else blocks[:2] + blocks[2:][-1:]:
            yield family.solve(self._coefficients(parameters, offset), columns)[:, moving]

    @cached_property
    def _moving_blocks(self) -> list[tuple[MatrixFamily, Integers, Floats]]:
        found = []
        for block in self.generators.blocks:
            family = self._family.restricted(block)
            unmoved = np.zeros(len(self.model.stark) + 1)
            motion = family.dense(np.array([[0, *self.model.doppler_shift, *unmoved]]))[0]
            moving = np.flatnonzero(motion.any(axis=0))
            if moving.size:
                found.append((family, moving, motion[:, moving]))
        return found

    def is_singular(self, parameters: Floats) -> Booleans:
        """Whether rounding alone would pick the steady state, for each point."""
        with np.errstate(all="ignore"):
            return ~(self._family.condition(self._coefficients(parameters)) < _SINGULAR_CONDITION)

    def sideband_drives(self, probe: int, lo: Sequence[float]) -> list[sparse.csr_array]:
        """What exp(iδt) adds to A: as a single sideband in each band, then in the parameter ``probe``."""
        pairs = zip(self.in_phase(lo), self.quadratures, strict=True)
        return [*(term - 1j * quadrature for term, quadrature in pairs), self.terms[probe]]

    def state(self, parameters: Floats) -> Floats:
        return self.solver(parameters)(self.right_side[None, None], None)[0][:, 0]

    def slopes(self, parameters: Floats) -> Floats:
        """The first columns of `derivatives`, up to the gradient."""
        state, adjoint = self._state_and_adjoint(self.solver(parameters))
        gradient = -np.einsum("pmk,pk->pm", self._by_fields(parameters, state), adjoint)
        return np.column_stack([state @ self.coherence.real, state @ self.coherence.imag, gradient])

    def derivatives(self, parameters: Floats, pivoted: bool = False) -> Floats:
        """What ``programs.derivatives`` records."""
        absorption = self.coherence.imag
        solve = self.solver(parameters, pivoted=pivoted, keep=True)
        state, adjoint = self._state_and_adjoint(solve)
        first = -solve(self._by_fields(parameters, state), None)[0]
        half = -self._by_fields(parameters, adjoint, transposed=True) @ first.mT
        if self.squares:
            half -= applied(self.squares, state) @ adjoint[..., None] * np.eye(self.bands)
        second = (half + half.mT).reshape(len(parameters), self.bands**2)
        return np.column_stack([state @ self.coherence.real, state @ absorption, first @ absorption, second])

    def _state_and_adjoint(self, solve: Solver) -> tuple[Floats, Floats]:
        state, adjoint = solve(self.right_side[None, None], self.coherence.imag[None, None])
        return state[:, 0], adjoint[:, 0]

    def _by_fields(self, parameters: Floats, vectors: Floats, transposed: bool = False) -> Floats:
        """∂A/∂E of each band times the vectors (point, size), as (point, band, size)."""
        matrices = [*self.terms[: self.bands], *self.squares]
        products = applied([matrix.T for matrix in matrices] if transposed else matrices, vectors)
        if not self.squares:
            return products
        return products[:, : self.bands] + 2 * parameters[:, : self.bands, None] * products[:, self.bands :]

    def responses(
        self, parameters: Floats, offsets: list[Floats], drives: "Drives"
    ) -> tuple[Floats, Complexes]:
        """x, and −c·(A − iδ·E)⁻¹·D·x (point, offset, drive): how Im ρ21 = c·x follows each drive D.

        The ``offsets`` come in parts, which are solved in turn.
        """
        if len(offsets) == 1 and offsets[0].tolist() == [0]:  # one factorisation serves both
            state, adjoint = self._state_and_adjoint(self.solver(parameters))
            return state, drives.between(adjoint[:, None], state)
        state, parts = self.state(parameters), []
        for part in offsets:
            every = np.repeat(parameters, len(part), axis=0)
            solve = self.solver(every, np.tile(part, len(parameters)) if part.any() else None)
            adjoint = solve(None, self.coherence.imag[None, None])[1]
            parts.append(drives.between(adjoint.reshape(len(parameters), len(part), self.size), state))
        return state, np.hstack(parts)

    def _coefficients(
        self, parameters: Floats, offset: Floats | None = None, power: Floats | float = 0.0
    ) -> NDArray[Any]:
        ones = np.ones(len(parameters))
        squares = [parameters[:, : self.bands] ** 2 + power] if self.model.stark else []
        return np.column_stack([ones, parameters, *squares, 0 * ones if offset is None else -1j * offset])


class Drives:
    """Sparse real matrices, in the form that `Equations.responses` takes."""

    def __init__(self, matrices: list[sparse.csr_array]) -> None:
        each = [matrix.tocoo() for matrix in matrices]
        self.count = len(each)
        self._entries: tuple[Any, ...] = (
            np.cumsum([0, *(matrix.nnz for matrix in each)]),
            np.concatenate([matrix.row for matrix in each]).astype(np.uint32),
            np.concatenate([matrix.col for matrix in each]).astype(np.uint32),
            np.concatenate([matrix.data for matrix in each]),
        )

    def between(self, left: NDArray[Any], right: Floats) -> Complexes:
        """−left·D·right (point, n, drive), for the rows (point, n, size) and the columns (point, size)."""
        out = np.zeros((*left.shape[:2], self.count), complex)
        _subtract_products(
            out, np.ascontiguousarray(left, complex), np.ascontiguousarray(right), *self._entries
        )
        return out


def applied(matrices: list[sparse.csr_array], vectors: Floats) -> Floats:
    """Each matrix times each vector (..., size), as (..., matrix, size)."""
    columns = np.ascontiguousarray(vectors.reshape(-1, vectors.shape[-1]).T)
    products = np.empty((columns.shape[1], len(matrices), len(columns)))
    for place, matrix in enumerate(matrices):
        products[:, place] = (matrix @ columns).T
    return products.reshape(*vectors.shape[:-1], *products.shape[1:])


@kernel
def _subtract_products(
    out: Complexes,
    left: Complexes,
    right: Floats,
    starts: Integers,
    rows: Integers,
    columns: Integers,
    values: Floats,
) -> None:
    for point in range(len(out)):
        for offset in range(out.shape[1]):
            for drive in range(out.shape[2]):
                real = imaginary = 0.0
                for k in range(starts[drive], starts[drive + 1]):
                    driven = values[k] * right[point, columns[k]]
                    real += left[point, offset, rows[k]].real * driven
                    imaginary += left[point, offset, rows[k]].imag * driven
                out[point, offset, drive] -= complex(real, imaginary)
