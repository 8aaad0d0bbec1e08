"""Where the linear model ends: the signal field at which a band's gain is 1 dB off its small-signal value."""

import numpy as np

from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.cell import VapourCell

_PHASES = np.pi * (np.arange(16) + 0.5) / 16  # the beat is even in its phase, so half a turn will do
_GROWTH = 1.4
_FIRST_RATIO, _LEAST_RATIO, _LARGEST_RATIO = 1 / 32, 1e-9, 1e3


def compression_field(cell: VapourCell, lo: Floats) -> Floats:
    """The weakest such signal (M,), in V/m, for a beat that is slow beside the atoms. Zero without gain."""
    from scipy.optimize import brentq

    at_rest, gradient, _ = cell.at(lo).log_transmission

    def excess(ratio: float, band: int) -> float:
        """By how many dB the beat's fundamental is further than 1 dB from linear."""
        fields = np.tile(lo, (len(_PHASES), 1))
        fields[:, band] *= np.abs(1 + ratio * np.exp(1j * _PHASES))
        swing = np.expm1(np.minimum(cell.at(fields).log_transmission.value - at_rest, 100))
        gain = 2 * np.mean(swing * np.cos(_PHASES)) / (ratio * lo[band] * gradient[band])
        return float(abs(20 * np.log10(max(gain, 1e-9))) - 1)

    result = np.zeros(len(lo))
    for band in np.flatnonzero(gradient * lo).tolist():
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
