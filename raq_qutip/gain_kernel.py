"""The one calling convention through which compiled optimisers ask a cell model for gains and noise.

A gain kernel is the C function ``void f(double *data, double *log_lo, double *out, double *work)``.

- ``data`` holds its constants and is shared between threads; ``work`` is the calling thread's scratch space.
- ``log_lo`` holds ln(E / (1 V/m)) for each of the M bands.
- ``out`` is an (M + 1) x (M + 1) matrix in row order. Row m < M is band m's gain g·C_sig, and row M is the
  electronic noise variance σe². Column 0 is the value, and column 1 + n its derivative by ``log_lo[n]``.

Only its address crosses over, so the optimiser is compiled once, whatever the cell model.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from raq_qutip.jit import intrinsic, kernel

Floats = NDArray[np.floating[Any]]

SIGNATURE = types.void(*[types.CPointer(types.float64)] * 4)
_PYTHON_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 4)


@intrinsic
def call_gain_kernel(typing_context: Any, address: Any, data: Any, log_lo: Any, out: Any, work: Any) -> Any:
    """From compiled code, call the kernel at ``address`` on four contiguous float arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        pointers = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(types.intp, data, log_lo, out, work), generate


@kernel
def _call_at_points(address: int, data: Floats, log_lo: Floats, out: Floats, work: Floats) -> None:
    for point in range(len(log_lo)):
        call_gain_kernel(address, data, log_lo[point], out[point], work)


@dataclass(frozen=True, eq=False)
class GainKernel:
    """A gain kernel with its constants. It holds an address, so it never leaves its process."""

    address: int
    data: Floats
    work_size: int
    owner: object  # keeps the machine code alive
    failures: list[BaseException] = field(default_factory=list)

    @classmethod
    def from_python(cls, function: Callable[[Floats], Floats], bands: int) -> "GainKernel":
        """Wrap ``function``, which maps ``log_lo`` (point, M) to ``out`` (point, M + 1, M + 1)."""
        failures: list[BaseException] = []

        def callback(data: Any, log_lo: Any, out: Any, work: Any) -> None:
            result = np.ctypeslib.as_array(out, (bands + 1, bands + 1))
            result[:] = np.nan
            # An exception cannot cross compiled frames: NaN ends the search, and raise_failure follows.
            if not failures:
                try:
                    result[:] = function(np.ctypeslib.as_array(log_lo, (1, bands)).copy())[0]
                except BaseException as error:
                    failures.append(error)

        pointer = _PYTHON_CALLBACK(callback)
        return cls(ctypes.cast(pointer, ctypes.c_void_p).value or 0, np.zeros(1), 1, pointer, failures)

    def __call__(self, log_lo: Floats) -> Floats:
        """``out`` (..., M + 1, M + 1) at the points ``log_lo`` (..., M)."""
        rows = log_lo.shape[-1] + 1
        points = np.array(log_lo, dtype=float, order="C").reshape(-1, rows - 1)
        out = np.empty((len(points), rows, rows))
        _call_at_points(self.address, self.data, points, out, np.zeros(self.work_size))
        self.raise_failure()
        return out.reshape(*log_lo.shape[:-1], rows, rows)

    def raise_failure(self) -> None:
        """Raise what a Python function behind this kernel raised. Due after each compiled caller."""
        if self.failures:
            raise self.failures[0]
