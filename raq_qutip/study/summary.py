"""Statistics over the trials."""

from typing import TypeVar

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from raq_qutip.errors import InputError
from raq_qutip.study.formats import SOLUTION_DIMS
from raq_qutip.study.grid import dimension_of
from raq_qutip.study.reproduce import recorded_sweep

Results = TypeVar("Results", xr.Dataset, xr.DataArray)

_STATISTICS = ["mean", "ci_low", "ci_high", "p5"]


def _statistics(array: xr.DataArray, confidence: float) -> xr.DataArray:
    template = array.isel(trial=0, drop=True)
    values = array.transpose(*template.dims, "trial").values.astype(float, copy=False)
    trials = values.shape[-1]
    mean, half_width = values.mean(-1), np.nan
    if trials > 1:
        half_width = stdtrit(trials - 1, (1 + confidence) / 2) * values.std(-1, ddof=1) / np.sqrt(trials)
    rows = np.stack([mean, mean - half_width, mean + half_width, np.percentile(values, 5, axis=-1)])
    coords = {**template.coords, "statistic": _STATISTICS}
    return xr.DataArray(rows, coords, ("statistic", *template.dims), array.name, array.attrs)


def summarise(results: Results, confidence: float = 0.95) -> Results:
    """Replace the dimension ``trial`` with ``statistic``: ``mean``, ``ci_low``, ``ci_high`` and ``p5``.

    The interval is Student's, for the mean; it is NaN for a single trial. ``p5`` is the 5th percentile.
    A dataset also gets ``unconverged``, the number of trials that hit the iteration limit, and ``trials``.
    A single array works too: the difference of two schemes gives their paired interval.

    >>> import raq_qutip as raq
    >>> results = raq.simulate("dual-band", trials=20, schemes=["qsdma-opt", "qsdma-noopt"])
    >>> summarise(results).spectral_efficiency.dims
    ('statistic', 'scheme')
    >>> rates = results.spectral_efficiency
    >>> gain = summarise(rates.sel(scheme="qsdma-opt") - rates.sel(scheme="qsdma-noopt"))
    >>> bool(gain.sel(statistic="ci_low") > 0)
    True
    """
    if not isinstance(results, xr.Dataset | xr.DataArray) or not results.sizes.get("trial"):
        raise InputError("results has no trials; give the results of simulate, sweep, compare or evaluate.")
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence!r:.80}; give a number between 0 and 1, such as 0.95.")
    if isinstance(results, xr.DataArray):
        if results.dtype.kind not in "biuf":
            raise InputError(f"results holds {results.dtype}; give real numbers, such as its abs().")
        return _statistics(results, confidence)
    summary = {
        name: _statistics(array, confidence)
        for name, array in results.data_vars.items()
        if "trial" in array.dims and array.dtype.kind in "iuf" and not SOLUTION_DIMS.intersection(array.dims)
    }
    if "converged" in results:
        summary["unconverged"] = (results.converged == 0).sum("trial").drop_attrs(deep=False)
    return xr.Dataset({**summary, "trials": results.sizes["trial"]}, attrs=results.attrs)


def swept_paths(results: xr.Dataset) -> dict[str, str]:
    """The dimensions that a sweep or a comparison has added and that are still there, each with its path.

    >>> import raq_qutip as raq
    >>> swept_paths(raq.sweep_receiver("dual-band", {"cell.length": "1 cm;2 cm"}))
    {'cell_length': 'cell.length'}
    """
    paths = ["scenario"] if "scenarios" in results.attrs else recorded_sweep(results)
    return {dimension_of(path): path for path in paths if dimension_of(path) in results.dims}
