"""Dense complex linear algebra on lane arrays. Every result goes into an array that the caller owns."""

from typing import Any

import numba

from raq_qutip._numerics.jit import inlined, subroutine
from raq_qutip._numerics.simd import Real, conj, madd, madd_real, maximum, splat, sqrt, where
from raq_qutip._numerics.simd_arrays import Array, adjoint, flipped

TINY = 1e-290  # keeps 0/0 out of silent users and empty channels


@numba.njit(inline="always")
def _product_block(left: Array, right: Array, i: int, p: int, j: int, q: int, inner: int) -> Any:
    """Rows i, p and columns j, q of a product: four sums at once hide the latency of each."""
    ij = iq = pj = pq = splat(0j)
    for k in range(inner):
        ij = madd(ij, left[i, k], right[k, j])
        iq = madd(iq, left[i, k], right[k, q])
        pj = madd(pj, left[p, k], right[k, j])
        pq = madd(pq, left[p, k], right[k, q])
    return ij, iq, pj, pq


@numba.njit(inline="always")
def _product_row(left: Array, right: Array, i: int, j: int, q: int, r: int, inner: int) -> Any:
    """Row i and the columns j, q, r, for the row that an odd number leaves over."""
    ij = iq = ir = splat(0j)
    for k in range(inner):
        ij = madd(ij, left[i, k], right[k, j])
        iq = madd(iq, left[i, k], right[k, q])
        ir = madd(ir, left[i, k], right[k, r])
    return ij, iq, ir


@subroutine
def multiply(out: Array, left: Array, right: Array) -> None:
    (rows, width), inner = out.shape, left.shape[1]
    for i in range(0, rows - 1, 2):
        for j in range(0, width, 2):
            p, q = i + 1, min(j + 1, width - 1)
            out[i, j], out[i, q], out[p, j], out[p, q] = _product_block(left, right, i, p, j, q, inner)
    for j in range(0, width if rows % 2 else 0, 3):
        i, q, r = rows - 1, min(j + 1, width - 1), min(j + 2, width - 1)
        out[i, j], out[i, q], out[i, r] = _product_row(left, right, i, j, q, r, inner)


@subroutine
def multiply_hermitian(out: Array, left: Array, right: Array) -> None:
    """A product that is known to be Hermitian, in half the work."""
    size, inner = out.shape[0], left.shape[1]
    for i in range(0, size - 1, 2):
        p = i + 1
        for j in range(0, i, 2):
            ij, iq, pj, pq = _product_block(left, right, i, p, j, j + 1, inner)
            out[j, i], out[j + 1, i], out[j, p], out[j + 1, p] = conj(ij), conj(iq), conj(pj), conj(pq)
            out[i, j], out[i, j + 1], out[p, j], out[p, j + 1] = ij, iq, pj, pq
        ij, _, pj, pq = _product_block(left, right, i, p, i, p, inner)
        out[i, i], out[i, p], out[p, i], out[p, p] = ij.real, conj(pj), pj, pq.real
    for j in range(0, size if size % 2 else 0, 3):
        i, q, r = size - 1, min(j + 1, size - 1), min(j + 2, size - 1)
        ij, iq, ir = _product_row(left, right, i, j, q, r, inner)
        out[j, i], out[q, i], out[r, i] = conj(ij), conj(iq), conj(ir)
        out[i, j], out[i, q], out[i, r] = ij, iq, ir


@subroutine
def cholesky(matrix: Array) -> None:
    """Replace the lower triangle by L, with L·Lᴴ the matrix. The diagonal holds the reciprocals of L's."""
    size = matrix.shape[0]
    for j in range(size):
        pivot = matrix[j, j].real
        for k in range(j):
            pivot = madd_real(pivot, -matrix[j, k], matrix[j, k])
        reciprocal = 1.0 / sqrt(pivot)
        matrix[j, j] = reciprocal
        for i in range(j + 1, size, 2):
            p = min(i + 1, size - 1)
            upper, lower = matrix[i, j], matrix[p, j]
            for k in range(j):
                upper = madd(upper, -matrix[i, k], conj(matrix[j, k]))
                lower = madd(lower, -matrix[p, k], conj(matrix[j, k]))
            matrix[i, j], matrix[p, j] = upper * reciprocal, lower * reciprocal


