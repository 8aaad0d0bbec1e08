"""The compiled gain kernels: exact solves of a cold thin cell, and a spline table of any cell.

Each passes the points that it cannot vouch for to a second kernel, its fallback.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from raq_qutip._numerics.aliases import Booleans, Floats
from raq_qutip._numerics.gain_kernel import FALLBACK, GainKernel, call_fallback
from raq_qutip._numerics.interpreter import execute
from raq_qutip._numerics.jit import formula, pointer
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.readout import ReadoutChain, gain_and_slope, noise_and_slope, photocurrent

# Each kernel's data are one record. A field of type ``np.uintp`` is the address of an array.
_COLD = np.dtype(
    [
        *FALLBACK,
        *((name, np.intp) for name in ("bands", "given_count", "instruction_count", "register_count")),
        *((name, np.uintp) for name in ("given", "instructions", "outputs", "gain_scale")),
        *((name, float) for name in ("log_transmission_per_coherence", "clear_photocurrent")),
        ("noise_polynomial", float, 3),
    ]
)
_TABLE = np.dtype(
    [
        *FALLBACK,
        ("bands", np.intp),
        ("cells", np.intp, 3),
        *((name, float, 3) for name in ("start", "cells_per_unit")),
        *((name, np.uintp) for name in ("coefficients", "trusted")),
    ]
)
_TABLE_ROWS = 3  # a table for one band is padded to the shape of one for two


def cold_kernel(cell: VapourCell, readout: ReadoutChain, fallback: GainKernel) -> GainKernel:
    """The fast solver's program, run at one point."""
    program, parameters = cell.vapour.derivatives_program, cell.tree.parameters(cell.lo)
    given = np.concatenate([parameters[cell.bands :], program.constants])
    values = {
        "bands": cell.bands,
        "given_count": len(given),
        "instruction_count": len(program.instructions),
        "register_count": program.registers,
        "given": given,
        "instructions": program.instructions,
        "outputs": program.outputs,
        "gain_scale": readout.conversion / readout.length,
        "log_transmission_per_coherence": -cell.vapour.depth_per_coherence(parameters),
        "clear_photocurrent": readout.clear_photocurrent,
        "noise_polynomial": readout.noise_polynomial,
    }
    return GainKernel.compiled(_solve_cold, _COLD, values, program.registers, fallback)


def table_kernel(
    start: Floats, step: Floats, coefficients: Floats, trusted: Booleans, fallback: GainKernel
) -> GainKernel:
    """A cubic B-spline on a uniform grid in log LO, for up to three bands.

    ``trusted`` has an entry for each grid cell, and ``coefficients`` (cells + 3, ..., M + 1) the rows.
    """
    bands = len(start)
    if bands == 1:
        coefficients = np.repeat(np.pad(coefficients, ((0, 0), (0, 1)))[:, None], 4, axis=1)
        start, step, trusted = np.append(start, 0), np.append(step, 1), trusted[:, None]
    axes: dict[str, Any] = {"cells": trusted.shape, "start": start, "cells_per_unit": 1 / step}
    values = {"bands": bands} | {name: np.resize(axis, 3) for name, axis in axes.items()}
    values |= {"coefficients": coefficients, "trusted": trusted}
    return GainKernel.compiled(_look_up_three if bands == 3 else _look_up, _TABLE, values, 24, fallback)


def _solve_cold(data: Any, log_lo: Any, out: Any, work: Any) -> None:
    cold = carray(data, 1, _COLD)[0]
    bands, rows = cold.bands, carray(out, (cold.bands + 1, cold.bands + 1))
    registers, given = (
        carray(work, cold.register_count),
        carray(pointer(cold.given), cold.given_count, np.float64),
    )
    for band in range(bands):
        registers[band] = math.exp(log_lo[band])
    for index in range(len(given)):
        registers[bands + index] = given[index]
    execute(carray(pointer(cold.instructions), (cold.instruction_count, 4), np.int32), registers)

    # The outputs of `programs.derivatives`.
    outputs = carray(pointer(cold.outputs), 4 + bands + bands * bands, np.int32)
    absorption, gradient, hessian, margins = outputs[1], outputs[2:], outputs[2 + bands :], outputs[-2:]
    if not (registers[margins[0]] >= 0 and registers[margins[1]] >= 0):
        call_fallback(cold.fallback, cold.fallback_data, log_lo, out, work)
        return
    depth, scale = cold.log_transmission_per_coherence, carray(pointer(cold.gain_scale), bands, np.float64)
    current = photocurrent(cold.clear_photocurrent, depth * registers[absorption])
    rows[bands, 0], noise_slope = noise_and_slope(cold.noise_polynomial, current)
    for n in range(bands):
        per_log_field = depth * registers[n]
        log_slope = per_log_field * registers[gradient[n]]
        rows[bands, 1 + n] = noise_slope * log_slope
        for m in range(bands):
            response, slope = (
                depth * registers[gradient[m]],
                per_log_field * registers[hessian[m * bands + n]],
            )
            rows[m, 0], rows[m, 1 + n] = gain_and_slope(scale[m], current, response, slope, log_slope)


