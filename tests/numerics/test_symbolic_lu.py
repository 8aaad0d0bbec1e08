"""The recorded LU factorisation against dense solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from raq_qutip._numerics.interpreter import run
from raq_qutip._numerics.recorder import ComplexRecorder, Recorder
from raq_qutip._numerics.symbolic_lu import SymbolicLU


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (6, 1.0), (30, 0.1)])
def test_solves_and_transposed_solves_of_random_sparse_matrices(size, density, is_complex):
    rng, points = np.random.default_rng(size), 11  # not a whole number of SIMD vectors
    pattern = (rng.random((size, size)) < density) | np.eye(size, dtype=bool)
    parts = rng.normal(size=(2, points, size, size + 1)) + 8 * np.eye(size, size + 1)
    system = parts[0] + 1j * parts[1] if is_complex else parts[0]
    matrices, right = system[..., :-1] * pattern, system[..., -1:]

    record, count = Recorder(parts[:, 0].size), parts[0, 0].size

    def entry(row, column):
        place = row * (size + 1) + column
        return (place, count + place) if is_complex else place

    entries = {(row, column): entry(row, column) for row, column in np.argwhere(pattern).tolist()}
    factors = SymbolicLU(ComplexRecorder(record) if is_complex else record, entries, size, last=0)
    vector = {row: entry(row, size) for row in range(size)}
    solutions = [solve(vector)[row] for solve in (factors.solve, factors.solve_transposed) for row in vector]
    program = record.program(np.ravel(solutions).tolist())
    found = run(program, parts.swapaxes(0, 1).reshape(points, -1))

    expected = np.hstack([np.linalg.solve(each, right)[..., 0] for each in (matrices, matrices.mT)])
    assert_allclose(found.view(complex) if is_complex else found, expected, atol=1e-12)
