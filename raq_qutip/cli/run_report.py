"""The comparison that ``run`` prints."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from raq_qutip.cli import output
from raq_qutip.cli.output import MISSING, figure
from raq_qutip.cli.points import each_point, point_cells, point_headers, swept_units
from raq_qutip.cli.text import counted
from raq_qutip.errors import warn
from raq_qutip.study import summarise

_CONFIDENCE = 0.95
_WITH_STATISTICS = ("spectral_efficiency", "capacity", "sum_rate", "iterations")


def warn_if_nonlinear(outside: xr.DataArray, trials: int) -> None:
    """One warning for a whole study, with each scheme's share at the worst of its points."""
    affected = outside.values.reshape(-1, outside.sizes["scheme"])
    if not affected.any():
        return
    shares = zip(outside.scheme.values, affected.max(axis=0), strict=True)
    listed = ", ".join(f"{100 * share:.3g} % for {name}" for name, share in shares if share)
    judged = "trials" if outside.trials == trials else f"the first {outside.trials:,} trials"
    where = (
        f" at {affected.any(axis=1).sum()} of {len(affected)} points, at worst" if len(affected) > 1 else ""
    )
    warn(
        f"Signals are outside the atoms' linear range{where} in this share of {judged}: {listed}. There the "
        "gain is over 1 dB off, or a signal is stronger than its LO, and the rates leave out the distortion. "
        "Lower uplink.power, or raise the bands' lo_min and lo."
    )


def run_facts(results: xr.Dataset, outside: xr.DataArray) -> dict[str, Any]:
    """One record for each point and scheme. ``outside`` is the share of trials beyond the linear range."""
    names = [name for name in (*_WITH_STATISTICS, "lo_field") if name in results]
    summary = summarise(results[[*names, "converged"]], _CONFIDENCE)
    statistics = summary.statistic.values.tolist()
    arrays = {name: np.moveaxis(summary[name].values, 0, -1) for name in names}
    unconverged = summary.unconverged.values
    records = []
    for index, point in each_point(results):
        for row, scheme in enumerate(results.scheme.values.tolist()):
            at = (*index, row)
            record = {"point": point, "scheme": scheme}
            for name, array in arrays.items():
                record[name] = dict(zip(statistics, array[at].T.tolist(), strict=True))
            record |= {"unconverged": unconverged[at], "outside_linear_range": outside.values[at]}
            records.append(record)
    return {
        **{name: results.attrs[name] for name in ("version", "trials", "seed", "method")},
        "confidence": _CONFIDENCE,
        "linear_range_trials": outside.trials,
        "sweep": swept_units(results),
        "units": {name: results[name].attrs["units"] for name in names},
        "results": records,
    }


def _efficiency(number: float) -> str:
    return f"{number:.2f}" if abs(number) >= 1 else figure(number, 3)


def _half_width(statistics: Mapping[str, float]) -> str:
    half = statistics["ci_high"] - statistics["mean"]
    return MISSING if math.isnan(half) else "±" + (f"{half:.2f}" if half >= 0.02 else figure(half, 2))


def _rate(number: float) -> str:
    return f"{number:.3f}" if number >= 0.1 else figure(number, 3)


def _fields(volts_per_metre: list[float]) -> str:
    return ", ".join(figure(1e3 * field, 3) for field in volts_per_metre if not math.isnan(field)) or MISSING


def print_comparison(facts: Mapping[str, Any]) -> None:
    records, swept = facts["results"], facts["sweep"]
    schemes = list(dict.fromkeys(record["scheme"] for record in records))
    largest = max(record["sum_rate"]["mean"] for record in records)
    scale, prefix = next((one for one in ((1e9, "G"), (1e6, "M"), (1e3, "k")) if largest >= one[0]), (1, ""))
    columns: dict[str, Any] = {
        "SE\nmean": lambda record: _efficiency(record["spectral_efficiency"]["mean"]),
        f"{_CONFIDENCE * 100:g} %\nCI": lambda record: _half_width(record["spectral_efficiency"]),
        "5th\npct.": lambda record: _efficiency(record["spectral_efficiency"]["p5"]),
        "capacity": lambda record: _efficiency(record["capacity"]["mean"]),
        f"sum rate\n{prefix}bit/s": lambda record: _rate(record["sum_rate"]["mean"] / scale),
        "LO fields\nmV/m": lambda record: _fields(record["lo_field"]["mean"]),
        "iter.": lambda record: f"{record['iterations']['mean']:.1f}",
        "not\nconverged": lambda record: record["unconverged"],
    }
    if "capacity" not in facts["units"]:
        del columns["capacity"]
    rows: list[list[object]] = []
    for record in records:
        if rows and len(schemes) > 1 and record["scheme"] == schemes[0]:
            rows.append([])
        labels = [*point_cells(record["point"]), record["scheme"]]
        rows.append([*labels, *(cell(record) for cell in columns.values())])
    trials = counted(facts["trials"], "trial") + (" at each point" if swept else "")
    output.line(f"{facts['scenario']}: {trials}, seed {facts['seed']}, method {facts['method']}")
    output.line()
    output.table([*point_headers(swept), "scheme", *columns], rows, left=len(swept) + 1)
    output.line()
    output.line(
        "SE: spectral efficiency in bit/s/Hz, with the confidence interval of its mean "
        + "and its 5th percentile. "
        + ("Capacity (bit/s/Hz), sum" if "capacity" in columns else "Sum")
        + " rate, LO fields (by band) and iterations are means."
    )
    if unconverged := sum(record["unconverged"] for record in records):
        output.line(
            f"Unconverged: {unconverged:,} of {len(records) * facts['trials']:,} optimisations stopped "
            "at the iteration limit, and count with the rate reached. --max-iterations raises the limit."
        )
