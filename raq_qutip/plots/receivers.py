"""What an experimenter looks at: spectra, the IF response and the noise budget."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.constants import hbar

from raq_qutip.errors import InputError
from raq_qutip.plots.canvas import add_legend, axes_for, label_axes, plain
from raq_qutip.plots.labels import band_text, prefixed
from raq_qutip.plots.selection import as_receiver
from raq_qutip.plots.styles import Style, marker_spacing, series_style
from raq_qutip.receiver import Receiver
from raq_qutip.receiver.arguments import lo_point
from raq_qutip.units import Quantity, format_si, from_si, to_si_array

_SPECTRUM_POINTS = 801
_RESPONSE_POINTS = 161
_LOWEST_SHARE = 1e-6  # of the noise power, that is still spelt out


def _one_lo_point(receiver: Receiver, lo: Any) -> np.ndarray:
    return lo_point(lo, np.array([band.lo for band in receiver.scenario.si.bands]))


def _scan(values: Any, kind: str, name: str, sign: Any = None) -> np.ndarray:
    scan = to_si_array(values, kind, name, sign)
    if scan.ndim != 1 or len(scan) < 2:
        raise InputError(f"{name} has the shape {scan.shape}; give a list of at least two values.")
    return np.sort(scan)


def _lo_text(fields: np.ndarray) -> str:
    return plain("LO " + ", ".join(format_si(field, "field", 3) for field in fields))


def _whole_line(receiver: Receiver, fields: np.ndarray, laser: str) -> np.ndarray:
    """Detunings in rad/s around two-photon resonance, wide enough for the line and its splitting."""
    si = receiver.scenario.si
    splitting = math.hypot(
        *(band.dipole * field / hbar for band, field in zip(si.bands, fields, strict=True))
    )
    width = si.control.rabi + si.cell.transit_rate + si.cell.dephasing + si.control.decay
    width += si.probe.rabi if si.cell.doppler else 0
    reach = splitting + width + max(abs(band.detuning) for band in si.bands)
    other = si.control if laser == "probe" else si.probe
    centre = -other.detuning
    if si.cell.doppler:  # the other laser picks the velocity class
        centre *= other.wavelength / (si.probe if laser == "probe" else si.control).wavelength
    return centre + reach * np.linspace(-1, 1, _SPECTRUM_POINTS)


def plot_spectrum(
    receiver: Any, ax: Axes | None = None, *, laser: str = "probe", detuning: Any = None, lo: Any = None
) -> Axes:
    """Transmission against the "probe" or "control" laser's detuning: the EIT line, and its splitting.

    ``receiver`` is a `Receiver` or a scenario, ``lo`` the fields that split the line (by default the
    scenario's), and ``detuning`` a quantity array (by default a range that holds both peaks).

    >>> plot_spectrum("dual-band", laser="control", lo=["0.3 V/m", "0 V/m"]).get_xlabel()
    'control detuning Δ/2π (MHz)'
    """
    receiver = as_receiver(receiver)
    fields = _one_lo_point(receiver, lo)
    scan = (
        _whole_line(receiver, fields, laser) if detuning is None else _scan(detuning, "angular", "detuning")
    )
    spectrum = receiver.spectrum(from_si(scan, "angular"), laser, from_si([0 * fields, fields], "field"))
    hertz = spectrum.detuning.m_as("Hz")
    factor, unit = prefixed(hertz, "Hz")
    ax = axes_for(ax)
    unsplit, split = spectrum.transmission
    ax.plot(factor * hertz, unsplit, color="0.45", linestyle="dashed", label="no RF field (EIT)")
    if fields.any():
        ax.plot(factor * hertz, split, color=series_style(0)["color"], label=_lo_text(fields))
    ax.margins(x=0)
    label_axes(ax, f"{laser} detuning Δ/2π ({unit})", "probe transmission")
    add_legend(ax)
    return ax


def plot_if_response(receiver: Any, ax: Axes | None = None, *, frequency: Any = None, lo: Any = None) -> Axes:
    """Each band's gain |g(δ)| against a signal's offset from the LO, relative to that at no offset.

    ``frequency`` is a quantity array of positive offsets, by default four decades around the scenario's
    bandwidth. The lower sideband gets a thin curve of its own where it differs from the upper one.

    >>> plot_if_response("dual-band").get_ylabel()
    'gain relative to 0 Hz (dB)'
    """
    receiver = as_receiver(receiver)
    si, fields = receiver.scenario.si, _one_lo_point(receiver, lo)
    hertz = si.readout.bandwidth * np.logspace(-2, 2, _RESPONSE_POINTS)
    if frequency is not None:
        hertz = _scan(frequency, "frequency", "frequency", "positive")
    offsets = Quantity(np.concatenate([[0], hertz, -hertz]), "Hz")
    gain = np.abs(receiver.frequency_response(offsets, from_si(fields, "field")).m_as("S"))
    with np.errstate(divide="ignore", invalid="ignore"):  # a band without gain has no curve
        upper, lower = np.split(20 * np.log10(gain[1:] / gain[0]), 2)
    ax = axes_for(ax)
    for index, band in enumerate(si.bands):
        style: Style = series_style(index) | {"markevery": marker_spacing(index, len(si.bands))}
        if not np.isfinite(upper[:, index]).all():
            ax.plot([], [], label=f"band {index}: no gain", **style)
            continue
        ax.plot(hertz, upper[:, index], label=band_text(index, band.frequency), **style)
        if not np.allclose(upper[:, index], lower[:, index], rtol=0, atol=0.1):
            thin: Style = {"linewidth": 0.7, "markersize": 3}
            ax.plot(hertz, lower[:, index], label=f"band {index}, lower sideband", **(style | thin))
    ax.axhline(-10 * math.log10(2), color="0.4", linewidth=0.8, linestyle="dotted", label="−3 dB")
    if hertz[0] < si.readout.bandwidth:
        ax.axvspan(hertz[0], si.readout.bandwidth, color="0.93", zorder=0, label="readout.bandwidth")
    ax.set(xscale="log", xlim=(hertz[0], hertz[-1]))
    label_axes(ax, "offset from the LO δ/2π (Hz)", "gain relative to 0 Hz (dB)", _lo_text(fields))
    add_legend(ax)
    return ax


def plot_noise_budget(receiver: Any, ax: Axes | None = None, *, lo: Any = None) -> Axes:
    """Each source's noise current at the amplifier's input, and its share of one cell's noise power.

    >>> plot_noise_budget("dual-band").get_xlabel()
    "noise current at the amplifier's input (pA/√Hz)"
    """
    receiver = as_receiver(receiver)
    fields = _one_lo_point(receiver, lo)
    budget = receiver.noise_budget(from_si(fields, "field"))
    currents = budget.current_density.m_as("A/Hz**0.5")
    total = math.hypot(*currents)
    factor, unit = prefixed(total, "A")
    ax, order = axes_for(ax), np.argsort(currents, kind="stable")
    places = np.arange(len(order) + 1)
    colours = [series_style(6)["color"]] * len(order) + [series_style(0)["color"]]
    bars = ax.barh(
        places, factor * np.append(currents[order], total), color=colours, edgecolor="black", lw=0.6
    )
    shares = [f"{100 * share:.3g} %" if share >= _LOWEST_SHARE else "≈ 0" for share in budget.share[order]]
    ax.bar_label(bars, [*shares, ""], padding=3, fontsize="small", usetex=False)
    ax.set_yticks(places, [*(plain(budget.sources[index]) for index in order), "total"], usetex=False)
    ax.set_xlim(0, 1.15 * factor * total or 1)
    title = f"{_lo_text(fields)}\npercentages are shares of the noise power"
    label_axes(ax, f"noise current at the amplifier's input ({unit}/√Hz)", "", title)
    ax.yaxis.grid(False)
    return ax
