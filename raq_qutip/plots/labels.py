"""Names and units for axes."""

import math
from typing import Any

import numpy as np
import xarray as xr

from raq_qutip.plots.canvas import plain

_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_TAKE_A_PREFIX = ("bit/s", "S", "A", "V/m", "Hz", "W")


def prefixed(values: Any, unit: str) -> tuple[float, str]:
    """The factor that brings SI values to a handy size, and their unit after it."""
    sizes = np.abs(np.asarray(values, float))
    largest = sizes[np.isfinite(sizes)].max(initial=0)
    if unit not in _TAKE_A_PREFIX or not largest:
        return 1.0, unit
    exponent = 3 * math.floor(math.log10(largest) / 3)
    return (10.0**-exponent, _PREFIXES[exponent] + unit) if exponent in _PREFIXES else (1.0, unit)


def with_unit(name: str, unit: str) -> str:
    return plain(name) if unit in ("", "1") else f"{plain(name)} ({plain(unit)})"


def name_of(array: xr.DataArray) -> str:
    return str(array.attrs.get("long_name", array.name))


def axis_label(array: xr.DataArray) -> str:
    return with_unit(name_of(array), str(array.attrs.get("units", "")))


def in_handy_units(array: xr.DataArray) -> xr.DataArray:
    factor, unit = prefixed(array.values, str(array.attrs.get("units", "")))
    return array.copy(data=array.values * factor).assign_attrs(units=unit)


def value_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}".replace("-", "−") if isinstance(value, float) else plain(value)


def point_text(coordinate: xr.DataArray, named: bool = True) -> str:
    """One value of a coordinate, such as "uplink.power = 10 dBm"."""
    text = f"{value_text(coordinate.item())} {plain(coordinate.attrs.get('units', ''))}".rstrip()
    if coordinate.name in ("band", "user", "slot"):
        return f"{coordinate.name} {text}"
    if coordinate.name in ("scheme", "scenario") or not named:
        return text
    return f"{plain(name_of(coordinate))} = {text}"


def band_text(index: int, frequency: float) -> str:
    factor, unit = prefixed(frequency, "Hz")
    return f"band {index}, {frequency * factor:.4g} {unit}"
