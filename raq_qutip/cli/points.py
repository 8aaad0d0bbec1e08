"""The points of a sweep, as rows of a table or of JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from raq_qutip.study import swept_paths


def each_point(results: xr.Dataset) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
    """Each point's index along the swept dimensions, and its value by path. No sweep is one empty point."""
    values = {path: results[dim].values.tolist() for dim, path in swept_paths(results).items()}
    for index in np.ndindex(*map(len, values.values())):
        yield index, {path: along[i] for (path, along), i in zip(values.items(), index, strict=True)}


def swept_units(results: xr.Dataset) -> dict[str, str]:
    return {path: results[dim].attrs.get("units", "") for dim, path in swept_paths(results).items()}


def point_headers(units: Mapping[str, str]) -> list[str]:
    return [f"{path}\n{unit}" if unit else path for path, unit in units.items()]


def point_cells(point: Mapping[str, Any]) -> list[str]:
    return [_cell(value) for value in point.values()]


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.9g}" if isinstance(value, float) else str(value)
