"""Where the cells stand: on a line, on a grid, or at the positions that a scenario lists."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from raq_qutip._numerics.aliases import Floats
from raq_qutip.errors import InputError
from raq_qutip.limits import MAX_ELEMENTS
from raq_qutip.scenario.resolved import Array
from raq_qutip.scenario.schema import ArrayTable
from raq_qutip.units import shown

_DEFAULT_ELEMENTS = 5


def separations(positions: ArrayLike) -> Floats:
    """The distances (element, element) between the points (element, 2)."""
    x, y = np.asarray(positions, float).T
    return np.hypot(x[:, None] - x, y[:, None] - y)


def _conflicts(table: ArrayTable) -> Iterator[str]:
    if table.positions is not None:
        points = table.positions if isinstance(table.positions, list) else []
        if not points or not all(isinstance(point, list) and len(point) == 2 for point in points):
            yield "array.positions: give each cell a pair (x, y), as in [['0 m', '0 m'], ['1 m', '0 m']]."
        for other in ("shape", "spacing"):
            if getattr(table, other) is not None:
                yield f"array.positions: it places every cell, so remove array.{other}, or the positions."
    elif table.shape is not None:
        if not isinstance(table.shape, list) or len(table.shape) != 2:
            yield f"array.shape: got {shown(table.shape)}; give the rows and the columns, such as [2, 4]."
        elif math.prod(table.shape) > MAX_ELEMENTS:
            yield f"array.shape: got {math.prod(table.shape)} cells; the limit is {MAX_ELEMENTS}."


def _least_separation(positions: list[list[float]]) -> float:
    with np.errstate(over="ignore"):
        distance = separations(positions)
    if not np.isfinite(distance).all():
        raise InputError("array.positions: the distances between the cells overflow; check their units.")
    np.fill_diagonal(distance, np.inf)
    first, second = np.unravel_index(np.argmin(distance), distance.shape)
    if not distance[first, second]:
        raise InputError(
            f"array.positions: the cells {first} and {second}, counted from 0, are at one place."
        )
    return float(distance[first, second])


def resolve_array(table: ArrayTable, default_spacing: float) -> Array:
    """A grid's cells are numbered row by row. Rows run along x, and so does a line."""
    for conflict in _conflicts(table):
        raise InputError(conflict)
    spacing = table.spacing or default_spacing
    if table.positions is not None:
        positions = tuple((x, y) for x, y in table.positions)
        spacing = _least_separation(table.positions) if len(positions) > 1 else spacing
    else:
        rows, columns = table.shape or (1, table.elements or _DEFAULT_ELEMENTS)
        positions = tuple((column * spacing, row * spacing) for row, column in np.ndindex(rows, columns))
    if table.elements not in (None, len(positions)):
        key = "array.shape" if table.shape else "array.positions"
        raise InputError(
            f"array.elements: got {table.elements}, but {key} has {len(positions)} cells. Remove "
            f"array.elements, or remove {key} for a line (in an edit, set it to none)."
        )
    return Array(len(positions), spacing, table.shape and tuple(table.shape), positions)
