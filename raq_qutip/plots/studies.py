"""Plots of results against what was swept, and against the iterations."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from raq_qutip.errors import InputError, choices_hint
from raq_qutip.plots.curves import MOST_CURVES, draw_curves, draw_maps, is_numeric
from raq_qutip.plots.distributions import plot_distribution
from raq_qutip.plots.labels import in_handy_units
from raq_qutip.plots.selection import checked_results, chosen_variable, restored, with_values
from raq_qutip.receiver.sensitivity import CEILING
from raq_qutip.study import summarise
from raq_qutip.study.grid import dimension_of
from raq_qutip.units import shown

_NOT_SWEPT = ("scheme", "trial", "band", "user", "slot")
_HISTORIES = ("spectral_efficiency", "transconductance")


def _swept(array: xr.DataArray) -> list[str]:
    """The swept dimensions, from the best for an x axis to the worst."""
    dims = [str(dim) for dim in array.dims if dim not in _NOT_SWEPT]
    return sorted(dims, key=lambda d: (array.sizes[d] == 1, not is_numeric(array[d]), -array.sizes[d]))


def _statistics(array: xr.DataArray) -> xr.DataArray:
    return summarise(array if "trial" in array.dims else array.expand_dims("trial"))


def plot_results(results: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """The plot that fits any results: `plot_sweep` if something varies, else `plot_distribution`.

    >>> import raq_qutip as raq
    >>> plot_results(raq.simulate("dual-band", trials=8, schemes="csdma")).get_xlabel()
    'spectral efficiency (bit/s/Hz)'
    """
    array = chosen_variable(results, variable)
    if "trial" in array.dims and all(array.sizes[dim] == 1 for dim in _swept(array)):
        return plot_distribution(results, ax, variable=variable)
    return plot_sweep(results, ax, variable=variable)


def plot_sweep(
    results: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None, x: str | None = None
) -> Axes:
    """A variable's mean and its 95 % confidence interval, for `sweep`, `compare` or `sweep_receiver`.

    ``variable`` is by default the spectral efficiency, or a receiver's noise temperature. ``x`` is a swept
    path, by default the numeric one with the most points. Further paths make curves or panels, and two long
    ones a map of the mean. Of several panels the first is returned.

    >>> import raq_qutip as raq
    >>> study = raq.sweep("dual-band", {"uplink.power": "0 dBm:20 dBm:3"}, trials=8, schemes="csdma")
    >>> ax = plot_sweep(study, variable="sum_rate")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('uplink.power (dBm)', 'sum rate (Mbit/s)')
    """
    array = chosen_variable(results, variable)
    swept = _swept(array)
    if not swept:
        raise InputError("results has no swept path left; give those of sweep, compare or sweep_receiver.")
    across = swept[0] if x is None else dimension_of(str(x))
    if across not in swept:
        raise InputError(f"x: {shown(x)} was not swept. {choices_hint(across, swept)}")
    log = False
    if array.name == "noise_temperature":
        array = array.where(array < CEILING) if (array < CEILING).any() else array
        log = bool(array.min() > 0 and array.max() > 10 * array.min())
    statistics = _statistics(in_handy_units(array))
    long = [dim for dim in swept if dim != across and array.sizes[dim] > MOST_CURVES]
    if long and array.sizes[across] > 1:
        return draw_maps(statistics.sel(statistic="mean", drop=True), across, long[0], ax, log)
    return draw_curves(statistics, across, ax, log)


def held_history(results: xr.Dataset, variable: str) -> xr.DataArray:
    """A history in which each trial keeps its last value once it has stopped."""
    history = restored(results[f"{variable}_history"]).transpose(..., "iteration")
    reached = np.where(np.isfinite(history.values), np.arange(history.sizes["iteration"]), 0)
    return history.copy(data=np.take_along_axis(history.values, np.maximum.accumulate(reached, axis=-1), -1))


def plot_convergence(
    results: xr.Dataset, ax: Axes | None = None, *, variable: str = "spectral_efficiency"
) -> Axes:
    """The mean spectral efficiency or transconductance against the iteration, with its 95 % interval.

    The results need ``keep_solutions=True``. A trial that has stopped counts with its last value.

    >>> import raq_qutip as raq
    >>> results = raq.simulate("dual-band", trials=4, schemes="qsdma-opt", keep_solutions=True)
    >>> plot_convergence(results).get_xlabel()
    'iteration'
    """
    if not isinstance(variable, str) or variable not in _HISTORIES:
        raise InputError(f"variable: {shown(variable)} has no history. {choices_hint(variable, _HISTORIES)}")
    if f"{variable}_history" not in checked_results(results) or "iteration" not in results.dims:
        raise InputError("results holds no course of the iterations; run the study with keep_solutions=True.")
    history = with_values(held_history(results, variable))
    return draw_curves(_statistics(in_handy_units(history)), "iteration", ax)
