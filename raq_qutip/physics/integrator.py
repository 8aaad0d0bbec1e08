"""The master equation under any signal, integrated in compiled code for eight atoms at a time.

The deviation y = x − x̄ from the steady state obeys E·dy/dt = A(t)·y + (A(t) − Ā)·x̄. It is stiff, and fast
atoms oscillate at GHz, so the method is implicit and L-stable: the ESDIRK scheme of ARK4(3)6L[2]SA (Kennedy
and Carpenter, Appl. Numer. Math. 44, 139, 2003), of order 4 with an estimate of order 3. One whole step, with
its five LU factorisations, is one recorded program. Each SIMD lane has its own time and step, and takes the
next atom when its own is done.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Floats, Integers
from raq_qutip._numerics.gain_kernel import interrupted, raise_pending
from raq_qutip._numerics.interpreter import WIDTH, Indices, execute, workspace
from raq_qutip._numerics.jit import kernel
from raq_qutip._numerics.recorder import Program, Recorder
from raq_qutip._numerics.symbolic_lu import SymbolicLU, Vector, subtract_dot, subtract_product
from raq_qutip.physics.equations import TRACE_ROW, Equations
from raq_qutip.physics.programs import add_terms, constant_matrix, constant_vector

_DIAGONAL = 1 / 4
_TIMES = (0.0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1.0)
_TABLEAU = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
_EMBEDDED = (
    *(4586570599 / 29645900160, 0, 178811875 / 945068544),
    *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
)
_MEMORIES = (1e-7, 1e-6, 1e-5)  # in seconds
_ROUNDING = 1e-13  # of the largest unknown: no step can be more exact
_SHORTEST_STEP = 1e-6  # of the interval between two samples
_INSTRUCTIONS_BETWEEN_CHECKS = 50_000_000  # for Ctrl-C


class Drives(NamedTuple):
    """Cubic splines of Re s and Im s in each band, and of the probe's relative change of amplitude."""

    times: Floats  # (time,), from 0
    coefficients: Floats  # (waveform, interval, drive, 4), the highest power first
    longest_step: Floats  # (waveform, interval)


class Runs(NamedTuple):
    """Each run is one atom under one waveform, and adds weight·δIm ρ21 to that waveform's result."""

    waveform: Integers
    weight: Floats
    start: Floats  # from `starts`
    floor: Floats  # the least |δIm ρ21| against which an error is judged


def starts(equations: Equations, parameters: Floats, judged: bool) -> Floats:
    """For each atom: its steady state, its parameters (atom, P), and the views through which errors are seen.

    An error counts as far as it shows in Im ρ21: at once, or averaged over one of the times τ in
    ``_MEMORIES``. That mean is c·(E − τ·A)⁻¹·E·error. So ringing that the probe does not see costs no steps.
    """
    size, absorption = equations.size, equations.coherence.imag[:, None]
    views = np.zeros((len(_MEMORIES), len(parameters), size))
    for view, time in zip(views if judged else (), _MEMORIES, strict=False):
        rate = np.full(len(parameters), -1j / time)
        view[:] = equations.solve(parameters, absorption / time, rate, transposed=True)[..., 0].real
    return np.hstack([equations.state(parameters), parameters, *views])


def integrate(equations: Equations, probe: int, drives: Drives, runs: Runs, tolerance: float) -> Floats:
    """The sums (waveform, time).

    A step's error stays below ``tolerance`` times the run's floor, or its largest |δIm ρ21| so far. With ∞,
    all steps are the longest.
    """
    program = _step(_Recording(equations), probe, drives.coefficients.shape[2], tolerance < math.inf)
    inputs = equations.size + runs.start.shape[1] + 1 + len(_TIMES) * drives.coefficients.shape[2]
    out, work = np.zeros((len(drives.coefficients), len(drives.times))), workspace(program, inputs)
    work[:inputs] = 1.0  # idle lanes must not compute with denormal leftovers
    arguments: tuple = (*drives, *runs, tolerance, out)
    _integrate(program.instructions, program.outputs, work, *arguments)
    return out


