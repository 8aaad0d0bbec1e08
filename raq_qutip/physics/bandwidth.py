"""How fast the atoms follow a weak signal: the 3 dB bandwidth and the rise time, at one LO point."""

import math

import numpy as np
from scipy.special import sici

from raq_qutip._numerics.aliases import Floats
from raq_qutip.physics.cell import VapourCell

_STEP_TOLERANCE = 1e-4  # what one interval of frequency may add to the error of the unit step response
_SUBLEVEL_STEP_TOLERANCE = 1e-3  # each frequency can take a second there
_MOST_FREQUENCIES = 4000


def bandwidth(cell: VapourCell, lo: Floats, sign: int) -> Floats:
    """The lowest frequency (M,), on the side ``sign`` of the LO, at which |g| has fallen to |g(0)|/√2."""
    from scipy.optimize import brentq

    half_power = np.abs(cell.log_transmission(lo).gradient) / math.sqrt(2)

    def margin(frequency: Floats) -> Floats:
        return np.abs(cell.sideband_response(lo, sign * frequency)) - half_power

    def margin_of_band(frequency: float, band: int) -> float:
        return float(margin(np.array([frequency]))[0, band])

    # Doppler washes out the narrow notches that a cold cell can have, and makes each frequency costly.
    scan = np.append(0, _frequency_scan(cell, lo, per_decade=6 if cell.si.cell.doppler else 400))
    margins = np.empty((0, len(lo)))
    for part in np.array_split(scan, 8):
        margins = np.vstack([margins, margin(part)])
        if ((margins < 0).any(axis=0) | (half_power == 0)).all():
            break

    result = np.where(half_power > 0, scan[-1], 0.0)
    for band in np.flatnonzero((margins < 0).any(axis=0) & (half_power > 0)):
        first = max(1, int(np.argmax(margins[:, band] < 0)))
        result[band] = brentq(margin_of_band, scan[first - 1], scan[first], args=(band,), rtol=1e-6)
    return result


def rise_time(cell: VapourCell, lo: Floats) -> Floats:
    """The time (M,) from 10 % to 90 % of the photocurrent's change after a small step in each field."""
    final = cell.log_transmission(lo).gradient
    with_gain = np.flatnonzero(final)
    result = np.zeros(len(lo))
    if not with_gain.size:
        return result
    frequency, response = _in_phase_response(cell, lo, with_gain, final[with_gain])
    omega = 2 * math.pi * frequency
    times = np.geomspace(0.01 / omega[-1], 10 / omega[1], 600)
    steps = _step_response(omega, response, times)
    for column, band in enumerate(with_gain):
        crossings = []
        for level in (0.1, 0.9):
            first = max(1, int(np.argmax(steps[:, column] >= level)))
            near = slice(first - 1, first + 1)
            crossings.append(np.interp(level, steps[near, column], times[near]))
        result[band] = crossings[1] - crossings[0]
    return result


def _in_phase_response(
    cell: VapourCell, lo: Floats, bands: np.ndarray, final: Floats
) -> tuple[Floats, Floats]:
    """Re of the response to amplitude modulation, over its value at 0, where straight lines can join it."""

    def at(frequency: Floats) -> Floats:
        upper, lower = np.split(cell.sideband_response(lo, np.concatenate([frequency, -frequency])).real, 2)
        return (upper + lower)[:, bands] / (2 * final)

    frequency = _frequency_scan(cell, lo, per_decade=2 if cell.si.cell.doppler else 200)
    response = at(frequency)
    unchecked = np.arange(len(frequency) - 1)
    tolerance = _SUBLEVEL_STEP_TOLERANCE if cell.atoms else _STEP_TOLERANCE
    while unchecked.size and len(frequency) < _MOST_FREQUENCIES:
        left, right = frequency[unchecked], frequency[unchecked + 1]
        middle = at((left + right) / 2)
        bend = np.abs(middle - (response[unchecked] + response[unchecked + 1]) / 2).max(axis=1)
        rough = bend * np.log(right / left) > 4 * tolerance  # the new point removes three quarters
        frequency = np.insert(frequency, unchecked + 1, (left + right) / 2)
        response = np.insert(response, unchecked + 1, middle, axis=0)
        halved = (unchecked + np.arange(len(unchecked)))[rough]
        unchecked = np.sort(np.concatenate([halved, halved + 1]))
    return np.append(0, frequency), np.vstack([np.ones(len(bands)), response])


def _step_response(omega: Floats, response: Floats, times: Floats) -> Floats:
    """(2/π)·∫ response(ω)·sin(ωt)/ω dω, exactly, for a response that is straight between its points."""
    slope = np.diff(response, axis=0) / np.diff(omega)[:, None]
    intercept = response[:-1] - slope * omega[:-1, None]
    phase = np.outer(times, omega)
    return (
        2 / math.pi * (np.diff(sici(phase)[0]) @ intercept - np.diff(np.cos(phase)) / times[:, None] @ slope)
    )


def _frequency_scan(cell: VapourCell, lo: Floats, per_decade: int) -> Floats:
    """Frequencies in Hz, from well below the ladder's slowest rate to well above its fastest."""
    si, fields = cell.si, cell.tree.fields
    rates = np.array([field.decay for field in fields]) + si.cell.transit_rate
    fastest = rates.sum() + sum(abs(field.detuning) for field in fields)
    fastest += sum(beam.rabi for beam in si.lasers.values()) + lo @ cell.tree.rabi_per_field
    low, high = rates[rates > 0].min() / 100 / (2 * math.pi), fastest * 30 / (2 * math.pi)
    return np.geomspace(low, high, math.ceil(per_decade * math.log10(high / low)) + 1)
