"""How many trials of a study drive the atoms beyond the linear model."""

import os

import numpy as np
import xarray as xr

from raq_qutip.channels.drawing import MAX_TRIALS
from raq_qutip.errors import InputError, whole_number
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.compression import is_compressed
from raq_qutip.scenario import Scenario
from raq_qutip.study.job import single_threaded_blas
from raq_qutip.study.model_warnings import diverted, recording
from raq_qutip.study.reproduce import recorded, scenario_of
from raq_qutip.study.summary import swept_paths

_COLD_TRIALS, _WARM_TRIALS = 2000, 50  # each takes nine exact solves of the cell, for two bands


def _lo_while_heard(one: xr.Dataset, band: int) -> np.ndarray:
    """All the LO fields (trial, band) during the time slot of ``band``."""
    if "slot_lo_field" not in one or one.slot_lo_field.isnull().all():
        return one.lo_field.values
    by_slot = one.slot_lo_field.values
    slot = np.argmax(by_slot[..., band] == one.lo_field.values[:, band, None], axis=1)
    return by_slot[np.arange(len(by_slot)), slot]


def _shares(point: xr.Dataset, scenario: Scenario, trials: int) -> list[float]:
    bands = len(scenario.si.bands)
    if not set(range(bands)) <= set(point.band.values.tolist()):
        raise InputError(
            f"results has the bands {point.band.values.tolist()}, but each band's gain depends on all "
            f"{bands} LO fields; give results with every band."
        )
    point = point.sortby([dim for dim in ("band", "slot") if dim in point.dims])
    point = point.isel(trial=slice(trials), band=slice(bands)).transpose("scheme", "trial", ..., "band")
    if point.signal_to_lo.isnull().all():
        return [0.0] * point.sizes["scheme"]
    cell, shares = VapourCell(scenario.si), []
    for row in range(point.sizes["scheme"]):
        one, outside = point.isel(scheme=row), np.zeros(point.sizes["trial"], bool)
        for band in range(bands):
            ratio = np.where(outside, 0.0, one.signal_to_lo.values[:, band])
            outside |= is_compressed(cell, _lo_while_heard(one, band), band, ratio)
        shares.append(float(outside.mean()))
    return shares


def outside_linear_range(
    results: xr.Dataset | str | os.PathLike[str], trials: int | None = None
) -> xr.DataArray:
    """For each point and scheme, the share of trials whose rates the linear model overstates.

    A trial counts if in some band a tone as strong as its signals (``signal_to_lo``) is more than 1 dB off
    the linear model at that trial's LO fields, or is stronger than the LO. The first ``trials`` are judged:
    by default 2,000, or 50 with Doppler or depletion. The attribute ``trials`` has the number.
    A band that several time slots serve is judged by its strongest signal, at the LO fields of the first.

    >>> import raq_qutip as raq
    >>> study = raq.sweep("dual-band", {"uplink.power": "-10 dBm;50 dBm"}, trials=20, schemes="qsdma-noopt")
    >>> outside_linear_range(study).values.tolist()
    [[0.0], [1.0]]
    """
    results = recorded(results)
    if "signal_to_lo" not in results or not {"scheme", "trial", "band"} <= set(results.dims):
        raise InputError("results needs signal_to_lo along scheme, trial and band; give a study's Dataset.")
    dims = list(swept_paths(results))
    shape = [results.sizes[dim] for dim in dims]
    points = [results.isel(dict(zip(dims, index, strict=True))) for index in np.ndindex(*shape)]
    with diverted, recording():  # the study has given the warnings of its edits
        scenarios = [scenario_of(point) for point in points]
    if trials is None:
        slow = any(one.si.cell.doppler or one.si.cell.depletion for one in scenarios)
        trials = _WARM_TRIALS if slow else _COLD_TRIALS
    trials = min(whole_number(trials, "trials", 1, MAX_TRIALS), results.sizes["trial"])
    with single_threaded_blas:
        shares = [_shares(*pair, trials) for pair in zip(points, scenarios, strict=True)]
    return xr.DataArray(
        np.reshape(shares, (*shape, -1)),
        {dim: results[dim] for dim in (*dims, "scheme")},
        (*dims, "scheme"),
        "outside_linear_range",
        {"units": "1", "long_name": "share of trials outside the linear range", "trials": trials},
    )
