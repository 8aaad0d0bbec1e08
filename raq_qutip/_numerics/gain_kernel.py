"""The one calling convention through which compiled optimisers ask a cell model for gains and noise.

A gain kernel is the C function ``void f(void *data, double *log_lo, double *out, double *work)``.

- ``data`` is a record of its constants, which threads share; ``work`` is one thread's scratch space.
- ``log_lo`` holds ln(E / (1 V/m)) for each of the M bands.
- ``out`` is an (M + 1) x (M + 1) matrix in row order. Row m < M is band m's gain g·C_sig, and row M is the
  electronic noise variance σe². Column 0 is the value, and column 1 + n its derivative by ``log_lo[n]``.

Only its address crosses over, so the optimiser is compiled once, whatever the cell model.

A kernel that calls Python cannot raise. It fills ``out`` with NaN and leaves the exception pending in the
calling thread, as a function of Python's C API does. So every compiled caller ends with `raise_pending`.
"""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.core import cgutils

from raq_qutip._numerics.aliases import Floats
from raq_qutip._numerics.jit import c_function, intrinsic, kernel

_SIGNATURE = types.void(types.voidptr, *[types.CPointer(types.float64)] * 3)
FALLBACK = [
    ("fallback", np.uintp),
    ("fallback_data", np.uintp),
]  # the first fields of a chained kernel's record
_PYTHON = np.dtype([("function", np.uintp), ("outputs", np.intp)])
_POINTS_BETWEEN_CHECKS = 4096  # for Ctrl-C


def _emit_call(builder: Any, address: Any, pointers: list[Any]) -> None:
    function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    builder.call(builder.inttoptr(address, function_type.as_pointer()), pointers)


@intrinsic
def call_gain_kernel(typing_context: Any, address: Any, data: Any, log_lo: Any, out: Any, work: Any) -> Any:
    """From compiled code, call the kernel at ``address`` on four contiguous float arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        _emit_call(
            builder, arguments[0], [context.make_array(k)(context, builder, a).data for k, a in arrays]
        )
        return context.get_dummy_value()

    return types.void(types.intp, data, log_lo, out, work), generate


@intrinsic
def call_fallback(typing_context: Any, address: Any, data: Any, log_lo: Any, out: Any, work: Any) -> Any:
    """From a gain kernel, pass the point on to the kernel at ``address``, with the data at ``data``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit_call(builder, arguments[0], [builder.inttoptr(arguments[1], cgutils.voidptr_t), *arguments[2:]])
        return context.get_dummy_value()

    return types.void(types.uintp, types.uintp, log_lo, out, work), generate


def _with_python(context: Any, builder: Any, emit: Callable[[Any], None]) -> Any:
    """Take the GIL, and run ``emit``'s code unless an exception is pending. Returns whether one is now."""
    python = context.get_python_api(builder)
    state = python.gil_ensure()
    with builder.if_then(cgutils.is_null(builder, python.err_occurred())):
        emit(python)
    pending = cgutils.is_not_null(builder, python.err_occurred())
    python.gil_release(state)
    return pending


@intrinsic
def interrupted(typing_context: Any) -> Any:
    """From compiled code, run Python's signal handlers. True if they or a gain kernel have raised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        return _with_python(context, builder, lambda python: builder.call(check, []))

    return types.boolean(), generate


@intrinsic
def raise_pending(typing_context: Any) -> Any:
    """Raise the pending exception, if any. Call it last: numba never frees an array that is still in use."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.if_then(_with_python(context, builder, lambda python: None), likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def _python_fails(typing_context: Any, address: Any, log_lo: Any, out: Any) -> Any:
    """Call the Python object at ``address``, with the two arrays' addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def emit(python: Any) -> None:
            function = builder.inttoptr(arguments[0], python.pyobj)
            addresses = [
                python.long_from_ssize_t(builder.ptrtoint(p, python.py_ssize_t)) for p in arguments[1:]
            ]
            for reference in (python.call_function_objargs(function, addresses), *addresses):
                python.decref(reference)

        return _with_python(context, builder, emit)

    return types.boolean(types.uintp, log_lo, out), generate


def _call_python(data: Any, log_lo: Any, out: Any, work: Any) -> None:
    # Not a ctypes callback: that drops a KeyboardInterrupt which comes before the function's first line.
    python = carray(data, 1, _PYTHON)[0]
    if _python_fails(python.function, log_lo, out):
        for index in range(python.outputs):
            out[index] = math.nan


@cache
def _compiled(function: Callable[..., None]) -> Any:
    return c_function(function, _SIGNATURE)


@kernel
def _call_at_points(address: int, data: Floats, log_lo: Floats, out: Floats, work: Floats) -> None:
    for point in range(len(log_lo)):
        call_gain_kernel(address, data, log_lo[point], out[point], work)
        due = math.isnan(out[point, 0, 0]) or (point + 1) % _POINTS_BETWEEN_CHECKS == 0
        if due and interrupted():
            break
    raise_pending()


@dataclass(frozen=True, eq=False)
class GainKernel:
    """A gain kernel with its constants. It holds an address, so it never leaves its process."""

    address: int
    data: Floats
    work_size: int
    owner: object  # keeps alive all that the addresses point to

    @classmethod
    def compiled(
        cls,
        function: Callable[..., None],
        layout: np.dtype,
        values: dict[str, Any],
        work_size: int,
        fallback: "GainKernel | None" = None,
    ) -> "GainKernel":
        """Compile ``function``, and fill a record for it. An address field takes an array, or an object."""
        record = np.zeros(1, layout)
        owned: list[object] = [fallback]
        if fallback is not None:
            record["fallback"], record["fallback_data"] = fallback.address, fallback.data.ctypes.data
            work_size = max(work_size, fallback.work_size)
        for name, value in values.items():
            if layout[name] == np.uintp:
                owned.append(value := np.ascontiguousarray(value) if isinstance(value, np.ndarray) else value)
                value = value.ctypes.data if isinstance(value, np.ndarray) else id(value)
            record[name] = value
        record.flags.writeable = False
        return cls(_compiled(function).address, record.view(float), work_size, owned)

    @classmethod
    def from_python(cls, function: Callable[[Floats], Floats], bands: int) -> "GainKernel":
        """Wrap ``function``, which maps ``log_lo`` (point, M) to ``out`` (point, M + 1, M + 1)."""
        point_type, out_type = ctypes.c_double * bands, ctypes.c_double * (bands + 1) * (bands + 1)

        def callback(log_lo: int, out: int) -> None:
            point = np.array(point_type.from_address(log_lo))[None]
            np.asarray(out_type.from_address(out))[:] = function(point)[0]

        return cls.compiled(_call_python, _PYTHON, {"function": callback, "outputs": (bands + 1) ** 2}, 1)

    def __call__(self, log_lo: Floats) -> Floats:
        """``out`` (..., M + 1, M + 1) at the points ``log_lo`` (..., M)."""
        rows = log_lo.shape[-1] + 1
        points = np.array(log_lo, dtype=float, order="C").reshape(-1, rows - 1)
        out = np.empty((len(points), rows, rows))
        _call_at_points(self.address, self.data, points, out, np.zeros(self.work_size))
        return out.reshape(*log_lo.shape[:-1], rows, rows)