@formula
def _locate(table: Any, axes: int, log_lo: Any, work: Any) -> tuple[int, int]:
    """The grid cell and its first coefficient. ``work`` gets eight weights for each axis."""
    bands, cell, corner = table.bands, 0, 0
    for axis in range(axes):
        cells, per_step = table.cells[axis], table.cells_per_unit[axis]
        place = (log_lo[axis] - table.start[axis]) * per_step if axis < bands else 0.0
        index = (int(place) if place < cells else cells - 1) if place > 0 else 0  # in range even for NaN
        cell, corner = cell * cells + index, corner * (cells + 3) + index
        # The four B-splines that are not zero in this cell, then their slopes.
        t, at = place - index, 8 * axis
        s = 1 - t
        work[at], work[at + 3] = s * s * s * (1 / 6), t * t * t * (1 / 6)
        work[at + 1], work[at + 2] = 2 / 3 - t * t * (1 - 0.5 * t), 2 / 3 - s * s * (1 - 0.5 * s)
        work[at + 4], work[at + 7] = -0.5 * s * s * per_step, 0.5 * t * t * per_step
        work[at + 5], work[at + 6] = t * (1.5 * t - 2) * per_step, s * (2 - 1.5 * s) * per_step
    return cell, corner


def _look_up(data: Any, log_lo: Any, out: Any, work: Any) -> None:
    table = carray(data, 1, _TABLE)[0]
    bands, (cell, corner) = table.bands, _locate(table, 2, log_lo, work)
    if not carray(pointer(table.trusted), table.cells[0] * table.cells[1], np.uint8)[cell]:
        call_fallback(table.fallback, table.fallback_data, log_lo, out, work)
        return

    columns = table.cells[1] + 3
    knots = carray(pointer(table.coefficients), ((table.cells[0] + 3) * columns, _TABLE_ROWS), np.float64)
    for row in range(bands + 1):
        value = by_first = by_second = 0.0
        for i in range(4):
            along = slope = 0.0
            for j in range(4):
                coefficient = knots[np.uintp(corner + i * columns + j), row]
                along += work[8 + j] * coefficient
                slope += work[12 + j] * coefficient
            value += work[i] * along
            by_first += work[4 + i] * along
            by_second += work[i] * slope
        out[row * (bands + 1)], out[row * (bands + 1) + 1] = value, by_first
        if bands == 2:
            out[row * 3 + 2] = by_second


def _look_up_three(data: Any, log_lo: Any, out: Any, work: Any) -> None:
    table = carray(data, 1, _TABLE)[0]
    cells, (cell, corner) = table.cells, _locate(table, 3, log_lo, work)
    if not carray(pointer(table.trusted), cells[0] * cells[1] * cells[2], np.uint8)[cell]:
        call_fallback(table.fallback, table.fallback_data, log_lo, out, work)
        return

    columns, layers = cells[1] + 3, cells[2] + 3
    knots = carray(pointer(table.coefficients), ((cells[0] + 3) * columns * layers, 4), np.float64)
    for index in range(16):
        out[index] = 0.0
    for i in range(4):
        for j in range(4):
            for row in range(4):
                along = slope = 0.0
                for k in range(4):
                    coefficient = knots[np.uintp(corner + (i * columns + j) * layers + k), row]
                    along += work[16 + k] * coefficient
                    slope += work[20 + k] * coefficient
                out[4 * row] += work[i] * work[8 + j] * along
                out[4 * row + 1] += work[4 + i] * work[8 + j] * along
                out[4 * row + 2] += work[i] * work[12 + j] * along
                out[4 * row + 3] += work[i] * work[8 + j] * slope
