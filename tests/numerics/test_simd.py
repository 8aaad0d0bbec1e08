"""Lane numbers and their linear algebra against NumPy, and the mode that checks indices."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from raq_qutip._numerics import simd_algebra as algebra
from raq_qutip._numerics.simd import LANES, conj, log1p, madd, madd_real, maximum, minimum, sqrt, where
from raq_qutip._numerics.simd_arrays import adjoint, columns
from tests.numerics.simd_data import gaussian, read, to_lanes


@numba.njit
def apply_log1p(values):
    for i in range(values.shape[0]):
        values[i] = log1p(values[i])


def lane_log1p(values):
    array = to_lanes(np.resize(values, (LANES, -(-len(values) // LANES))))
    apply_log1p(array)
    return read(array).ravel()[: len(values)]


def test_log1p_is_right_to_a_few_units_in_the_last_place():
    edges = np.outer([np.sqrt(0.5), 1, np.sqrt(2), 2], 1 + np.arange(-8, 8) * 2.0**-52).ravel() - 1
    small, near_minus_one = np.geomspace(1e-300, 0.999, 4000), np.geomspace(2.0**-53, 1, 4000) - 1
    values = np.r_[edges, small, -small, near_minus_one, np.linspace(-0.9, 3, 4000), 1 / small]
    assert_allclose(lane_log1p(values), np.log1p(values), rtol=4 * np.finfo(float).eps)


def test_log1p_is_nan_outside_its_domain():
    assert np.isnan(lane_log1p([-1.0, -1.5, -np.inf, np.nan])).all()


@numba.njit
def calculate(out, z, x):
    a, b, c, p, q = z[0], z[1], z[2], x[0], x[1]
    out[0], out[1], out[2], out[3] = a + b - p, a * b, -conj(a) * p * 2j, madd(c, a, b)
    out[4], out[5], out[6] = madd_real(p, a, b), sqrt(abs(p)) / q, maximum(p, q) - 2 * minimum(p, q)
    out[7] = where((p < q) & ~(p >= 0.0) | (q > 1.0), a, q)


def test_arithmetic():
    z, x, out = gaussian(LANES, 3), gaussian(LANES, 2).real, to_lanes(np.zeros((LANES, 8), complex))
    x[:2] = [[-2, -1], [0.5, 0.7]]  # one lane for each side of the choice
    calculate(out, to_lanes(z), to_lanes(x))
    (a, b, c), (p, q) = z.T, x.T
    expected = [a + b - p, a * b, -a.conj() * p * 2j, c + a * b, p + (a.conj() * b).real]
    expected += [np.sqrt(abs(p)) / q, np.maximum(p, q) - 2 * np.minimum(p, q)]
    expected += [np.where((p < q) & (p < 0) | (q > 1), a, q)]
    assert_allclose(read(out).T, expected, rtol=1e-14)


@numba.njit
def products(plain, of_view, hermitian, inner, left, right, square):
    algebra.multiply(plain, left, right)
    algebra.multiply(of_view, adjoint(left), columns(plain, 1, plain.shape[1]))
    algebra.multiply_hermitian(hermitian, left, adjoint(left))
    inner[0] = algebra.real_inner(square, hermitian)
    algebra.normalise(right)


# The loops go in steps of two, so odd and even lengths differ.
@pytest.mark.parametrize(("rows", "inner", "width"), [(1, 1, 2), (2, 3, 1), (3, 2, 4), (4, 5, 3), (7, 4, 6)])
def test_products(rows, inner, width):
    left, right, square = (
        gaussian(LANES, rows, inner),
        gaussian(LANES, inner, width),
        gaussian(LANES, rows, rows),
    )
    gram = left @ left.conj().mT
    expected = [
        left @ right,
        left.conj().mT @ (left @ right)[..., 1:],
        gram,
        (square.conj() * gram).real.sum(axis=(1, 2))[:, None],
    ]
    outs, scaled = [to_lanes(np.full_like(one, np.nan)) for one in expected], to_lanes(right)
    products(*outs, to_lanes(left), scaled, to_lanes(square))
    for out, one in zip(outs, expected, strict=True):
        assert_allclose(read(out), one, atol=1e-12)
    assert_allclose(read(scaled), right / np.linalg.norm(right, axis=(1, 2), keepdims=True), rtol=1e-14)


@numba.njit
def solves(matrix, lower, upper, inverse):
    algebra.cholesky(matrix)
    algebra.solve_lower(matrix, lower)
    algebra.solve_upper(matrix, upper)
    algebra.invert(inverse, matrix)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 9])
@pytest.mark.parametrize("width", [1, 2, 5])
def test_cholesky_and_its_solves(size, width):
    root, values = gaussian(LANES, size, size + 2), gaussian(LANES, size, width)
    matrix = root @ root.conj().mT
    factor, lower, upper, inverse = map(to_lanes, (np.tril(matrix), values, values, matrix))
    solves(factor, lower, upper, inverse)
    expected = np.linalg.cholesky(matrix)
    assert_allclose(np.tril(read(factor), -1), np.tril(expected, -1), atol=1e-12)
    assert_allclose(read(factor).diagonal(0, 1, 2), 1 / expected.diagonal(0, 1, 2), rtol=1e-12)
    assert_allclose(read(lower), np.linalg.solve(expected, values), atol=1e-12)
    assert_allclose(read(upper), np.linalg.solve(expected.conj().mT, values), atol=1e-12)
    assert_allclose(read(inverse), np.linalg.inv(matrix), atol=1e-12)


def run_with_bounds_checks(*arguments):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


BAD_INDICES = """
import numba, pytest
from raq_qutip._numerics.jit import subroutine
from raq_qutip._numerics.simd_arrays import adjoint, columns, complexes
from raq_qutip._numerics.simd import LANES, in_lane

def store(a, i):
    a[0, i] = 1.0

for use, good, bad in [
    (store, 2, 3),
    (lambda a, i: a[i].shape[0], 1, 2),
    (lambda a, i: a[1, i, 0], 0, -1),
    (lambda a, i: a[0, 0, i], LANES - 1, LANES),
    (lambda a, i: in_lane(a[0, 0].real, i), LANES - 1, LANES),
    (lambda a, i: adjoint(a)[0, i, 0], 1, 2),
    (lambda a, i: columns(a, 1, 2)[0, i, 0], 0, 1),
    (lambda a, i: columns(a, 0, i).shape[1], 3, 4),
    (lambda a, i: columns(a, i, 2).shape[1], 2, 3),
]:
    inner = subroutine(use)
    outer = numba.njit(lambda a, i: inner(a, i))
    outer(complexes(2, 3), good)
    with pytest.raises(IndexError):
        outer(complexes(2, 3), bad)
"""


@pytest.mark.slow
def test_bounds_checks_catch_a_bad_index():
    run_with_bounds_checks("-c", BAD_INDICES)


@pytest.mark.long
def test_the_optimiser_stays_inside_its_arrays():
    files = [f"tests/qwmmse/test_{name}.py" for name in ("closed_forms", "solutions", "reference_rates")]
    run_with_bounds_checks("-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *files)
