"""Run a tape's program on eight points at once, one in each lane of the processor's vectors."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from raq_qutip.gain_kernel import Floats
from raq_qutip.jit import intrinsic, kernel, subroutine
from raq_qutip.receiver.tape import Program

LANES = 8
Indices = NDArray[np.int32]


@intrinsic
def _subtract_product(typing_context: Any, work: Any, target: Any, c: Any, a: Any, b: Any) -> Any:
    """work[target] = work[c] − work[a]·work[b], on whole rows. The compiler cannot prove that safe itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        rows = builder.bitcast(data, ir.VectorType(ir.DoubleType(), LANES).as_pointer())
        target, *operands = (builder.gep(rows, [index]) for index in arguments[1:])
        c, a, b = (builder.load(operand, align=8) for operand in operands)
        fused = ("contract",)
        builder.store(builder.fsub(c, builder.fmul(a, b, flags=fused), flags=fused), target, align=8)
        return context.get_dummy_value()

    return types.void(work, *[types.intp] * 4), generate


@subroutine
def _execute(instructions: Indices, work: Floats) -> None:
    for step in range(len(instructions)):
        target, a, b = instructions[step, 0], instructions[step, 2], instructions[step, 3]
        if b >= 0:
            _subtract_product(work, target, instructions[step, 1], a, b)
        else:
            for lane in range(LANES):
                work[target, lane] = -1.0 / work[a, lane]


@kernel
def _at_points(instructions: Indices, outputs: Indices, work: Floats, points: Floats, out: Floats) -> None:
    count = len(points)
    for first in range(0, count, LANES):
        for lane in range(LANES):
            point = first + lane if first + lane < count else first
            for index in range(points.shape[1]):
                work[index, lane] = points[point, index]
        _execute(instructions, work)
        for lane in range(LANES if first + LANES < count else count - first):
            for index in range(len(outputs)):
                out[first + lane, index] = work[outputs[index], lane]


@kernel
def _along_lines(
    instructions: Indices,
    outputs: Indices,
    work: Floats,
    points: Floats,
    direction: Floats,
    nodes: Floats,
    weights: Floats,
    starts: NDArray[np.int64],
    out: Floats,
) -> None:
    for point in range(len(points)):
        for first in range(starts[point], starts[point + 1], LANES):
            for index in range(len(direction)):
                for lane in range(LANES):
                    work[index, lane] = points[point, index] + nodes[first + lane] * direction[index]
            _execute(instructions, work)
            for index in range(len(outputs)):
                total = 0.0
                for lane in range(LANES):
                    total += weights[first + lane] * work[outputs[index], lane]
                out[point, index] += total


def run(program: Program, points: Floats) -> Floats:
    """The outputs (point, output) at the inputs (point, input)."""
    out = np.empty((len(points), len(program.outputs)))
    work = _workspace(program, points.shape[1])
    _at_points(program.instructions, program.outputs, work, np.array(points, dtype=float, order="C"), out)
    return out


def run_weighted(
    program: Program, points: Floats, direction: Floats, nodes: Floats, weights: Floats, starts: NDArray
) -> Floats:
    """For each point, Σ weight·outputs(point + node·direction).

    Point p owns the nodes from starts[p] to starts[p + 1], whose number is a multiple of ``LANES``.
    """
    out = np.zeros((len(points), len(program.outputs)))
    work, points = _workspace(program, points.shape[1]), np.array(points, dtype=float, order="C")
    _along_lines(program.instructions, program.outputs, work, points, direction, nodes, weights, starts, out)
    return out


def _workspace(program: Program, inputs: int) -> Floats:
    spare = np.empty((program.slots + 1) * LANES)
    start = -spare.ctypes.data // 8 % LANES  # a row across two cache lines would halve the speed
    work = spare[start : start + program.slots * LANES].reshape(-1, LANES)
    work[inputs : inputs + len(program.constants)] = program.constants[:, None]
    return work
