"""A receiver for people: as a line of text, and as a notebook's table. Nothing is solved for it."""

from raq_qutip.receiver.results import html_table
from raq_qutip.scenario.resolved import Resolved
from raq_qutip.units import format_si


def as_text(si: Resolved) -> str:
    bands = ", ".join(f"{band.level} at {format_si(band.frequency, 'frequency')}" for band in si.bands)
    return f"<Receiver {si.species}: {si.control.level} → {bands}; {_cells(si)}>"


def as_html(si: Resolved) -> str:
    lines = [("cells", _cells(si))]
    for name, lower, beam in (("probe", si.ground_level, si.probe), ("control", si.probe.level, si.control)):
        light = f"{format_si(beam.wavelength, 'length')}, Ω = {format_si(beam.rabi, 'angular')}"
        lines.append((name, f"{lower} → {beam.level} at {light}"))
    for index, band in enumerate(si.bands):
        field = f"{format_si(band.frequency, 'frequency')}, LO {format_si(band.lo, 'field')}"
        lines.append((f"band {index}", f"{si.control.level} → {band.level} at {field}"))
    return html_table(f"Receiver, {si.species}", lines)


def _cells(si: Resolved) -> str:
    effects = {
        "Doppler": si.cell.doppler,
        "depletion": si.cell.depletion,
        "transit": si.cell.transit_rate,
        "dephasing": si.cell.dephasing,
        "laser linewidths": si.probe.linewidth or si.control.linewidth,
        "IF roll-off": si.readout.if_rolloff,
    }
    on = ", ".join(name for name, value in effects.items() if value)
    cells = f"{si.array.elements} × {format_si(si.cell.length, 'length')}"
    return f"{cells}, with {on}" if on else f"{cells}, cold and thin"
