"""From what a plot is given to what it draws."""

from typing import Any

import numpy as np
import xarray as xr

from raq_qutip.errors import InputError, choices_hint
from raq_qutip.receiver import Receiver
from raq_qutip.units import shown

_NOT_DRAWN = {"iteration", "antenna"}


def as_receiver(receiver: Any) -> Receiver:
    if isinstance(receiver, xr.Dataset):
        raise InputError("receiver is a Dataset; give a Receiver or a scenario. plot_results draws results.")
    return receiver if isinstance(receiver, Receiver) else Receiver(receiver)


def checked_results(results: Any) -> xr.Dataset:
    if not isinstance(results, xr.Dataset):
        raise InputError(
            f"results is a {type(results).__name__}; give the xarray.Dataset of simulate, sweep, compare, "
            "sweep_receiver or load_results."
        )
    if "statistic" in results.dims:
        raise InputError("results is a summary; give the results themselves, with their trials.")
    for dim, size in results.sizes.items():
        if not size:
            raise InputError(f"results has nothing along {dim}; select at least one value.")
    return results


def restored(array: xr.DataArray) -> xr.DataArray:
    """With a coordinate on every dimension, and with a selected scheme or trial as a dimension again."""
    array = array.expand_dims([d for d in ("scheme", "trial") if d in array.coords and d not in array.dims])
    return array.assign_coords({d: np.arange(n) for d, n in array.sizes.items() if d not in array.coords})


def chosen_variable(results: Any, variable: str | None) -> xr.DataArray:
    names = [
        str(name)
        for name, array in checked_results(results).data_vars.items()
        if array.dtype.kind in "biuf" and not _NOT_DRAWN.intersection(array.dims)
    ]
    if not names:
        raise InputError("results holds no variable that can be drawn; give the whole Dataset of a study.")
    if variable is None:
        variable = next(
            (name for name in ("spectral_efficiency", "noise_temperature") if name in names), None
        )
        variable = variable or names[0]
    if not isinstance(variable, str) or variable not in names:
        raise InputError(f"variable: {shown(variable)} cannot be drawn. {choices_hint(variable, names)}")
    return with_values(restored(results[variable].astype(float, keep_attrs=True)))


def with_values(array: xr.DataArray) -> xr.DataArray:
    """Without the schemes that lack this variable, as the classical ones lack LO fields."""
    if "scheme" in array.dims:
        array = array.dropna("scheme", how="all")
    if not array.notnull().any():
        raise InputError(f"{array.name} has no values in these results; a classical scheme has no atoms.")
    return array