class _Recording:
    """Equal for equal equations, so that the points of a sweep share a program."""

    def __init__(self, equations: Equations) -> None:
        matrices = equations.fixed, *equations.terms, *equations.quadratures
        parts = [part for matrix in matrices for part in (matrix.data, matrix.indices, matrix.indptr)]
        self.equations, self._key = equations, tuple(part.tobytes() for part in (*parts, equations.coherence))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Recording) and self._key == other._key


@lru_cache(maxsize=16)
def _step(recording: _Recording, probe: int, drives: int, judged: bool) -> Program:
    """Inputs: y, a row of `starts`, σ = 1/(γ·h), then the drives at each stage's time.

    Outputs: the next y; Im ρ21 of it, of the first K and of the last; and if ``judged`` the error's square.
    With K_i = γ·h·dy/dt at stage i and Z_i = y + Σ_j a_ij/γ·K_j, each stage solves
    (A_i − σ·E)·(Z_i + K_i) = −σ·E·Z_i − (A_i − Ā)·x̄.
    """
    equations = recording.equations
    size, parameters = equations.size, len(equations.terms)
    views = range(2 * size + parameters, (2 + len(_MEMORIES)) * size + parameters, size)
    sigma = views.stop
    record = Recorder(sigma + 1 + len(_TIMES) * drives)
    y, steady = {i: i for i in range(size)}, {i: size + i for i in range(size)}
    at_rest = add_terms(
        record, constant_matrix(record, equations.fixed), equations.terms, range(2 * size, views.start)
    )
    evolving = [i for i in range(size) if i != TRACE_ROW]
    shifted = add_terms(record, at_rest, [-equations.evolving], [sigma])
    terms = [*equations.terms[: equations.bands], *equations.quadratures, equations.terms[probe]][:drives]

    def plus(start: Vector, factor: float, vector: Vector) -> Vector:
        return {i: record.less(start.get(i), record.constant(-factor), vector.get(i)) for i in evolving}

    def minus_sigma(vector: Vector) -> Vector:
        return {i: record.less(None, sigma, vector[i]) for i in evolving}

    def values(stage: int) -> list:
        given: list = list(range(sigma + 1 + stage * drives, sigma + 1 + (stage + 1) * drives))
        if drives > 2 * equations.bands:
            given[-1] = record.negative(record.less(None, given[-1], 2 * size + probe))
        return given

    change = subtract_product(record, {}, add_terms(record, at_rest, terms, values(0)), y)
    change = subtract_product(record, change, add_terms(record, {}, terms, values(0)), steady)
    minus_step = record.negative(record.negative_reciprocal(sigma))
    slopes = [{i: record.less(None, minus_step, change.get(i)) for i in evolving}]
    for stage, row in enumerate(_TABLEAU, 1):
        known: Vector = y
        for factor, slope in zip(row, slopes, strict=True):
            known = plus(known, factor / _DIAGONAL, slope)
        lu = SymbolicLU(record, add_terms(record, shifted, terms, values(stage)), size, last=TRACE_ROW)
        new = lu.solve(
            subtract_product(record, minus_sigma(known), add_terms(record, {}, terms, values(stage)), steady)
        )
        slopes.append(plus(new, -1, known))
    error: Vector = {}
    for weight, embedded, slope in zip((*_TABLEAU[-1], _DIAGONAL), _EMBEDDED, slopes, strict=True):
        error = plus(error, (weight - embedded) / _DIAGONAL, slope)
    error = lu.solve(minus_sigma(error))  # what the stiff parts would forget within the step does not count
    minus_c = constant_vector(record, -equations.coherence.imag)
    functionals = [minus_c, *({i: first + i for i in evolving} for first in views)]
    seen = dict(enumerate(subtract_dot(record, None, functional, error) for functional in functionals))
    square = record.negative(subtract_dot(record, None, seen, seen))
    absorption = (subtract_dot(record, None, minus_c, vector) for vector in (new, slopes[0], slopes[-1]))
    return record.program([*(new.get(i) for i in range(size)), *absorption, square if judged else None])


