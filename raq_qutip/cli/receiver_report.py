"""The tables that ``receiver`` prints."""

import math
from collections.abc import Mapping
from typing import Any

from raq_qutip.cli import output
from raq_qutip.cli.output import figure
from raq_qutip.cli.points import point_cells, point_headers
from raq_qutip.units import format_si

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


def _field_row(field: Facts) -> list[str]:
    optical = not field["name"].startswith("band")
    colour = (
        format_si(field["wavelength"], "length") if optical else format_si(field["frequency"], "frequency")
    )
    rates = (format_si(field[key], "frequency", 3) for key in ("rabi", "detuning", "decay"))
    return [field["name"], f"{field['lower']}–{field['upper']}", colour, figure(field["dipole"]), *rates]


def _section(text: str) -> None:
    output.line()
    output.line(text)
    output.line()


def print_receiver(facts: Facts) -> None:
    bands = [f"band {index}" for index in range(len(facts["bands"]["lo_field"]))]
    output.line(f"{facts['scenario']}: {facts['species']}. The decay is that of the level reached.")
    output.line()
    headers = ["field", "levels", "at", "dipole\ne·a0", "Rabi\nΩ/2π", "detuning\nΔ/2π", "decay\nΓ/2π"]
    output.table(headers, [_field_row(field) for field in facts["fields"]], left=2)
    _section(
        f"At the LO: Im ρ21 {facts['coherence'][1]:.5g}, transmission {facts['transmission']:.5g}, "
        f"photocurrent {figure(1e6 * facts['photocurrent'])} µA"
    )
    rows = [
        [label, unit, *(figure(factor * value) for value in facts["bands"][key])]
        for key, (label, unit, factor) in _BAND_ROWS.items()
    ]
    output.table(["", "", *bands], rows, left=2)
    _section("One cell's noise, as a current at the amplifier and as each band's temperature")
    noise = facts["noise"]
    total = {
        "source": "total",
        "share": sum(source["share"] for source in noise),
        "current_density": math.hypot(*(source["current_density"] for source in noise)),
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
    rows = [
        [*point_cells(record["point"]), figure(record["transmission"]), figure(1e6 * record["photocurrent"])]
        + [figure(value) for value in (*(1e3 * record["transconductance"]), *record["noise_temperature"])]
        for record in records
    ]
    output.line(f"{facts['scenario']}: the operating point, with transconductance g and noise temperature")
    output.line()
    output.table(headers, rows, left=len(facts["sweep"]))
