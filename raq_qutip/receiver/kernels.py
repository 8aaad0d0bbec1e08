"""The compiled gain kernels: exact solves of a cold thin cell, and a spline table of any cell.

Each passes the points that it cannot vouch for to a second kernel, its fallback.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from raq_qutip.gain_kernel import Floats, GainKernel, compiled_gain_function
from raq_qutip.jit import intrinsic
from raq_qutip.receiver.cell import VapourCell

# Either kernel's data start with the addresses of the fallback and of its data, then M and eight more.
_HEADER = 11
_TABLE_ROWS = 3  # a table for one band is padded to the shape of one for two


def cold_kernel(cell: VapourCell, fallback: GainKernel) -> GainKernel:
    """The slopes program, run at one point."""
    program, readout, bands = cell.vapour.slopes_program, cell.readout, cell.ladder.bands
    given = np.concatenate([cell.ladder.settings(cell.lo)[bands:], program.constants])
    indices = np.concatenate([program.outputs, program.instructions.ravel()])
    header = [bands, len(given), len(program.instructions), 0]
    header += [cell.depth, readout.clear_photocurrent, *readout.noise_polynomial]
    packed = np.pad(indices, (0, len(indices) % 2)).view(float)
    data = np.concatenate([header, readout.conversion / cell.si.cell.length, given, packed])
    return _kernel(_solve_cold, data, program.slots, fallback)


def table_kernel(
    start: Floats, step: Floats, coefficients: Floats, trusted: NDArray[np.bool_], fallback: GainKernel
) -> GainKernel:
    """A cubic B-spline on a uniform grid in log LO, for one or two bands.

    ``trusted`` has an entry for each grid cell, and ``coefficients`` (cells + 3, ..., M + 1) the rows.
    """
    bands = len(start)
    if bands == 1:
        coefficients = np.repeat(np.pad(coefficients, ((0, 0), (0, 1)))[:, None], 4, axis=1)
        start, step, trusted = np.append(start, 0), np.append(step, 1), trusted[:, None]
    header = [bands, *trusted.shape, *start, *(1 / step), 0, 0]
    return _kernel(_look_up, np.concatenate([header, coefficients.ravel(), trusted.ravel()]), 16, fallback)


def _kernel(function: Callable[..., None], data: Floats, work_size: int, fallback: GainKernel) -> GainKernel:
    compiled = compiled_gain_function(function)
    data = np.concatenate([[fallback.address, fallback.data.ctypes.data], data])
    work_size = max(work_size, fallback.work_size)
    return GainKernel(compiled.address, data, work_size, (compiled, fallback))


@intrinsic
def _indices_at(typing_context: Any, data: Any, offset: Any) -> Any:
    """The 32-bit integers that are packed into the floats from ``data[offset]`` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.gep(arguments[0], [arguments[1]]), ir.IntType(32).as_pointer())

    return types.CPointer(types.int32)(data, types.intp), generate


@intrinsic
def _fall_back(typing_context: Any, data: Any, log_lo: Any, out: Any, work: Any) -> Any:
    """Call the fallback on the same point, with its own data."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = arguments[0].type

        def address(index: int, kind: Any) -> Any:
            stored = builder.load(builder.gep(arguments[0], [ir.IntType(32)(index)]))
            return builder.inttoptr(builder.fptoui(stored, ir.IntType(64)), kind)

        function = address(0, ir.FunctionType(ir.VoidType(), [pointer] * 4).as_pointer())
        builder.call(function, [address(1, pointer), *arguments[1:]])
        return context.get_dummy_value()

    return types.void(data, log_lo, out, work), generate


def _solve_cold(data: Any, log_lo: Any, out: Any, work: Any) -> None:
    bands, given, steps = int(data[2]), int(data[3]), int(data[4])
    for band in range(bands):
        work[band] = math.exp(log_lo[band])
    for index in range(given):
        work[bands + index] = data[_HEADER + bands + index]
    indices = _indices_at(data, _HEADER + bands + given)
    outputs = 4 + bands + bands * bands
    for at in range(outputs, outputs + 4 * steps, 4):
        if indices[at + 3] >= 0:
            work[indices[at]] = work[indices[at + 1]] - work[indices[at + 2]] * work[indices[at + 3]]
        else:
            work[indices[at]] = -1.0 / work[indices[at + 2]]
    if not (work[indices[outputs - 2]] >= 0 and work[indices[outputs - 1]] >= 0):
        _fall_back(data, log_lo, out, work)
        return

    depth, rows = data[6], bands + 1
    current = data[7] * math.exp(depth * work[indices[1]])
    out[bands * rows] = data[8] + current * (data[9] + current * data[10])
    for m in range(bands):
        slope, scale = depth * work[indices[2 + m]], data[_HEADER + m] * current
        out[m * rows] = scale * slope
        out[bands * rows + 1 + m] = (data[9] + 2 * current * data[10]) * current * slope * work[m]
        for n in range(bands):
            curvature = work[indices[2 + bands + m * bands + n]] + slope * work[indices[2 + n]]
            out[m * rows + 1 + n] = scale * depth * curvature * work[n]


def _look_up(data: Any, log_lo: Any, out: Any, work: Any) -> None:
    bands, cell, corner = int(data[2]), 0, 0
    for axis in range(2):
        cells, per_step = int(data[3 + axis]), data[7 + axis]
        place = (log_lo[axis] - data[5 + axis]) * per_step if axis < bands else 0.0
        index = (int(place) if place < cells else cells - 1) if place > 0 else 0  # in range even for NaN
        cell, corner = cell * cells + index, corner * (cells + 3) + index
        # The four B-splines that are alive in this cell, then their slopes.
        t, at = place - index, 8 * axis
        s = 1 - t
        work[at], work[at + 3] = s * s * s * (1 / 6), t * t * t * (1 / 6)
        work[at + 1], work[at + 2] = 2 / 3 - t * t * (1 - 0.5 * t), 2 / 3 - s * s * (1 - 0.5 * s)
        work[at + 4], work[at + 7] = -0.5 * s * s * per_step, 0.5 * t * t * per_step
        work[at + 5], work[at + 6] = t * (1.5 * t - 2) * per_step, s * (2 - 1.5 * s) * per_step
    columns = int(data[4]) + 3
    if data[_HEADER + (int(data[3]) + 3) * columns * _TABLE_ROWS + cell] == 0:
        _fall_back(data, log_lo, out, work)
        return

    for row in range(bands + 1):
        value = by_first = by_second = 0.0
        for i in range(4):
            along = slope = 0.0
            for j in range(4):
                coefficient = data[_HEADER + (corner + i * columns + j) * _TABLE_ROWS + row]
                along += work[8 + j] * coefficient
                slope += work[12 + j] * coefficient
            value += work[i] * along
            by_first += work[4 + i] * along
            by_second += work[i] * slope
        out[row * (bands + 1)], out[row * (bands + 1) + 1] = value, by_first
        if bands == 2:
            out[row * 3 + 2] = by_second