@kernel
def _integrate(
    instructions: Indices,
    outputs: Indices,
    work: Floats,
    times: Floats,
    coefficients: Floats,
    longest_step: Floats,
    waveform: Integers,
    weight: Floats,
    start: Floats,
    floor: Floats,
    tolerance: float,
    out: Floats,
) -> None:
    size, drives, end, last = len(outputs) - 4, coefficients.shape[2], times[-1], len(times) - 2
    sigma = size + start.shape[1]
    run, interval = np.zeros(WIDTH, np.int64), np.zeros(WIDTH, np.int64)
    clock, step, value, swing = np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH), np.zeros(WIDTH)
    rounding, started, running, executed = np.zeros(WIDTH), 0, 0, 0
    for lane in range(WIDTH):
        run[lane] = -1
    while started < len(waveform) or running:
        for lane in range(WIDTH):
            if run[lane] < 0 and started < len(waveform):
                run[lane], interval[lane], clock[lane], step[lane], value[lane] = started, 0, 0.0, end, 0.0
                swing[lane], rounding[lane] = max(floor[started], 1e-30), 0.0
                for i in range(sigma):
                    work[i, lane] = 0.0 if i < size else start[started, i - size]
                started, running = started + 1, running + 1
            if run[lane] < 0:
                continue
            now, wave, place = clock[lane], waveform[run[lane]], interval[lane]
            length = min(step[lane], longest_step[wave, place])
            step[lane] = length = end - now if now + 1.001 * length > end else length
            work[sigma, lane] = 1 / (_DIAGONAL * length)
            for stage in range(len(_TIMES)):
                time = now + _TIMES[stage] * length
                while place < last and times[place + 1] <= time:
                    place += 1
                while times[place] > time:
                    place -= 1
                for drive in range(drives):
                    total = 0.0
                    for power in range(4):
                        total = total * (time - times[place]) + coefficients[wave, place, drive, power]
                    work[sigma + 1 + stage * drives + drive, lane] = total

        execute(instructions, work)

        for lane in range(WIDTH):
            if run[lane] < 0:
                continue
            now, length, new = clock[lane], step[lane], work[outputs[size], lane]
            largest = max(swing[lane], abs(new))
            excess = work[outputs[size + 3], lane] / (tolerance * largest + rounding[lane]) ** 2
            step[lane] = length * min(4.0, max(0.2, 0.85 / math.sqrt(math.sqrt(math.sqrt(excess + 1e-30)))))
            shortest = _SHORTEST_STEP * (times[interval[lane] + 1] - times[interval[lane]])
            step[lane] = max(step[lane], shortest)
            if excess > 1 and length > 1.01 * shortest:
                continue
            for i in range(size):
                work[i, lane] = work[outputs[i], lane]
                rounding[lane] = max(rounding[lane], _ROUNDING * abs(work[i, lane]))
            # The samples within the step lie on the cubic with its two values and slopes.
            old, then = value[lane], end if length == end - now else now + length
            first = work[outputs[size + 1], lane] / _DIAGONAL - (new - old)
            second = work[outputs[size + 2], lane] / _DIAGONAL - (new - old)
            while interval[lane] <= last and times[interval[lane] + 1] <= then:
                interval[lane] += 1
                x = (times[interval[lane]] - now) / length
                sample = old + x * (new - old + (1 - x) * ((1 - x) * first - x * second))
                out[waveform[run[lane]], interval[lane]] += weight[run[lane]] * sample
            clock[lane], value[lane], swing[lane] = then, new, largest
            if interval[lane] > last:
                run[lane], running = -1, running - 1
        executed += len(instructions)
        if executed > _INSTRUCTIONS_BETWEEN_CHECKS:
            executed = 0
            if interrupted():
                break
    raise_pending()
