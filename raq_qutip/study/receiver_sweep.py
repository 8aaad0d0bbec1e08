"""The receiver's operating point over a grid of edits, with no Monte Carlo."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from raq_qutip._numerics.jit import on_first_compilation
from raq_qutip._numerics.progress import compiling_notice, progress_bar
from raq_qutip.receiver import Receiver
from raq_qutip.scenario import Scenario, load_scenario
from raq_qutip.study.grid import naming, swept_grid
from raq_qutip.study.model_warnings import each_once
from raq_qutip.study.storage import result_files
from raq_qutip.study.storage.provenance import common_attrs, finished, study_id
from raq_qutip.units import from_si

# name: (has a band axis, units, long name)
_VARIABLES = {
    "transmission": (False, "1", "probe transmission"),
    "photocurrent": (False, "A", "photocurrent"),
    "lo_field": (True, "V/m", "LO field"),
    "transconductance": (True, "S", "transconductance"),
    "noise_temperature": (True, "K", "noise temperature"),
}


def _but_for_lo(scenario: Scenario) -> Any:
    bands = tuple(dataclasses.replace(band, lo=0.0) for band in scenario.si.bands)
    return dataclasses.replace(scenario.si, bands=bands)


def _operating_points(scenarios: list[Scenario]) -> dict[str, np.ndarray]:
    """For scenarios that differ in their LO fields at most, and so share one receiver."""
    lo = np.array([[band.lo for band in scenario.si.bands] for scenario in scenarios])
    response = Receiver(scenarios[0]).response(from_si(lo, "field"))
    values = {"lo_field": lo, "transmission": np.asarray(response.transmission)}
    for name in _VARIABLES.keys() - values.keys():
        values[name] = getattr(response, name).m_as(_VARIABLES[name][1])
    return values


def sweep_receiver(
    scenario: Any,
    values: Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """The receiver at the scenario's LO fields, over a grid of edits given as for `sweep`.

    The dataset has ``transmission`` and ``photocurrent`` (A), and along ``band`` the ``lo_field`` (V/m),
    ``transconductance`` (S) and ``noise_temperature`` (K).

    >>> study = sweep_receiver("dual-band", {"bands.0.lo": "10 mV/m:40 mV/m:4"})
    >>> round(study.noise_temperature.sel(bands_0_lo=40, band=1).item())
    515
    """
    grid = swept_grid(load_scenario(scenario), values, progress)
    attrs = common_attrs(grid)
    identity = study_id(attrs, grid)
    if out is not None:
        target = result_files.writable_target(out)
        if not result_files.checked_force(force):
            result_files.holds_study(target, f"raq-{identity}-")
    sharing: dict[Any, list[int]] = {}
    for point, point_scenario in enumerate(grid.scenarios):
        sharing.setdefault(_but_for_lo(point_scenario), []).append(point)
    total, bands = len(grid.scenarios), max(len(si.bands) for si in sharing)
    arrays = {name: np.full((total, bands if row[0] else 1), np.nan) for name, row in _VARIABLES.items()}
    with (
        each_once(total, grid.label) as log,
        on_first_compilation(compiling_notice),
        progress_bar(total, 0, "points", progress) as advance,
    ):
        for points in sharing.values():
            with naming(grid.label(points[0])), log.at(*points):
                computed = _operating_points([grid.scenarios[point] for point in points])
            for name, rows in computed.items():
                rows = rows.reshape(len(points), -1)
                arrays[name][points, : rows.shape[1]] = rows
            advance(len(points))
    results = xr.Dataset(coords={**grid.coords(), "band": np.arange(bands)}, attrs=attrs)
    for name, (per_band, units, long_name) in _VARIABLES.items():
        dims = (*grid.dims, "band") if per_band else grid.dims
        array = arrays[name].reshape([results.sizes[dim] for dim in dims])
        results[name] = dims, array, {"units": units, "long_name": long_name}
    results = finished(results, identity, log.texts())
    if out is not None:
        result_files.save_results(results, out, force=force)
    return results
