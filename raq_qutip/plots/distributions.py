"""Plots of how a variable spreads over the trials."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from raq_qutip.errors import InputError, whole_number
from raq_qutip.plots.canvas import add_legend, axes_for, label_axes, plain
from raq_qutip.plots.labels import axis_label, in_handy_units, point_text, with_unit
from raq_qutip.plots.selection import chosen_variable
from raq_qutip.plots.styles import Style, marker_spacing, scheme_styles

_Z = 1.959964  # of a two-sided 95 % interval
_MOST_STEPS = 500
_MOST_BINS = 10_000
_POOLED = ("band", "user", "slot")


def _wilson(share: np.ndarray, trials: int) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's score interval of a binomial share."""
    spread = _Z**2 / trials
    half_width = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    return (share + spread / 2 - half_width) / (1 + spread), (share + spread / 2 + half_width) / (1 + spread)


def _one_point(results: xr.Dataset, variable: str | None) -> xr.DataArray:
    array = in_handy_units(chosen_variable(results, variable))
    if not {"scheme", "trial"} <= set(array.dims):
        raise InputError(
            "results has no schemes and trials; give the results of simulate, or use plot_sweep."
        )
    for dim in set(array.dims) - {"scheme", "trial", *_POOLED}:
        if array.sizes[dim] > 1:
            first = array[dim].values.tolist()[0]
            raise InputError(f"results varies along {dim}; pick one point: results.sel({dim}={first!r}).")
        array = array.squeeze(dim)
    return array


def _samples(array: xr.DataArray) -> list[tuple[np.ndarray, Style]]:
    """Each scheme's values in rising order, and how to draw them."""
    names = [str(name) for name in array.scheme.values]
    samples = []
    for index, style in enumerate(scheme_styles(names)):
        values = array.isel(scheme=index).values
        style |= {"label": plain(names[index]), "markevery": marker_spacing(index, len(names))}
        samples.append((np.sort(values[np.isfinite(values)]), style))
    return samples


def _finished(ax: Axes, array: xr.DataArray, y: str) -> Axes:
    trials = array.sizes["trial"]
    facts = [point_text(one) for one in array.coords.values() if not one.ndim]
    facts.append(f"{trials:,} trial{'s' if trials > 1 else ''}")
    label_axes(ax, axis_label(array), y, ", ".join(facts))
    add_legend(ax)
    return ax


def plot_distribution(results: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """Each scheme's cumulative distribution over the trials, with a pointwise 95 % band (Wilson's).

    ``variable`` is by default the spectral efficiency. Bands and users are pooled; the confidence band still
    counts each trial once, since the users of a trial are not independent.

    >>> import raq_qutip as raq
    >>> plot_distribution(raq.simulate("dual-band", trials=8, schemes="csdma")).get_title()
    '8 trials'
    """
    array = _one_point(results, variable)
    ax = axes_for(ax)
    for values, style in _samples(array):
        ranks = np.linspace(0, len(values) - 1, min(len(values), _MOST_STEPS)).round().astype(int)
        x, share = np.append(values[0], values[ranks]), np.append(0, (ranks + 1) / len(values))
        ax.plot(x, share, drawstyle="steps-post", **(style if np.ptp(x) else style | {"markevery": [-1]}))
        low, high = _wilson(share, array.sizes["trial"])
        ax.fill_between(x, low, high, step="post", color=style["color"], alpha=0.15, linewidth=0)
    ax.set_ylim(-0.02, 1.02)
    return _finished(ax, array, "cumulative probability")


def plot_histogram(
    results: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None, bins: int | None = None
) -> Axes:
    """Each scheme's probability density on common bins, with a pointwise 95 % band (Wilson's).

    >>> import raq_qutip as raq
    >>> plot_histogram(raq.simulate("dual-band", trials=50, schemes="csdma")).get_ylabel()
    'probability density (per bit/s/Hz)'
    """
    array = _one_point(results, variable)
    trials, samples = array.sizes["trial"], _samples(array)
    pooled = np.concatenate([values for values, _ in samples])
    if bins is None:  # Scott's rule for one scheme: the pooled spread would make the bins too wide
        width = 3.5 * np.median([values.std() for values, _ in samples]) / trials ** (1 / 3)
        bins = int(np.clip(np.ptp(pooled) / width, 1, 200)) if width else 1
    bins = whole_number(bins, "bins", 1, _MOST_BINS)
    ax = axes_for(ax)
    edges: Any = np.histogram_bin_edges(pooled, bins)
    centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    for values, style in samples:
        share = np.histogram(values, edges)[0] / len(values)
        ax.plot(centres, share / width, **(style if bins > 1 else style | {"markevery": None}))
        low, high = _wilson(share, trials)
        ax.fill_between(centres, low / width, high / width, color=style["color"], alpha=0.15, linewidth=0)
    ax.set_ylim(bottom=0)
    unit = str(array.attrs["units"])
    return _finished(ax, array, with_unit("probability density", "" if unit in ("", "1") else f"per {unit}"))
