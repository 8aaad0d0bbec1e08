"""What results record about their origin, and the stamp by which a file's study is recognised."""

import hashlib
import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from raq_qutip import __version__, hooks
from raq_qutip.scenario import Scenario
from raq_qutip.schemes import Scheme, Settings
from raq_qutip.study.grid import Grid

FORMAT = 1
PACKAGE = "raq-qutip"


def channels_digest(channels: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(channels, "<c16").data).hexdigest()


def _plugins_used(
    scenarios: Sequence[Scenario], schemes: Sequence[Scheme], drawn: bool
) -> list[dict[str, str]]:
    names = {"species": {scenario.si.species for scenario in scenarios}}
    if drawn:
        names["channel_model"] = {scenario.si.uplink.channel for scenario in scenarios}
    used = [
        (kind, entry.name, entry.package, entry.version)
        for kind in names
        for entry in hooks.registered(kind)
        if entry.name in names[kind]
    ]
    for scheme in schemes:
        entry = next((entry for entry in hooks.registered("scheme") if entry.item is scheme), None)
        used.append(
            ("scheme", scheme.name, *((entry.package, entry.version) if entry else ("unregistered", "")))
        )
    keys = ("kind", "name", "package", "version")
    return [dict(zip(keys, row, strict=True)) for row in used if row[2] != PACKAGE]


def common_attrs(grid: Grid, schemes: Sequence[Scheme] = (), drawn: bool = False) -> dict[str, Any]:
    plugins = json.dumps(_plugins_used(grid.scenarios, schemes, drawn))
    return {"package": PACKAGE, "version": __version__, "format": FORMAT, **grid.attrs, "plugins": plugins}


def study_attrs(
    grid: Grid, schemes: Sequence[Scheme], settings: Settings, trials: int, channels: np.ndarray | None
) -> dict[str, Any]:
    """netCDF attributes are numbers and text, so flags are 0 or 1, and what is None is left out."""
    attrs = common_attrs(grid, schemes, drawn=channels is None) | {
        "schemes": json.dumps([scheme.name for scheme in schemes]),
        "trials": trials,
        "seed": int(settings.seed),
        "method": settings.method,
        "tolerance": None if settings.tolerance is None else float(settings.tolerance),
        "max_iterations": None if settings.max_iterations is None else int(settings.max_iterations),
        "keep_solutions": int(settings.keep_solutions),
        "capacity": int(settings.capacity),
        "channels_sha256": None if channels is None else channels_digest(channels),
    }
    return {name: value for name, value in attrs.items() if value is not None}


def study_id(attrs: dict[str, Any], grid: Grid) -> str:
    """A digest of everything that was asked for."""
    digest = hashlib.sha256(json.dumps(attrs, sort_keys=True).encode())
    for scenario in grid.scenarios:  # an edit of a species' tables shows in these values only
        si = scenario.si
        from_tables = [si.mass, si.cell.density, si.probe.wavelength, si.control.wavelength]
        from_tables += [value for beam in (si.probe, si.control) for value in (beam.dipole, beam.decay)]
        from_tables += [value for band in si.bands for value in (band.frequency, band.dipole, band.decay)]
        digest.update(" ".join(f"{value:.9g}" for value in from_tables).encode())
    return digest.hexdigest()[:16]


def _content_id(results: xr.Dataset) -> str:
    checksum = 0
    for name, variable in sorted(results.variables.items(), key=lambda item: str(item[0])):
        values = variable.values
        is_text = values.dtype.kind not in "biufc"
        heading = (name, variable.dims, values.shape, values.tolist() if is_text else None)
        checksum = zlib.crc32(repr(heading).encode(), checksum)
        if not is_text:
            checksum = zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data, checksum)
    return f"{checksum:08x}"


def finished(results: xr.Dataset, identity: str, warnings: Sequence[str]) -> xr.Dataset:
    """The results with their warnings, and the stamp "raq-<what was asked>-<what came out>"."""
    return results.assign_attrs(
        warnings=json.dumps(list(warnings)), stamp=f"raq-{identity}-{_content_id(results)}"
    )


def current_stamp(results: xr.Dataset) -> str:
    """Attributes survive selection and arithmetic, so a stamp counts only while the numbers match it."""
    recorded, content = str(results.attrs.get("stamp", "")), _content_id(results)
    return recorded if recorded.endswith(f"-{content}") else f"raq-edited-{content}"
