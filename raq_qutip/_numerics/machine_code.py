"""A recorded program that is interpreted at first, and compiled once it has run for as long as that takes.

Both ways do the same arithmetic in the same order, so no result shows which one ran.
"""

import threading
from collections import Counter
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import chain
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import codegen, config

from raq_qutip._numerics import cache as disk
from raq_qutip._numerics.aliases import Floats, Integers
from raq_qutip._numerics.interpreter import WIDTH, Indices, execute, workspace
from raq_qutip._numerics.jit import intrinsic, kernel, subroutine
from raq_qutip._numerics.recorder import RECIPROCAL, Program
from raq_qutip._numerics.simd import LANES, VECTOR

Value = int | str  # the register of an input or a constant, or a result's name

_RUNS_BEFORE_COMPILING = 100_000
_KEPT_ON_DISK = 64
_LONGEST = 20_000  # instructions; more would overflow the processor's caches, and a thread's stack


class Instance(NamedTuple):
    """What compiled code needs to `call` a routine in one thread."""

    address: int  # 0 while it is interpreted
    instructions: Indices
    outputs: Indices
    work: Floats  # (register, WIDTH)


@dataclass
class _Code:
    """What all programs share that differ only in their constants."""

    runs: int = 0
    address: int = 0
    owner: object = None  # keeps the code alive
    lock: threading.Lock = field(default_factory=threading.Lock)


@lru_cache(maxsize=64)
def _code_of(instructions: bytes, outputs: bytes) -> _Code:
    return _Code()


class Routine:
    def __init__(self, program: Program, inputs: int) -> None:
        self.program, self._inputs = program, inputs
        short = len(program.instructions) <= _LONGEST
        self._code = _code_of(program.instructions.tobytes(), program.outputs.tobytes()) if short else _Code()

    def instance(self) -> Instance:
        work = workspace(self.program, self._inputs)
        work[: self._inputs] = 1.0  # idle lanes must not compute with denormal leftovers
        return Instance(self._code.address, self.program.instructions, self.program.outputs, work)

    def count(self, runs: int) -> None:
        """Take note of runs that have been made, or are about to be."""
        self._code.runs += runs
        if self._code.runs >= _RUNS_BEFORE_COMPILING:
            self.compile()

    def compile(self) -> None:
        with self._code.lock:
            if not self._code.address and len(self.program.instructions) <= _LONGEST:
                engine, _ = self._code.owner = _compiled(self.program)
                self._code.address = engine.get_function_address("program")


def _by_sums(program: Program) -> tuple[list[tuple[str, Value, Value, Value]], dict[int, str]]:
    """The instructions as (result, c, a, b), and the result that each output's register gets.

    The terms of one sum are brought together, so that it stays in one of the processor's few registers.
    """
    latest: dict[int, str] = {}
    steps = []
    for number, (target, c, a, b) in enumerate(program.instructions.tolist()):
        steps.append((f"result {number}", latest.get(c, c), latest.get(a, a), latest.get(b, b)))
        latest[target] = steps[-1][0]
    outputs = {register: latest[register] for register in program.outputs.tolist() if register in latest}
    uses = Counter(chain(outputs.values(), *(step[1:] for step in steps)))
    partial_sums = {c for _, c, _, _ in steps if uses[c] == 1}
    waiting: dict[Value, list] = {}
    ordered = []
    for step in steps:
        waiting[step[0]] = [*waiting.pop(step[1], ()), step]
        if step[0] not in partial_sums:
            ordered += waiting.pop(step[0])
    return ordered, outputs


def _source(program: Program) -> str:
    """LLVM's text of the function ``program(work)``, for `LANES` neighbouring lanes of the registers."""
    module, (steps, outputs) = ir.Module(), _by_sums(program)
    multiply_add = ir.Function(module, ir.FunctionType(VECTOR, [VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64")
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [VECTOR.as_pointer()]), "program")
    builder = ir.IRBuilder(function.append_basic_block())
    results: dict[str, Any] = {}

    @cache
    def place(register: int) -> Any:
        return builder.gep(function.args[0], [ir.IntType(32)(register * (WIDTH // LANES))])

    def value(name: Value) -> Any:
        return results[name] if isinstance(name, str) else builder.load(place(name))

    for result, c, a, b in steps:
        if b == RECIPROCAL:
            results[result] = builder.fdiv(VECTOR([-1.0] * LANES), value(a))
        else:
            results[result] = builder.call(multiply_add, [builder.fneg(value(a)), value(b), value(c)])
    for register, result in outputs.items():
        builder.store(results[result], place(register))
    builder.ret_void()
    # Loads that LLVM may merge would keep all inputs alive, and take it three times as long.
    return str(module).replace(" = load ", " = load volatile ")


def _compiled(program: Program) -> tuple[Any, bytes]:
    """An engine with the machine code. That holds no constant, so atoms with the same pattern share it."""
    name, features = (getattr(config, setting, None) for setting in ("CPU_NAME", "CPU_FEATURES"))
    triple, name = binding.get_process_triple(), binding.get_host_cpu_name() if name is None else name
    features = codegen.get_host_cpu_features() if features is None else features
    machine = binding.Target.from_triple(triple).create_target_machine(name, features, opt=1, jit=True)
    pattern, digest = (
        (program.instructions.tobytes(), program.outputs.tobytes()),
        disk.source_digest(__name__),
    )
    key = digest and repr([digest, llvmlite.__version__, triple, name, features, pattern])
    if not (code := key and disk.load("program", key)):
        code = machine.emit_object(binding.parse_assembly(_source(program)))
        if key:
            disk.store("program", key, code, _KEPT_ON_DISK)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, code  # the engine reads from those bytes


@intrinsic
def _call_address(typing_context: Any, address: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        function = builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), [data.type]).as_pointer())
        builder.call(function, [data])
        return context.get_dummy_value()

    return types.void(types.intp, lanes), generate


@subroutine
def call(routine: Instance, in_lanes: Integers) -> None:
    """Run the routine at least in the lanes whose entry is not negative."""
    if not routine.address:
        execute(routine.instructions, routine.work)
        return
    for first in range(0, WIDTH, LANES):
        for lane in range(first, first + LANES):
            if in_lanes[lane] >= 0:
                _call_address(routine.address, routine.work[0, first:])
                break


@kernel
def _along_lines(
    routine: Instance,
    points: Floats,
    direction: Floats,
    nodes: Floats,
    weights: Floats,
    starts: Integers,
    out: Floats,
) -> None:
    work, outputs, lanes = routine.work, routine.outputs, np.arange(WIDTH)
    for point in range(len(points)):
        for first in range(starts[point], starts[point + 1], WIDTH):
            for index in range(len(direction)):
                for lane in range(WIDTH):
                    work[index, lane] = points[point, index] + nodes[first + lane] * direction[index]
            call(routine, lanes)
            for index in range(len(outputs)):
                total = 0.0
                for lane in range(WIDTH):
                    total += weights[first + lane] * work[outputs[index], lane]
                out[point, index] += total


def run_weighted(
    program: Program, points: Floats, direction: Floats, nodes: Floats, weights: Floats, starts: Integers
) -> Floats:
    """For each point, Σ weight·outputs(point + node·direction).

    Point p owns the nodes from starts[p] to starts[p + 1], whose number is a multiple of ``WIDTH``.
    """
    routine, out = Routine(program, points.shape[1]), np.zeros((len(points), len(program.outputs)))
    routine.count(len(nodes) // WIDTH)
    _along_lines(
        routine.instance(), np.array(points, dtype=float, order="C"), direction, nodes, weights, starts, out
    )
    return out
