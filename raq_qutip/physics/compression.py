"""Where the linear model ends: the signal field at which a band's gain is 1 dB off its small-signal value."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Floats
from raq_qutip.physics.cell import VapourCell

Gains = Callable[[Floats], Floats]  # a gain kernel: from ln LO (point, M) to gains and their slopes

_PHASES = 16  # on half a turn, since the beat is even in its phase
_FEW_PHASES = 4  # leave the seventh harmonic in the fundamental, which does not show at 1 dB
_GROWTH = 1.4
_FIRST_RATIO, _LEAST_RATIO, _LARGEST_RATIO = 1 / 32, 1e-9, 1e3
_SILENT_RATIO = 1e-3  # a band whose users are all but off may sit on a null of its gain


def _departure(cell: VapourCell, lo: Floats, band: int, ratio: Floats, phases: int) -> Floats:
    """By how many dB (point,) a slow beat's fundamental is off the linear model, at LO fields (point, M)."""
    angles = np.pi * (np.arange(phases) + 0.5) / phases
    at_rest, gradient, _ = cell.log_transmission(lo)
    fields = np.repeat(lo[:, None], phases, axis=1)
    fields[..., band] *= np.abs(1 + ratio[:, None] * np.exp(1j * angles))
    swing = np.expm1(np.minimum(cell.log_transmission(fields).value - at_rest[:, None], 100))
    return _decibels(2 * np.mean(swing * np.cos(angles), axis=1), ratio * lo[:, band] * gradient[:, band])


def _departure_from_gains(cell: VapourCell, gains: Gains, lo: Floats, band: int, ratio: Floats) -> Floats:
    """The same from a table of gains g, with no solve of the cell.

    Integrated by parts, the fundamental over the linear model's is 2·⟨h(E)·sin²θ⟩/h(E_LO), with h = g/E.
    Beyond the table, h goes on straight in E² below it, where it is even in E, and as a power of E above it.
    """
    angles = np.pi * (np.arange(_PHASES) + 0.5) / _PHASES
    fields = np.repeat(lo[:, None], _PHASES + 1, axis=1)
    fields[:, 1:, band] *= np.abs(1 + ratio[:, None] * np.exp(1j * angles))
    inside = np.clip(fields, cell.lo_min, cell.lo_max)
    row = gains(np.log(inside).reshape(-1, cell.bands)).reshape(*fields.shape[:2], -1, cell.bands + 1)[
        :, :, band
    ]
    beyond = np.log(fields[..., band] / inside[..., band])
    power = np.divide(row[..., 1 + band], row[..., 0], out=np.ones_like(beyond), where=row[..., 0] != 0) - 1
    factor = np.where(
        beyond < 0, 1 + power * np.expm1(2 * beyond) / 2, np.exp(np.minimum(power * beyond, 10))
    )
    h = row[..., 0] * factor / inside[..., band]
    return _decibels(2 * np.mean(h[:, 1:] * np.sin(angles) ** 2, axis=1), h[:, 0])


def _decibels(beat: Floats, linear: Floats) -> Floats:
    gain = np.divide(beat, linear, out=np.ones_like(beat), where=linear != 0)  # no gain, no compression
    return np.abs(20 * np.log10(np.fmax(gain, 1e-9)))


def compression_field(cell: VapourCell, lo: Floats) -> Floats:
    """The weakest such signal (M,), in V/m, for a beat that is slow beside the atoms. Zero without gain."""
    from scipy.optimize import brentq

    def excess(ratio: float, band: int) -> float:
        return float(_departure(cell, lo[None], band, np.array([ratio]), _PHASES)[0] - 1)

    result = np.zeros(len(lo))
    for band in np.flatnonzero(cell.log_transmission(lo).gradient * lo).tolist():
        ratio = _FIRST_RATIO
        while ratio > _LEAST_RATIO and excess(ratio, band) > -0.5:
            ratio /= 4
        if ratio <= _LEAST_RATIO:
            continue
        while ratio < _LARGEST_RATIO and excess(ratio * _GROWTH, band) < 0:
            ratio *= _GROWTH
        if ratio < _LARGEST_RATIO:
            ratio = brentq(excess, ratio, ratio * _GROWTH, args=(band,), rtol=1e-5)
        result[band] = ratio * lo[band]
    return result


def is_compressed(
    cell: VapourCell, lo: Floats, band: int, ratio: Floats, gains: Gains | None = None
) -> NDArray[np.bool_]:
    """Whether signals of ``ratio`` (point,) times their LO are over 1 dB off, or stronger than the LO."""
    compressed = ratio >= 1
    asked = ~compressed & (ratio > _SILENT_RATIO)
    if gains is None:
        compressed[asked] = _departure(cell, lo[asked], band, ratio[asked], _FEW_PHASES) > 1
    elif asked.any():
        compressed[asked] = _departure_from_gains(cell, gains, lo[asked], band, ratio[asked]) > 1
    return compressed
