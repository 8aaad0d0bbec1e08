"""Run a recorded program at one point, or at eight points at once in the processor's SIMD vectors."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Floats
from raq_qutip._numerics.jit import intrinsic, kernel, subroutine
from raq_qutip._numerics.recorder import Program

WIDTH = 8
Indices = NDArray[np.int32]


@intrinsic
def _instruction(typing_context: Any, work: Any, target: Any, c: Any, a: Any, b: Any) -> Any:
    """work[target] = work[c] − work[a]·work[b], or −1/work[a] if b < 0; on whole rows if ``work`` has any."""
    number = ir.DoubleType() if work.ndim == 1 else ir.VectorType(ir.DoubleType(), WIDTH)
    minus_one, fused = number(-1.0 if work.ndim == 1 else [-1.0] * WIDTH), ("contract",)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, target, c, a, b = arguments
        data = context.make_array(signature.args[0])(context, builder, array).data
        registers = builder.bitcast(data, number.as_pointer())

        def load(index: Any) -> Any:
            return builder.load(builder.gep(registers, [index]), align=8)

        place = builder.gep(registers, [target])
        with builder.if_else(builder.icmp_signed(">=", b, b.type(0)), likely=True) as (product, reciprocal):
            with product:
                difference = builder.fsub(load(c), builder.fmul(load(a), load(b), flags=fused), flags=fused)
                builder.store(difference, place, align=8)
            with reciprocal:
                builder.store(builder.fdiv(minus_one, load(a)), place, align=8)
        return context.get_dummy_value()

    return types.void(work, *[types.intp] * 4), generate


@subroutine
def execute(instructions: Indices, work: Floats) -> None:
    """Run a program on its registers, (register,) or (register, WIDTH)."""
    for i in range(len(instructions)):
        _instruction(work, instructions[i, 0], instructions[i, 1], instructions[i, 2], instructions[i, 3])


@kernel
def _at_points(instructions: Indices, outputs: Indices, work: Floats, points: Floats, out: Floats) -> None:
    count = len(points)
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            point = first + lane if first + lane < count else first
            for index in range(points.shape[1]):
                work[index, lane] = points[point, index]
        execute(instructions, work)
        for lane in range(WIDTH if first + WIDTH < count else count - first):
            for index in range(len(outputs)):
                out[first + lane, index] = work[outputs[index], lane]


def run(program: Program, points: Floats) -> Floats:
    """The outputs (point, output) at the inputs (point, input)."""
    out = np.empty((len(points), len(program.outputs)))
    work = workspace(program, points.shape[1])
    _at_points(program.instructions, program.outputs, work, np.array(points, dtype=float, order="C"), out)
    return out


def workspace(program: Program, inputs: int) -> Floats:
    """Registers (register, WIDTH) with the program's constants in place."""
    spare = np.empty((program.registers + 1) * WIDTH)
    start = -spare.ctypes.data // 8 % WIDTH  # a row across two cache lines would halve the speed
    work = spare[start : start + program.registers * WIDTH].reshape(-1, WIDTH)
    work[inputs : inputs + len(program.constants)] = program.constants[:, None]
    return work
