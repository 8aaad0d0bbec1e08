"""The three programs of the fast solver. One factorisation serves ρ and all its derivatives.

Each takes a setting, and ends its outputs with two margins: the square of the error that is allowed, less the
square of the error that a residual shows. A negative margin sends the point to the pivoted solver.
"""

from collections.abc import Iterable

import numpy as np

from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.elimination import Factors, Matrix, Vector, subtract_dot, subtract_product, transposed
from raq_qutip.receiver.equations import TRACE_ROW, Equations
from raq_qutip.receiver.tape import ComplexTape, Program, Real, Tape

_TOLERANCE = 1e-9  # of the absorption
# Far from resonance a slope is a tiny share of the absorption, so it is judged against its own size.
_SLOPE_TOLERANCE = 1e-8


def state_program(equations: Equations) -> Program:
    """Outputs: every unknown, after one step of iterative refinement."""
    tape = Tape(len(equations.terms))
    matrix, factors, state = _steady_state(tape, equations)
    residual = subtract_product(tape, _right_side(tape, equations), matrix, state)
    correction = factors.solve(residual)
    refined = [tape.less(state.get(i), correction.get(i), tape.constant(-1)) for i in range(equations.size)]
    return tape.program([*refined, _margin(tape, _TOLERANCE, [tape.constant(1)], correction.values()), None])


def slopes_program(equations: Equations) -> Program:
    """Outputs: Re ρ21, Im ρ21, then the gradient (M) and Hessian (M·M) of Im ρ21 by the LO fields."""
    tape = Tape(len(equations.terms))
    matrix, factors, state = _steady_state(tape, equations)
    absorption = equations.imaginary_part
    fields = [_constants(tape, term) for term in equations.terms[: equations.bands]]
    first = [factors.solve(subtract_product(tape, {}, field, state)) for field in fields]

    selector = {absorption: tape.constant(-1)}
    adjoint = factors.solve_transposed(selector)
    pulled = [subtract_product(tape, {}, transposed(field), adjoint) for field in fields]

    def second(m: int, n: int) -> Real:
        return subtract_dot(tape, subtract_dot(tape, None, pulled[m], first[n]), pulled[n], first[m])

    # The adjoint's residual, applied to a solution, is the error that the factors leave in its Im ρ21.
    residual = subtract_product(tape, selector, transposed(matrix), adjoint)
    error = subtract_dot(tape, None, residual, state)
    slope_errors = [tape.less(None, m, subtract_dot(tape, None, residual, x)) for m, x in enumerate(first)]
    slopes = [tape.less(None, m, x.get(absorption)) for m, x in enumerate(first)]  # by ln E
    bands = range(equations.bands)
    return tape.program(
        [
            state.get(equations.real_part),
            state.get(absorption),
            *(derivative.get(absorption) for derivative in first),
            *(second(min(m, n), max(m, n)) for m in bands for n in bands),
            _margin(tape, _TOLERANCE, [state.get(absorption)], [error]),
            _margin(tape, _SLOPE_TOLERANCE, slopes, slope_errors),
        ]
    )


def modulation_program(equations: Equations) -> Program:
    """Takes an angular frequency δ after the setting.

    Outputs: Im ρ21, then the real parts and the imaginary parts of its response at δ to each drive.
    """
    offset = len(equations.terms)
    tape = Tape(offset + 1)
    pairs = ComplexTape(tape)
    matrix, _, state = _steady_state(tape, equations)
    shifted: Matrix = {place: (entry, None) for place, entry in matrix.items()}
    for index in np.flatnonzero(equations.evolving.diagonal()).tolist():
        shifted[index, index] = matrix.get((index, index)), tape.negative(offset)

    selector = {equations.imaginary_part: (tape.constant(-1), None)}
    adjoint = Factors(pairs, shifted, equations.size, last=TRACE_ROW).solve_transposed(selector)
    responses = []
    for drive in equations.drives:
        real, imaginary = (
            subtract_product(tape, {}, _constants(tape, part), state) for part in (drive.real, drive.imag)
        )
        source = {index: (real.get(index), imaginary.get(index)) for index in real | imaginary}
        responses.append(subtract_dot(pairs, None, source, adjoint) or (None, None))

    residual = subtract_product(pairs, selector, transposed(shifted), adjoint)
    error = subtract_dot(pairs, None, {index: (value, None) for index, value in state.items()}, residual)
    absorption = state.get(equations.imaginary_part)
    return tape.program(
        [
            absorption,
            *(real for real, _ in responses),
            *(imaginary for _, imaginary in responses),
            _margin(tape, _TOLERANCE, [absorption], error or ()),
            None,
        ]
    )


def _steady_state(tape: Tape, equations: Equations) -> tuple[Matrix, Factors, Vector]:
    matrix = _constants(tape, equations.fixed)
    for setting, term in enumerate(equations.terms):
        for place, entry in _constants(tape, -term).items():
            matrix[place] = tape.less(matrix.get(place), entry, setting)
    factors = Factors(tape, matrix, equations.size, last=TRACE_ROW)
    return matrix, factors, factors.solve(_right_side(tape, equations))


def _right_side(tape: Tape, equations: Equations) -> Vector:
    return {TRACE_ROW: tape.constant(equations.trace_weight)}


def _constants(tape: Tape, matrix: Floats) -> Matrix:
    return {(row, column): tape.constant(matrix[row, column]) for row, column in np.argwhere(matrix).tolist()}


def _margin(tape: Tape, tolerance: float, values: Iterable[Real], errors: Iterable[Real]) -> Real:
    """tolerance²·Σ value² − Σ error²."""
    sizes, wrong = dict(enumerate(values)), dict(enumerate(errors))
    allowed = tape.less(None, tape.constant(tolerance**2), subtract_dot(tape, None, sizes, sizes))
    return subtract_dot(tape, allowed, wrong, wrong)
