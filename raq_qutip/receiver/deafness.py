"""A receiver that hears nothing: name the cause, and keep the figures finite."""

import math

import numpy as np

from raq_qutip.errors import warn
from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.cell import OperatingPoint, VapourCell
from raq_qutip.units import format_si

CEILING = 1e100  # stands for the infinite noise temperature or sensitivity of a band without gain
_OPAQUE = 1e-6
_NO_SLOPE = 1e-14  # of ln T by ln E: rounding


def bounded_ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The ratio of two arrays that are not negative, and at most ``CEILING``."""
    with np.errstate(all="ignore"):
        return np.fmin(numerator / denominator, CEILING)


def warn_if_deaf(cell: VapourCell, lo: Floats, point: OperatingPoint) -> None:
    """Warn if the cell is opaque, or a band has no gain, at every one of the LO points (..., M).

    A map over the LO fields may well have a dark corner, and gets no warning for that.
    """
    si, bands = cell.si, cell.ladder.bands
    if not lo.size:
        return
    brightest = float(np.max(point.log_transmission.value))
    if brightest < math.log(_OPAQUE) and si.control.rabi > 0:
        remedy = "Lower cell.density or cell.length"
        if si.cell.depletion and not si.cell.doppler:
            remedy += ", or set cell.doppler = true: with depletion alone every atom is on resonance"
        fields = ", ".join(format_si(field, "field", 3) for field in lo) if lo.ndim == 1 else "asked for"
        warn(
            f"The cell is opaque at the LO fields {fields}: its optical depth is {-brightest:.3g}, so next "
            f"to no probe light reaches the photodiode and the gains vanish. {remedy}; a weaker LO field "
            "may help too."
        )
        return
    effect = np.abs(point.log_transmission.gradient * lo).reshape(-1, bands).max(axis=0)
    for band in np.flatnonzero((effect <= _NO_SLOPE) | (si.readout.efficiency == 0)):
        if si.readout.efficiency == 0:
            cause = "readout.efficiency is zero, so the photodiode gives no current"
        elif not lo[..., band].any():
            cause = "its LO field is zero, so a weak signal has nothing to beat with"
        elif si.control.rabi == 0:
            cause = "control.rabi is zero, so no atom reaches the Rydberg levels"
        elif brightest > -_OPAQUE:
            cause = "the cell absorbs next to nothing (see cell.density, cell.length and probe.detuning)"
        else:
            cause = "the transmission does not change with its LO field (see that field and the detunings)"
        warn(f"bands.{band} has a gain of zero: {cause}. Its noise temperature is capped at {CEILING:g} K.")
