"""Pivoted solves of many linear systems that share one pattern of non-zero entries."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from raq_qutip._numerics.aliases import Floats, Integers

_LARGEST_DENSE = 250  # up to this size LAPACK is faster than a sparse LU


class MatrixFamily:
    """The sparse matrices Σ_k c_k·A_k, for any coefficients c (point, k).

    A_k has the ``entries[k]`` at (rows, columns), which include the whole diagonal.
    """

    def __init__(self, rows: Integers, columns: Integers, entries: Floats) -> None:
        self.size = int(rows.max()) + 1
        self._rows, self._columns, self._entries = rows, columns, entries

    def restricted(self, unknowns: Integers) -> "MatrixFamily":
        """With only these rows and columns, which must be in rising order."""
        inside = np.isin(self._rows, unknowns) & np.isin(self._columns, unknowns)
        rows, columns = (np.searchsorted(unknowns, each[inside]) for each in (self._rows, self._columns))
        return MatrixFamily(rows, columns, self._entries[:, inside])

    def solve(
        self, coefficients: NDArray[Any], right: NDArray[Any], transposed: bool = False
    ) -> NDArray[Any]:
        """The solutions (point, size, n) for the right sides (size, n) or (point, size, n).

        An exactly singular matrix gives NaN.
        """
        return self._solve(coefficients @ self._entries, right, transposed)

    def dense(self, coefficients: NDArray[Any]) -> NDArray[Any]:
        """The matrices (point, size, size)."""
        matrices = np.zeros((len(coefficients), self.size, self.size), coefficients.dtype)
        matrices[:, self._rows, self._columns] = coefficients @ self._entries
        return matrices

    def condition(self, coefficients: Floats) -> Floats:
        """An estimate of each matrix's condition number (point,), with its rows scaled to the same size."""
        entries, largest = coefficients @ self._entries, np.full((len(coefficients), self.size), 1e-300)
        np.maximum.at(largest.T, self._rows, np.abs(entries.T))
        probes = np.random.default_rng(0).normal(size=(self.size, 2))
        return np.abs(self._solve(entries / largest[:, self._rows], probes, False)).sum(axis=1).max(axis=1)

    def _solve(self, entries: NDArray[Any], right: NDArray[Any], transposed: bool) -> NDArray[Any]:
        places = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        right = np.broadcast_to(right, (len(entries), *right.shape[-2:]))
        entries = entries.astype(np.result_type(entries, right))
        if self.size <= _LARGEST_DENSE:
            matrices = np.zeros((len(entries), self.size, self.size), entries.dtype)
            matrices[:, *places] = entries
            try:
                return np.linalg.solve(matrices, right)
            except np.linalg.LinAlgError:
                pass  # find out which of them it is
        from scipy.sparse.linalg import splu

        solutions = np.full(right.shape, np.nan, entries.dtype)
        for point, values in enumerate(entries):
            try:
                factors = splu(sparse.csc_array((values, places), shape=(self.size, self.size)))
            except RuntimeError:
                continue
            solutions[point] = factors.solve(right[point].astype(entries.dtype))
        return solutions
