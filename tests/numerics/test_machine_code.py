"""A program gives the same bits when it is interpreted and when it is compiled."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from raq_qutip._numerics.interpreter import WIDTH
from raq_qutip._numerics.jit import kernel
from raq_qutip._numerics.machine_code import Routine, call
from raq_qutip._numerics.recorder import Recorder
from raq_qutip._numerics.symbolic_lu import SymbolicLU


@kernel
def run_once(instance):
    call(instance, np.arange(WIDTH))


def test_a_routine_is_compiled_once_it_has_run_for_long_and_keeps_its_results():
    size, record = 6, Recorder(42)
    matrix = {place: number for number, place in enumerate(np.ndindex(size, size))}
    solution = SymbolicLU(record, matrix, size, last=0).solve({row: 36 + row for row in range(size)})
    routine = Routine(record.program([*(solution[row] for row in range(size)), 3, None]), 42)
    inputs = np.random.default_rng(0).normal(size=(42, WIDTH))
    inputs[:36:7] += 8
    found = []  # no other test has this pattern, so it has not been compiled yet
    for runs in 10, 10**9:
        routine.count(runs)
        instance = routine.instance()
        instance.work[:42] = inputs
        run_once(instance)
        assert bool(instance.address) == (runs > 10)
        found.append(instance.work[instance.outputs])

    expected = np.linalg.solve(inputs[:36].T.reshape(-1, size, size), inputs[36:].T[..., None])[..., 0].T
    assert_allclose(found[1], [*expected, inputs[3], np.zeros(WIDTH)], atol=1e-13)
    assert_array_equal(*found)
