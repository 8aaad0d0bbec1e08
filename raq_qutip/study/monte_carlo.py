"""The three kinds of Monte Carlo study: one scenario, a grid of edits, and labelled scenarios."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

import xarray as xr

from raq_qutip.errors import InputError, choices_hint
from raq_qutip.scenario import load_scenario
from raq_qutip.schemes import Scheme, Settings
from raq_qutip.study.execution.plan import Plan
from raq_qutip.study.execution.runner import run
from raq_qutip.study.execution.workers import workers_for
from raq_qutip.study.grid import Grid, labelled_grid, naming, single_point, swept_grid
from raq_qutip.study.model_warnings import each_once

_SETTINGS = ("method", "tolerance", "max_iterations", "keep_solutions", "capacity", "seed")


class Keywords(TypedDict, total=False):
    """The keywords of `simulate`, which `sweep` and `compare` share."""

    seed: int
    schemes: str | Scheme | Sequence[str | Scheme] | None
    method: str
    channels: Any
    keep_solutions: bool
    capacity: bool
    tolerance: float | None
    max_iterations: int | None
    workers: Any
    out: str | os.PathLike[str] | None
    force: bool
    progress: bool


def _study(grid: Grid, trials: int | None, keywords: Mapping[str, Any]) -> xr.Dataset:
    known = ["trials", *Keywords.__annotations__]
    for name in keywords.keys() - known:
        raise InputError(f"{name!r} is no keyword of a study. {choices_hint(name, known)}")
    for point, scenario in enumerate(grid.scenarios):
        if not scenario.si.bands:
            with naming(grid.label(point)):
                scenario.si.require_bands("a study of rates")
    settings = Settings(**{name: keywords[name] for name in _SETTINGS if name in keywords})
    workers = workers_for(keywords.get("workers"))
    with each_once(len(grid.scenarios), grid.label) as warnings:
        plan = Plan(grid, keywords.get("schemes"), settings, trials, keywords.get("channels"), warnings)
    return run(
        plan, workers, keywords.get("out"), keywords.get("force", False), keywords.get("progress", True)
    )


def simulate(
    scenario: Any,
    trials: int | None = None,
    seed: int = 0,
    schemes: str | Scheme | Sequence[str | Scheme] | None = None,
    method: str = "accelerated",
    channels: Any = None,
    keep_solutions: bool = False,
    capacity: bool = False,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    workers: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Optimise each scheme on the same random channels, and return the results of every trial in SI units.

    - ``trials``: 1,000 by default, or as many as ``channels`` has.
    - ``schemes``: names or `Scheme` objects; by default the six built-in ones.
    - ``method``: ``"accelerated"``, or ``"qwmmse"`` for the paper's Algorithm 1. ``tolerance`` and
      ``max_iterations`` replace the method's own stopping rule.
    - ``channels``: a complex array (trial, band, user, element, antenna) with path loss, or a file of one.
    - ``keep_solutions`` adds channels, precoders, combiners and the course of the iterations; ``capacity``
      adds the bound on each scheme's spectral efficiency.
    - ``workers``: a number of cores (by default all) or a ``dask.distributed.Client``. It changes no number.
    - ``out``: a .nc, .csv or .mat file to write. After an interruption, the same call goes on from the
      finished chunks. A file that holds anything else is replaced only with ``force``.
    - ``progress``: whether to show a bar when standard error is a terminal or a notebook.

    >>> results = simulate("dual-band", trials=8, schemes=["qsdma-opt", "csdma"])
    >>> results.spectral_efficiency.dims, results.spectral_efficiency.units
    (('scheme', 'trial'), 'bit/s/Hz')
    """
    keywords = Keywords(
        seed=seed,
        schemes=schemes,
        method=method,
        channels=channels,
        keep_solutions=keep_solutions,
        capacity=capacity,
        tolerance=tolerance,
        max_iterations=max_iterations,
        workers=workers,
        out=out,
        force=force,
        progress=progress,
    )
    return _study(single_point(load_scenario(scenario)), trials, keywords)


def sweep(
    scenario: Any, values: Mapping[str, Any], trials: int | None = None, **keywords: Unpack[Keywords]
) -> xr.Dataset:
    """`simulate` at every point of a grid of edits, with the same keywords and the same random numbers.

    ``values`` maps each scenario path to a list of values, a quantity array, or text of the form
    ``"start:stop:count"``, ``"start:stop:count:log"`` or ``"a;b"``. Each path adds a dimension, with
    underscores for dots, in the unit of its first value. All points are validated before one is computed.

    >>> study = sweep("dual-band", {"uplink.power": "-10 dBm:30 dBm:3"}, trials=8, schemes="qsdma-opt")
    >>> study.uplink_power.values.tolist(), study.uplink_power.units
    ([-10.0, 10.0, 30.0], 'dBm')
    """
    grid = swept_grid(load_scenario(scenario), values, keywords.get("progress", True))
    return _study(grid, trials, keywords)


def compare(
    scenarios: Mapping[str, Any], trials: int | None = None, **keywords: Unpack[Keywords]
) -> xr.Dataset:
    """`simulate` for each labelled scenario, along the dimension ``scenario``, with the same keywords.

    >>> short = load_scenario("dual-band").replace({"cell.length": "1 cm"})
    >>> study = compare({"2 cm": "dual-band", "1 cm": short}, trials=8, schemes="qsdma-opt")
    >>> study.spectral_efficiency.dims
    ('scenario', 'scheme', 'trial')
    """
    return _study(labelled_grid(scenarios), trials, keywords)
