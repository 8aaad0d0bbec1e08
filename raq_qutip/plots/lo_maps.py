"""The operating point against the LO fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from raq_qutip.errors import InputError, choices_hint, whole_number
from raq_qutip.plots.canvas import add_legend, axes_for, label_axes
from raq_qutip.plots.curves import colour_scale, draw_curves, plain_log_ticks
from raq_qutip.plots.labels import axis_label, in_handy_units
from raq_qutip.plots.selection import as_receiver
from raq_qutip.receiver import Receiver
from raq_qutip.receiver.sensitivity import CEILING
from raq_qutip.study import summarise
from raq_qutip.units import from_si, shown

# name: (units, long name)
_VARIABLES = {
    "transmission": ("1", "probe transmission"),
    "photocurrent": ("A", "photocurrent"),
    "transconductance": ("S", "transconductance"),
    "noise_temperature": ("K", "noise temperature"),
}
_MOST_POINTS = 1000
_ROUNDING = 1e-9
_OUTLINED: list[Any] = [withStroke(linewidth=2.4, foreground="black")]
_MARK: dict[str, Any] = {"linestyle": "none", "markeredgecolor": "black", "clip_on": False, "zorder": 3}


def lo_grid(receiver: Receiver, against: Sequence[int], points: int) -> xr.Dataset:
    """The response over the allowed LO fields of some bands, with the others at the scenario's."""
    bands = receiver.scenario.si.bands
    fields = [np.geomspace(bands[band].lo_min, bands[band].lo_max, points) for band in against]
    lo = np.tile([band.lo for band in bands], (*[points] * len(against), 1))
    lo[..., list(against)] = np.stack(np.meshgrid(*fields, indexing="ij"), axis=-1)
    response, dims = receiver.response(from_si(lo, "field")), [f"bands_{band}_lo" for band in against]
    grid = xr.Dataset(coords={"band": np.arange(len(bands))})
    for dim, band, field in zip(dims, against, fields, strict=True):
        grid.coords[dim] = dim, 1e3 * field, {"units": "mV/m", "long_name": f"LO field of band {band}"}
    for name, (units, long_name) in _VARIABLES.items():
        values = getattr(response, name)
        values = values if units == "1" else values.m_as(units)
        grid[name] = [*dims, "band"][: values.ndim], values, {"units": units, "long_name": long_name}
    return grid


def best_point(array: xr.DataArray) -> xr.DataArray:
    """The entry of least noise temperature, or of any other variable the largest in magnitude."""
    return array.isel((-array if array.name == "noise_temperature" else abs(array)).argmax(...))


def draw_lo_map(array: xr.DataArray, ax: Axes | None, fixed: Sequence[float]) -> Axes:
    """One variable of `lo_grid` over two bands; ``fixed`` are their LO fields in the scenario, in V/m."""
    ax, array = axes_for(ax), in_handy_units(array)
    x, y = (array[dim] for dim in array.dims)
    values = array.values.T
    colours, extend = colour_scale(values, log=array.name == "noise_temperature" and values.min() > 0)
    mesh = ax.pcolormesh(x, y, values, shading="gouraud", rasterized=True, **colours)
    if min(-values.min(), values.max()) > _ROUNDING * np.abs(values).max():
        contour = ax.contour(x, y, values, levels=[0], colors="white", linewidths=1, linestyles="dashed")
        contour.set_path_effects(_OUTLINED)
        ax.plot([], [], "w--", linewidth=1, path_effects=_OUTLINED, label="change of sign")
    if "band" in array.coords:
        array = array.assign_attrs(long_name=f"{array.long_name} of band {array.band.item()}")
        best = best_point(array)
        name = "least noise" if array.name == "noise_temperature" else "largest magnitude"
        ax.plot(best[x.name], best[y.name], marker="*", markersize=13, color="white", label=name, **_MARK)
    if all(axis[0] <= 1e3 * field <= axis[-1] for axis, field in zip((x, y), fixed, strict=True)):
        ax.plot(*(1e3 * field for field in fixed), marker="o", color="white", label="scenario's LO", **_MARK)
    ax.set(xscale="log", yscale="log", xlim=x.values[[0, -1]], ylim=y.values[[0, -1]])
    plain_log_ticks(ax.xaxis, *x.values[[0, -1]])
    plain_log_ticks(ax.yaxis, *y.values[[0, -1]])
    label_axes(ax, axis_label(x), axis_label(y), grid=False)
    ax.figure.colorbar(mesh, ax=ax, extend=extend).set_label(axis_label(array), usetex=False)
    add_legend(ax, loc="upper right")
    return ax


def _free_bands(receiver: Receiver, against: Any, band: int) -> list[int]:
    bands = receiver.scenario.si.bands
    free = [index for index, one in enumerate(bands) if one.lo_min < one.lo_max]
    if against is None:
        against = sorted(sorted(free, key=lambda index: index != band)[:2]) or [band]
    listed = list(against) if isinstance(against, list | tuple | range | np.ndarray) else [against]
    listed = [whole_number(index, "against", 0, len(bands) - 1) for index in listed]
    if not 1 <= len(listed) == len(set(listed)) <= 2:
        raise InputError(f"against is {shown(against)}; give one band or two different ones, such as (0, 1).")
    for index in set(listed) - set(free):
        raise InputError(f"bands.{index}.lo_min equals lo_max, so there is no range to draw; widen it.")
    return listed


def plot_lo_map(
    receiver: Any,
    ax: Axes | None = None,
    *,
    variable: str = "transconductance",
    band: int = 0,
    against: int | Sequence[int] | None = None,
    points: int = 80,
) -> Axes:
    """A `Receiver` or scenario over its LO fields, from ``lo_min`` to ``lo_max`` in ``points`` steps each.

    ``variable`` is "transconductance" or "noise_temperature" (of ``band``), "transmission" or "photocurrent".
    ``against`` names the two bands whose fields vary, or one for a curve; the others keep the scenario's.

    >>> plot_lo_map("dual-band", band=1, points=20).get_xlabel()
    'LO field of band 0 (mV/m)'
    """
    receiver = as_receiver(receiver)
    bands = receiver.scenario.si.bands
    if not isinstance(variable, str) or variable not in _VARIABLES:
        raise InputError(f"variable: {shown(variable)} is unknown. {choices_hint(variable, _VARIABLES)}")
    band = whole_number(band, "band", 0, len(bands) - 1)
    varied = _free_bands(receiver, against, band)
    grid = lo_grid(receiver, varied, whole_number(points, "points", 3, _MOST_POINTS))
    array = grid.sel(band=band)[variable] if "band" in grid[variable].dims else grid[variable]
    if len(varied) == 2:
        return draw_lo_map(array, ax, [bands[index].lo for index in varied])
    log = variable == "noise_temperature" and bool(array.min() > 0)
    curve = summarise(in_handy_units(array.where(array < CEILING)).expand_dims("trial"))
    return draw_curves(curve, str(array.dims[0]), ax, log)
