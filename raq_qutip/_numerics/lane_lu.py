"""Sparse LU factorisations of many matrices with one pattern, a matrix in each lane of the SIMD vectors.

The pivots lie on the diagonal, in an order that cannot follow the numbers. So each solution's residual is
checked, and the caller solves the doubtful ones again with pivoting.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray
from scipy import sparse

from raq_qutip._numerics.aliases import Booleans, Floats, Integers
from raq_qutip._numerics.jit import kernel, subroutine
from raq_qutip._numerics.memo import Memo
from raq_qutip._numerics.simd import COMPLEX, LANES, conj, in_lane, madd, madd_real, splat
from raq_qutip._numerics.simd_arrays import Array, LaneArray

Places = NDArray[np.uint32]  # without a sign, compiled code need not ask whether an index wraps around

_WITHOUT_COUNTING: Any = {"_nrt": False}  # of references, as in `subroutine`
_ONE = np.uint32(1)
_MOST_KEPT_BYTES = 50_000_000
_RESIDUAL = 1e-11  # of the products that it is the sum of


class Elimination(NamedTuple):
    """The pattern of L + U by rows, with the unknowns renumbered in the ``order`` of their elimination."""

    order: Places
    starts: Places  # (size + 1,): of each row among the ``columns``
    diagonals: Places  # (size,): likewise
    columns: Places


_eliminations: Memo[Elimination] = Memo(size=32)


class _Entries(NamedTuple):
    """The matrix is the sum of coefficient[term]·value at each (row, column). They are sorted by row."""

    starts: Places
    rows: Places
    columns: Places
    terms: Places
    values: Floats


def _elimination(rows: Integers, columns: Integers, last: Integers) -> Elimination:
    """Each pivot is the one that makes least fill (Markowitz)."""
    size = rows.max() + 1
    filled = np.eye(size, dtype=bool)
    filled[rows, columns] = True
    in_row, in_column = filled.sum(axis=1), filled.sum(axis=0)
    waiting, delay, order = np.ones(size, bool), np.zeros(size), []
    delay[last] = size**2 * np.arange(1, len(last) + 1)
    for _ in range(size):
        pivot = int(np.argmin((in_row - 1) * (in_column - 1) + delay))
        order.append(pivot)
        waiting[pivot], delay[pivot] = False, np.inf
        below, beside = np.flatnonzero(filled[:, pivot] & waiting), np.flatnonzero(filled[pivot] & waiting)
        new = ~filled[np.ix_(below, beside)]
        filled[np.ix_(below, beside)] = True
        in_row[below] += new.sum(axis=1) - 1
        in_column[beside] += new.sum(axis=0) - 1
    factors = sparse.csr_array(filled[order][:, order])
    diagonals = np.flatnonzero(factors.indices == np.repeat(np.arange(size), np.diff(factors.indptr)))
    unsigned = (np.asarray(each, np.uint32) for each in (order, factors.indptr, diagonals, factors.indices))
    return Elimination(*unsigned)


class LaneSolver:
    """For the matrices Σ_k c_k·A_k, where A_k has the ``entries[k]`` at (rows, columns).

    The unknowns ``last``, whose diagonal may be zero, are pivots only after all others.
    """

    def __init__(self, rows: Integers, columns: Integers, entries: Floats, last: Integers) -> None:
        used = entries.any(axis=0)
        pattern = rows[used], columns[used], last
        key = tuple(part.tobytes() for part in pattern)
        self._pattern, self._terms = _eliminations.get(key, lambda: _elimination(*pattern)), len(entries)
        place = np.argsort(self._pattern.order)
        by_row = np.argsort(place[rows], kind="stable")
        which, terms = np.nonzero(entries[:, by_row].T)
        which = by_row[which]
        starts = np.searchsorted(place[rows[which]], np.arange(len(place) + 1))
        places = (
            each.astype(np.uint32) for each in (starts, place[rows[which]], place[columns[which]], terms)
        )
        self._entries = _Entries._make([*places, entries[terms, which]])
        self._own = threading.local()

    def factors(self, coefficients: NDArray[Any], keep: bool = False) -> "Factors":
        """Of the matrix of each row of ``coefficients``. To ``keep`` them pays from the second solve on."""
        return Factors(self, coefficients, keep)

    def _work(self, kind: np.dtype) -> list[Array]:
        """Kept for each thread: fresh memory would cost as much as the arithmetic."""
        if not hasattr(self._own, kind.name):
            size, parts = len(self._pattern.order), 2 if kind.kind == "c" else 1
            shapes = (1, len(self._pattern.columns)), (self._terms,), (size,), (size,)
            setattr(self._own, kind.name, [LaneArray(shape, parts) for shape in shapes])
        return list(getattr(self._own, kind.name))


class Factors:
    """They are found in the first solve, which also tells the ``doubtful`` points."""

    def __init__(self, solver: LaneSolver, coefficients: NDArray[Any], keep: bool) -> None:
        self._solver, self._coefficients = solver, np.require(coefficients, requirements=["C", "W"])
        self.doubtful, self._are_known = np.zeros(len(coefficients), bool), False
        shape = math.ceil(len(coefficients) / LANES), len(solver._pattern.columns)
        fits = len(coefficients) * shape[1] * coefficients.itemsize <= _MOST_KEPT_BYTES
        parts = 2 if np.iscomplexobj(coefficients) else 1
        self._kept = LaneArray(shape, parts) if keep and fits and len(coefficients) else None

    def solve(self, right: Floats, left: Floats) -> tuple[NDArray[Any], NDArray[Any]]:
        """A⁻¹·right and A⁻ᵀ·left. The vectors are rows, (point, n, size), and one point may stand for all."""
        solver, kind = self._solver, self._coefficients.dtype
        solutions = [np.empty((len(self.doubtful), *vectors.shape[1:]), kind) for vectors in (right, left)]
        given = [np.require(vectors, requirements=["C", "W"]) for vectors in (right, left)]
        scratch, *work = solver._work(kind)
        arrays: list[Any] = [
            self._coefficients,
            *given,
            *solutions,
            self.doubtful,
            self._kept or scratch,
            *work,
        ]
        _solve(solver._pattern, solver._entries, self._are_known, *arrays)
        self._are_known = self._kept is not None
        return solutions[0], solutions[1]


def _reciprocal(number: Any) -> Any:
    """1/number, in compiled code."""


@overload(_reciprocal, strict=False, jit_options=_WITHOUT_COUNTING)
def _reciprocal_of(number: Any) -> Any:
    if number == COMPLEX:
        return lambda number: conj(number) * (splat(1.0) / madd_real(splat(0.0), number, number))
    return lambda number: splat(1.0) / number


@subroutine
def _factorise(pattern: Elimination, entries: _Entries, coefficients: Array, lu: Array, row: Array) -> None:
    """Row by row. ``lu`` gets −L below the diagonal, 1/pivot on it, and −U/pivot above it."""
    _, starts, diagonals, columns = pattern
    for i in range(len(diagonals)):
        for slot in range(starts[i], starts[i + 1]):
            row[columns[slot]] = splat(0.0)
        for k in range(entries.starts[i], entries.starts[i + 1]):
            j = entries.columns[k]
            row[j] = madd(row[j], coefficients[entries.terms[k]], entries.values[k])
        for slot in range(starts[i], diagonals[i]):
            pivot = columns[slot]
            factor = row[pivot]
            lu[slot] = -factor
            for upper in range(diagonals[pivot] + _ONE, starts[pivot + _ONE]):
                j = columns[upper]
                row[j] = madd(row[j], factor, lu[upper])
        inverse = _reciprocal(row[i])
        lu[diagonals[i]] = inverse
        for slot in range(diagonals[i] + _ONE, starts[i + 1]):
            lu[slot] = -inverse * row[columns[slot]]


@subroutine
def _substitute(pattern: Elimination, lu: Array, x: Array) -> None:
    _, starts, diagonals, columns = pattern
    for i in range(len(diagonals)):
        total = x[i]
        for slot in range(starts[i], diagonals[i]):
            total = madd(total, lu[slot], x[columns[slot]])
        x[i] = total * lu[diagonals[i]]
    for i in range(len(diagonals) - 1, -1, -1):
        total = x[i]
        for slot in range(diagonals[i] + _ONE, starts[i + 1]):
            total = madd(total, lu[slot], x[columns[slot]])
        x[i] = total


@subroutine
def _substitute_transposed(pattern: Elimination, lu: Array, x: Array) -> None:
    _, starts, diagonals, columns = pattern
    for i in range(len(diagonals)):
        known = x[i]
        for slot in range(diagonals[i] + _ONE, starts[i + 1]):
            j = columns[slot]
            x[j] = madd(x[j], lu[slot], known)
    for i in range(len(diagonals) - 1, -1, -1):
        known = x[i] * lu[diagonals[i]]
        x[i] = known
        for slot in range(starts[i], diagonals[i]):
            j = columns[slot]
            x[j] = madd(x[j], lu[slot], known)


@subroutine
def _is_solved(entries: _Entries, transposed: bool, coefficients: Array, x: Array, given: Array) -> Any:
    """Whether A·x is ``given`` in each lane. That array is overwritten."""
    rows, columns = (entries.columns, entries.rows) if transposed else (entries.rows, entries.columns)
    products, residual = splat(0.0), splat(0.0)
    for k in range(np.uint32(len(rows))):
        product = coefficients[entries.terms[k]] * entries.values[k] * x[columns[k]]
        given[rows[k]] = given[rows[k]] - product
        products = madd_real(products, product, product)
    for i in range(len(entries.starts) - 1):
        residual = madd_real(residual, given[i], given[i])
    return residual <= products * _RESIDUAL**2


@kernel
def _solve(
    pattern: Elimination,
    entries: _Entries,
    are_known: bool,
    all_coefficients: NDArray[Any],
    right: Floats,
    left: Floats,
    of_right: NDArray[Any],
    of_left: NDArray[Any],
    doubtful: Booleans,
    factors: Array,
    coefficients: Array,
    x: Array,
    spare: Array,
) -> None:
    points, order = len(all_coefficients), pattern.order
    for first in range(0, points, LANES):
        used = min(LANES, points - first)
        lu = factors[first // LANES % factors.shape[0]]
        if not are_known:
            for lane in range(LANES):
                for term in range(all_coefficients.shape[1]):
                    coefficients[term, lane] = all_coefficients[first + min(lane, used - 1), term]
            _factorise(pattern, entries, coefficients, lu, spare)
        for vector in range(right.shape[1] + left.shape[1]):
            transposed = vector >= right.shape[1]
            given, out = (left, of_left) if transposed else (right, of_right)
            n = vector - right.shape[1] if transposed else vector
            if len(given) == 1:
                for i in range(len(order)):
                    x[i] = splat(given[0, n, order[i]])
            else:
                for lane in range(LANES):
                    point = first + min(lane, used - 1)
                    for i in range(len(order)):
                        x[i, lane] = given[point, n, order[i]]
            is_checked = vector == 0 and not are_known  # if the factors serve one vector, they serve all
            if is_checked:
                for i in range(len(order)):
                    spare[i] = x[i]
            if transposed:
                _substitute_transposed(pattern, lu, x)
            else:
                _substitute(pattern, lu, x)
            if is_checked:
                solved = _is_solved(entries, transposed, coefficients, x, spare)
                for lane in range(used):
                    doubtful[first + lane] = not in_lane(solved, lane)
            for lane in range(used):
                for i in range(len(order)):
                    out[first + lane, n, order[i]] = x[i, lane]
