"""The recorded LU factorisation, and that in SIMD lanes, against dense solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from raq_qutip._numerics.interpreter import run
from raq_qutip._numerics.lane_lu import LaneSolver
from raq_qutip._numerics.recorder import Recorder
from raq_qutip._numerics.symbolic_lu import SymbolicLU


@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (6, 1.0), (30, 0.1)])
def test_solves_and_transposed_solves_of_random_sparse_matrices(size, density):
    rng, points = np.random.default_rng(size), 11  # not a whole number of SIMD vectors
    pattern = (rng.random((size, size)) < density) | np.eye(size, dtype=bool)
    system = rng.normal(size=(points, size, size + 1)) + 8 * np.eye(size, size + 1)
    matrices, right = system[..., :-1] * pattern, system[..., -1:]

    record = Recorder(system[0].size)

    def entry(row, column):
        return row * (size + 1) + column

    entries = {(row, column): entry(row, column) for row, column in np.argwhere(pattern).tolist()}
    factors = SymbolicLU(record, entries, size, last=0)
    vector = {row: entry(row, size) for row in range(size)}
    solutions = [solve(vector)[row] for solve in (factors.solve, factors.solve_transposed) for row in vector]
    program = record.program(np.ravel(solutions).tolist())
    found = run(program, system.reshape(points, -1))

    expected = np.hstack([np.linalg.solve(each, right)[..., 0] for each in (matrices, matrices.mT)])
    assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("shift", [0.0, 2j])
@pytest.mark.parametrize("keep", [False, True])
def test_the_lanes_solve_both_sides_and_doubt_a_zero_pivot(shift, keep):
    rng, size, points = np.random.default_rng(1), 30, 11
    rows, columns = np.nonzero((rng.random((size, size)) < 0.1) | np.eye(size, dtype=bool))
    entries = np.array([rng.normal(size=len(rows)) * (rows != columns), 1.0 * (rows == columns)])
    coefficients = np.column_stack([rng.normal(size=points), np.full(points, 8 + shift)])
    coefficients[3, 1] = 0
    right, left = rng.normal(size=(points, 2, size)), rng.normal(size=(1, 3, size))
    factors = LaneSolver(rows, columns, entries, np.array([0])).factors(coefficients, keep)
    factors.solve(left, right)
    (of_right, of_left), doubtful = factors.solve(right, left), factors.doubtful

    assert np.flatnonzero(doubtful).tolist() == [3]
    matrices = np.zeros((points, size, size), coefficients.dtype)
    matrices[:, rows, columns] = coefficients @ entries
    assert_allclose((of_right @ matrices.mT)[~doubtful], right[~doubtful], atol=1e-12)
    assert_allclose((of_left @ matrices)[~doubtful], left.repeat(points - 1, axis=0), atol=1e-12)