@subroutine
def solve_lower(factor: Array, values: Array) -> None:
    """Replace ``values`` by L⁻¹·values, for a factor from ``cholesky``."""
    rows, width = values.shape
    for i in range(0, rows - 1, 2):
        p = i + 1
        for j in range(0, width, 2):
            q = min(j + 1, width - 1)
            ij, iq, pj, pq = _product_block(factor, values, i, p, j, q, i)
            ij, iq = (values[i, j] - ij) * factor[i, i].real, (values[i, q] - iq) * factor[i, i].real
            pj = madd(values[p, j] - pj, -factor[p, i], ij) * factor[p, p].real
            pq = madd(values[p, q] - pq, -factor[p, i], iq) * factor[p, p].real
            values[i, j], values[i, q], values[p, j], values[p, q] = ij, iq, pj, pq
    for j in range(0, width if rows % 2 else 0, 3):
        i, q, r = rows - 1, min(j + 1, width - 1), min(j + 2, width - 1)
        ij, iq, ir = _product_row(factor, values, i, j, q, r, i)
        ij, iq, ir, reciprocal = values[i, j] - ij, values[i, q] - iq, values[i, r] - ir, factor[i, i].real
        values[i, j], values[i, q], values[i, r] = ij * reciprocal, iq * reciprocal, ir * reciprocal


@numba.njit(inline="always")
def solve_upper(factor: Array, values: Array) -> None:
    """Replace ``values`` by L⁻ᴴ·values."""
    solve_lower(flipped(adjoint(factor)), flipped(values))


@subroutine
def invert(out: Array, factor: Array) -> None:
    """The inverse of the matrix that ``cholesky`` factored."""
    for i in range(out.shape[0]):
        for j in range(out.shape[0]):
            out[i, j] = 1.0 if i == j else 0.0
    solve_lower(factor, out)
    solve_upper(factor, out)


@subroutine
def copy_scaled(out: Array, source: Array, factor: Real) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j] * factor


@subroutine
def real_inner(left: Array, right: Array) -> Real:
    """Re tr(leftᴴ·right)."""
    total = splat(0.0)
    for i in range(left.shape[0]):
        row = splat(0.0)
        for j in range(left.shape[1]):
            row = madd_real(row, left[i, j], right[i, j])
        total += row
    return total


@subroutine
def normalise(matrix: Array) -> None:
    """Scale to a Frobenius norm of 1; zero stays zero."""
    copy_scaled(matrix, matrix, 1.0 / sqrt(maximum(real_inner(matrix, matrix), TINY)))


@subroutine
def real_trace(matrix: Array) -> Real:
    total = splat(0.0)
    for i in range(matrix.shape[0]):
        total += matrix[i, i].real
    return total


@inlined
def strongest_column(out: Array, matrix: Array) -> Real:
    """Copy the column with the largest diagonal entry into the vector ``out``. Returns that entry."""
    largest, chosen = splat(-1.0), splat(0.0)
    for j in range(matrix.shape[0]):
        stronger = matrix[j, j].real > largest
        largest, chosen = where(stronger, matrix[j, j].real, largest), where(stronger, j, chosen)
    for i in range(0, matrix.shape[0], 2):
        p = min(i + 1, matrix.shape[0] - 1)
        upper, lower = matrix[i, 0], matrix[p, 0]
        for j in range(1, matrix.shape[0]):
            upper, lower = where(chosen == j, matrix[i, j], upper), where(chosen == j, matrix[p, j], lower)
        out[i], out[p] = upper, lower
    return largest


@numba.njit(inline="always")
def apply(matrix: Array, vector: Array, i: int, p: int) -> Any:
    """The entries i and p of matrix·vector. Two sums at once hide half of their latency."""
    upper = lower = splat(0j)
    for k in range(matrix.shape[1]):
        upper, lower = madd(upper, matrix[i, k], vector[k]), madd(lower, matrix[p, k], vector[k])
    return upper, lower


@inlined
def multiply_vector(out: Array, matrix: Array, vector: Array) -> None:
    for i in range(0, matrix.shape[0], 2):
        p = min(i + 1, matrix.shape[0] - 1)
        out[i], out[p] = apply(matrix, vector, i, p)


@inlined
def subtract_outer(matrix: Array, vector: Array, factor: Real) -> None:
    """Take factor·vector·vectorᴴ from a Hermitian matrix."""
    for i in range(matrix.shape[0]):
        scaled = -vector[i] * factor
        for j in range(i):
            entry = matrix[i, j] = madd(matrix[i, j], scaled, conj(vector[j]))
            matrix[j, i] = conj(entry)
        matrix[i, i] = madd_real(matrix[i, i].real, scaled, vector[i])


@inlined
def real_dot(left: Array, right: Array) -> Real:
    """Re leftᴴ·right, of vectors."""
    total = splat(0.0)
    for i in range(left.shape[0]):
        total = madd_real(total, left[i], right[i])
    return total
