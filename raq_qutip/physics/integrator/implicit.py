"""Implicit steps: the L-stable ESDIRK scheme of ARK4(3)6L[2]SA, of order 4 with an estimate of order 3.

It is from Kennedy and Carpenter, Appl. Numer. Math. 44, 139 (2003). A step has five LU factorisations.
"""

import numpy as np

from raq_qutip._numerics.aliases import Floats
from raq_qutip._numerics.gain_kernel import interrupted, raise_pending
from raq_qutip._numerics.interpreter import WIDTH
from raq_qutip._numerics.jit import kernel, subroutine
from raq_qutip._numerics.machine_code import Instance, call
from raq_qutip._numerics.recorder import Program
from raq_qutip._numerics.symbolic_lu import SymbolicLU, Vector
from raq_qutip.physics.equations import TRACE_ROW
from raq_qutip.physics.integrator.runs import (
    Drives,
    Reached,
    Runs,
    StepRecorder,
    calls_between_checks,
    judge,
    load,
)
from raq_qutip.physics.programs import add_terms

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
_ADVANCE = 0.05  # of a run's budget, which it may spend ahead of its clock: ringing may soon die down


def own_inputs(drives: int) -> int:
    """σ = 1/(γ·h), then the drives at each stage's time."""
    return 1 + len(_TIMES) * drives


def step(record: StepRecorder, judged: bool) -> Program:
    """Its own outputs are Im ρ21 of the first K and of the last.

    With K_i = γ·h·dy/dt at stage i and Z_i = y + Σ_j a_ij/γ·K_j, each stage solves
    (A_i − σ·E)·(Z_i + K_i) = −σ·E·Z_i − (A_i − Ā)·x̄.
    """
    size, sigma = record.equations.size, record.own
    drives = np.arange(sigma + 1, record.inputs).reshape(len(_TIMES), -1).tolist()
    shifted = add_terms(record, record.at_rest, [-record.equations.evolving], [sigma])
    length = record.negative(record.negative_reciprocal(sigma))
    slopes = [record.plus({}, length, record.minus_slope(record.y, drives[0]))]
    for row, values in zip(_TABLEAU, drives[1:], strict=True):
        known = record.y
        for factor, slope in zip(row, slopes, strict=True):
            known = record.plus(known, record.constant(-factor / _DIAGONAL), slope)
        lu = SymbolicLU(record, record.driven(shifted, values), size, last=TRACE_ROW)
        new = lu.solve(record.less_forcing(record.plus({}, sigma, known), values))
        slopes.append(record.plus(new, record.constant(1), known))
    error: Vector = {}
    for weight, embedded, slope in zip((*_TABLEAU[-1], _DIAGONAL), _EMBEDDED, slopes, strict=True):
        error = record.plus(error, record.constant((embedded - weight) / _DIAGONAL), slope)
    # What the stiff parts would forget within the step does not count.
    square = record.seen_square(lu.solve(record.plus({}, sigma, error))) if judged else None
    ends = record.absorption(slopes[0]), record.absorption(slopes[-1])
    return record.program([*(new.get(i) for i in range(size)), record.absorption(new), square, *ends])


@subroutine
def _set_inputs(
    work: Floats, lane: int, own: int, drives: Drives, wave: int, reached: Reached, run: int
) -> None:
    times, count = drives.times, drives.coefficients.shape[2]
    now, place, end = reached.clock[run], reached.interval[run], times[-1]
    length = min(reached.step[run], drives.longest_step[wave, place])
    reached.step[run] = length = end - now if now + 1.001 * length > end else length
    work[own, lane] = 1 / (_DIAGONAL * length)
    for stage in range(len(_TIMES)):
        time = now + _TIMES[stage] * length
        while place < len(times) - 2 and times[place + 1] <= time:
            place += 1
        while times[place] > time:
            place -= 1
        for drive in range(count):
            total = 0.0
            for power in range(4):
                total = total * (time - times[place]) + drives.coefficients[wave, place, drive, power]
            work[own + 1 + stage * count + drive, lane] = total


@kernel
def advance(
    routine: Instance,
    drives: Drives,
    runs: Runs,
    reached: Reached,
    budget: Floats,
    tolerance: float,
    out: Floats,
) -> int:
    """Take each run to its end, or until it outspends a ``budget`` of steps. Returns the routine's calls."""
    work, outputs, times, size = routine.work, routine.outputs, drives.times, reached.deviation.shape[1]
    own, end, last = size + runs.start.shape[1], times[-1], len(times) - 2
    in_lanes, first_call, value = np.full(WIDTH, -1), np.zeros(WIDTH), np.zeros(WIDTH)
    started = running = calls = 0
    while started < len(budget) or running:
        for lane in range(WIDTH):
            if in_lanes[lane] < 0 and started < len(budget):
                in_lanes[lane], first_call[lane], value[lane] = started, calls, 0.0
                load(work, lane, runs, reached, started)
                started, running = started + 1, running + 1
            run = in_lanes[lane]
            if run >= 0:
                _set_inputs(work, lane, own, drives, runs.waveform[run], reached, run)

        call(routine, in_lanes)
        calls += 1

        for lane in range(WIDTH):
            run = in_lanes[lane]
            if run < 0:
                continue
            now, length, place = reached.clock[run], reached.step[run], reached.interval[run]
            if not judge(routine, lane, reached, run, times, tolerance, 3):
                continue
            # The samples within the step lie on the cubic with its two values and slopes.
            old, new = value[lane], work[outputs[size], lane]
            then = end if length == end - now else now + length
            first = work[outputs[size + 2], lane] / _DIAGONAL - (new - old)
            second = work[outputs[size + 3], lane] / _DIAGONAL - (new - old)
            while place <= last and times[place + 1] <= then:
                place += 1
                x = (times[place] - now) / length
                out[run, place] = old + x * (new - old + (1 - x) * ((1 - x) * first - x * second))
            reached.clock[run], reached.interval[run], value[lane] = then, place, new
            if place > last or calls - first_call[lane] > budget[run] * (_ADVANCE + then / end):
                for i in range(size):
                    reached.deviation[run, i] = work[i, lane]
                in_lanes[lane], running = -1, running - 1
        if calls % calls_between_checks(routine) == 0 and interrupted():
            break
    raise_pending()
    return calls
