"""``raq-qutip receiver`` and ``validate``: one receiver in full, a sweep of it, or its checks."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from raq_qutip.cli import output
from raq_qutip.cli.inputs import edited_scenario, plot_target, scenario_title
from raq_qutip.cli.output import each_point, figure, point_cells, point_headers, swept_units
from raq_qutip.cli.terminal import notice_if_compiling
from raq_qutip.errors import InputError
from raq_qutip.receiver import Receiver
from raq_qutip.receiver.noise import usual_frequency
from raq_qutip.receiver.sensitivity import ON_A_BOUND, bounds_reached
from raq_qutip.scenario.cell_model import describe
from raq_qutip.study import parse_sweeps, sweep_receiver
from raq_qutip.study.checks import validate as all_checks
from raq_qutip.units import format_si, from_si

Facts = Mapping[str, Any]
# key: (label, unit shown, factor from SI)
_BAND_ROWS = {
    "lo_field": ("LO field", "mV/m", 1e3),
    "transconductance": ("transconductance", "mS", 1e3),
    "noise_temperature": ("noise temperature", "K", 1),
    "sensitivity": ("sensitivity", "nV/m/√Hz", 1e9),
    "blackbody_limit": ("  blackbody limit", "nV/m/√Hz", 1e9),
    "projection_limit": ("  projection-noise limit", "nV/m/√Hz", 1e9),
    "bandwidth": ("3 dB bandwidth", "kHz", 1e-3),
    "rise_time": ("rise time, 10 to 90 %", "µs", 1e6),
    "compression_field": ("1 dB compression field", "mV/m", 1e3),
    "best_lo": ("most sensitive LO point", "mV/m", 1e3),
    "sensitivity_at_best_lo": ("  sensitivity there", "nV/m/√Hz", 1e9),
}


class _Numbers:
    """Takes the magnitudes of quantities, and keeps the unit of each name."""

    def __init__(self) -> None:
        self.units: dict[str, str] = {}

    def __call__(self, unit: str, **quantities: Any) -> dict[str, Any]:
        self.units |= dict.fromkeys(quantities, unit)
        return {name: quantity.m_as(unit) for name, quantity in quantities.items()}


def receiver_facts(receiver: Receiver) -> dict[str, Any]:
    numbers, diagram, point = _Numbers(), receiver.level_diagram(), receiver.response()
    lasers, reached = receiver.scenario.si.lasers, diagram.levels[1:]  # each field leads to one level
    fields = [
        {
            "name": field.name,
            "lower": diagram.levels[field.lower].name,
            "upper": diagram.levels[field.upper].name,
            "level": level.name,
            "direction": lasers[field.name].direction if field.name in lasers else None,
            **numbers("Hz", frequency=field.frequency, rabi=field.rabi, detuning=field.detuning),
            **numbers("Hz", decay=level.decay),
            **numbers("m", wavelength=field.wavelength),
            **numbers("e*a0", dipole=field.dipole),
        }
        for field, level in zip(diagram.couplings, reached, strict=True)
    ]
    facts = {
        "species": receiver.scenario.si.species,
        "cell_model": describe(receiver.scenario.si.cell),
        "fields": fields,
        "bands_without_a_line": [
            f"band {index} at {format_si(band.frequency, 'frequency')}"
            for index, band in enumerate(receiver.scenario.si.bands)
            if band.level is None
        ],
        "coherence": [point.coherence.real, point.coherence.imag],
        "transmission": point.transmission,
        **numbers("A", photocurrent=point.photocurrent),
        **numbers("Hz", rydberg_loss=receiver.rydberg_loss),
        **numbers("m**-3", rydberg_density=receiver.rydberg_density),
    }
    if not receiver.scenario.si.bands:
        return facts | {"units": numbers.units}
    frequency = from_si(usual_frequency(receiver.scenario.si), "frequency")
    facts |= numbers("Hz", noise_frequency=frequency)
    sensitivity, budget = (
        receiver.sensitivity(frequency=frequency),
        receiver.noise_budget(frequency=frequency),
    )
    with warnings.catch_warnings():  # the report says so itself
        warnings.filterwarnings("ignore", ON_A_BOUND)
        best_lo = receiver.best_lo(frequency=frequency)
    facts["best_lo_on_bounds"] = bounds_reached(receiver.scenario.si, best_lo.m_as("V/m"))
    bands = {
        **numbers("V/m", lo_field=point.lo, compression_field=receiver.compression_field(), best_lo=best_lo),
        **numbers("S", transconductance=point.transconductance),
        **numbers("S*m/V", jacobian=point.jacobian),
        **numbers("K", noise_temperature=budget.temperature.sum(axis=0)),
        **numbers("Hz", bandwidth=receiver.bandwidth()),
        **numbers("s", rise_time=receiver.rise_time()),
        **numbers(
            "V/m/Hz**0.5",
            sensitivity=sensitivity.field,
            blackbody_limit=sensitivity.blackbody_limit,
            projection_limit=sensitivity.projection_limit,
            sensitivity_at_best_lo=receiver.sensitivity(best_lo, frequency).field,
        ),
    }
    noise = [
        {
            "source": source,
            "share": budget.share[row],
            **numbers("A/Hz**0.5", current_density=budget.current_density[row]),
            **numbers("K", noise_temperature=budget.temperature[row]),
        }
        for row, source in enumerate(budget.sources)
    ]
    return facts | {"bands": bands, "noise": noise, "units": numbers.units}


def sweep_facts(results: xr.Dataset) -> dict[str, Any]:
    arrays = {str(name): array.values for name, array in results.data_vars.items()}
    return {
        "cell_model": results.attrs["cell_model"],
        "sweep": swept_units(results),
        "units": {name: results[name].attrs["units"] for name in arrays},
        "results": [
            {"point": point, **{name: array[index] for name, array in arrays.items()}}
            for index, point in each_point(results)
        ],
    }


def _field_row(field: Facts) -> list[str]:
    start = field["upper" if field["level"] == field["lower"] else "lower"]
    key, kind = ("wavelength", "length") if field["direction"] else ("frequency", "frequency")
    rates = (format_si(field[key], "frequency", 3) for key in ("rabi", "detuning", "decay"))
    return [
        field["name"],
        f"{start} → {field['level']}",
        format_si(field[key], kind),
        figure(field["dipole"]),
        *rates,
    ]


def _section(text: str) -> None:
    output.line()
    output.line(text)
    output.line()


def print_receiver(facts: Facts) -> None:
    output.line(
        f"{facts['scenario']}: {facts['species']}, {facts['cell_model']}. "
        "Each decay rate is that of the level after the arrow."
    )
    output.line()
    headers = ["field", "levels", "at", "dipole\ne·a0", "Rabi\nΩ/2π", "detuning\nΔ/2π", "decay\nΓ/2π"]
    output.table(headers, [_field_row(field) for field in facts["fields"]], left=2)
    beams = [f"{one['name']} {one['direction']} the probe" for one in facts["fields"][1:] if one["direction"]]
    output.line()
    output.line(f"Directions: {', '.join(beams)}.")
    if facts["bands_without_a_line"]:
        output.line(
            f"With no line, through the level shifts alone: {', '.join(facts['bands_without_a_line'])}."
        )
    if facts["rydberg_loss"]:
        output.line(
            f"Rydberg loss Γ/2π: {format_si(facts['rydberg_loss'], 'frequency', 3)}. Rydberg and lost atoms: "
            f"{1e-6 * facts['rydberg_density']:.2g} cm⁻³, on the EIT peak with the LOs off."
        )
    probe = (
        f"Im ρ21 {facts['coherence'][1]:.5g}, transmission {facts['transmission']:.5g}, "
        f"photocurrent {figure(1e6 * facts['photocurrent'])} µA"
    )
    if "bands" not in facts:
        output.line()
        output.line(f"With no RF band: {probe}")
        return
    _section(f"At the LO: {probe}")
    bands = [f"band {index}" for index in range(len(facts["bands"]["lo_field"]))]
    rows = [
        [label, unit, *(figure(factor * value) for value in facts["bands"][key])]
        for key, (label, unit, factor) in _BAND_ROWS.items()
    ]
    output.table(["", "", *bands], rows, left=2)
    if facts["noise_frequency"]:
        output.line()
        output.line("Noise temperatures and sensitivities are those in the middle of the IF band.")
    if bounds := facts["best_lo_on_bounds"]:
        output.line()
        output.line(f"{ON_A_BOUND} {' and '.join(bounds)}, so it is only the best within the bounds.")
    at_if = f"at an IF of {format_si(facts['noise_frequency'], 'frequency')}"
    _section(f"One cell's noise {at_if}, as a current at the amplifier and as each band's temperature")
    noise = facts["noise"]
    total = {
        "source": "total",
        "share": sum(source["share"] for source in noise),
        "current_density": math.sqrt(
            sum(one["current_density"] * abs(one["current_density"]) for one in noise)
        ),
        "noise_temperature": facts["bands"]["noise_temperature"],
    }
    rows = [
        [source["source"], f"{100 * source['share']:.2f}", figure(1e12 * source["current_density"])]
        + [figure(kelvin) for kelvin in source["noise_temperature"]]
        for source in (*noise, total)
    ]
    output.table(["source", "share\n%", "current\npA/√Hz", *(f"{band}\nK" for band in bands)], rows)


def print_sweep(facts: Facts) -> None:
    records = facts["results"]
    bands = range(len(records[0]["lo_field"]))
    headers = [*point_headers(facts["sweep"]), "transmission", "photocurrent\nµA"]
    headers += [f"g, band {band}\nmS" for band in bands] + [f"noise, band {band}\nK" for band in bands]
    headers += [f"sensitivity,\nband {band}\nnV/m/√Hz" for band in bands]
    headers += [f"bandwidth,\nband {band}\nkHz" for band in bands]
    rows = [
        [*point_cells(record["point"]), figure(record["transmission"]), figure(1e6 * record["photocurrent"])]
        + [figure(value) for value in (*(1e3 * record["transconductance"]), *record["noise_temperature"])]
        + [figure(value) for value in (*(1e9 * record["sensitivity"]), *(1e-3 * record["bandwidth"]))]
        for record in records
    ]
    output.line(f"{facts['scenario']}: the operating point. Atoms: {facts['cell_model']}.")
    output.line(
        "Transconductance g and noise temperature are at 0 Hz, the sensitivity in the middle of the IF band."
    )
    output.line()
    output.table(headers, rows, left=len(facts["sweep"]))


def _draw(subject: Receiver | xr.Dataset, picture: Path) -> None:
    from raq_qutip import plots
    from raq_qutip.plots.canvas import PAGE_WIDTH, PANEL_HEIGHT, new_figure, print_style

    if isinstance(subject, xr.Dataset):
        plots.save(plots.plot_sweep(subject), picture)
        return
    rows = 3 if subject.scenario.si.bands else 1
    figure = new_figure(PAGE_WIDTH, PANEL_HEIGHT * rows)
    grid = figure.add_gridspec(rows, 2)
    panels: list[Callable[..., object]] = [plots.plot_levels, plots.plot_spectrum]
    panels += [plots.plot_noise_budget, plots.plot_if_response]
    places = [grid[0], grid[1], *(grid[row, :] for row in range(1, rows))]
    for place, plot in zip(places, panels, strict=False):
        with print_style():
            plot(subject, figure.add_subfigure(place).add_subplot())
    plots.save(figure, picture)


def receiver(args: Namespace) -> None:
    if args.out is not None and not args.sweep:
        raise InputError("--out writes a sweep; give --sweep too, or use --json for one receiver.")
    scenario, picture = edited_scenario(args), plot_target(args.plot)
    subject: Receiver | xr.Dataset
    if args.sweep:
        subject = sweep_receiver(scenario, parse_sweeps(args.sweep), out=args.out, force=args.force)
        facts, show = sweep_facts(subject), print_sweep
    else:
        with notice_if_compiling():
            subject = Receiver(scenario)
            facts, show = receiver_facts(subject), print_receiver
    facts = {"scenario": scenario_title(args), **facts}
    try:
        output.report(facts, show, args)
    finally:  # a closed pipe must not cost the picture
        if picture:
            _draw(subject, picture)


def validate(args: Namespace) -> int:
    scenario = edited_scenario(args)
    with notice_if_compiling():
        checks = all_checks(scenario)
    failed = sum(not check.passed for check in checks)
    if args.json:
        records = [check._asdict() for check in checks]
        output.as_json(
            {"scenario": scenario_title(args), "passed": not failed, "checks": records}, args.warnings
        )
        return int(failed > 0)
    output.line(f"{scenario_title(args)}, {describe(scenario.si.cell)}: the fast solver against QuTiP")
    output.line()
    rows = [
        ["ok" if check.passed else "FAILED", check.name, f"{check.error:.1e}", f"{check.tolerance:.0e}"]
        for check in checks
    ]
    output.table(["", "check", "error", "limit"], rows, left=2)
    output.line()
    verdict = f"{failed} of {len(checks)} checks FAILED." if failed else f"All {len(checks)} checks passed."
    output.line(f"{verdict} Errors are absolute for steady states, and otherwise relative.")
    return int(failed > 0)
