"""The weakest field that a cell can sense: its noise by source, its limits, and the best LO fields."""

import math

import numpy as np
from scipy.constants import Boltzmann, hbar

from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.cell import OperatingPoint, VapourCell
from raq_qutip.receiver.deafness import bounded_ratio
from raq_qutip.receiver.ladder import RYDBERG

_POLISHED_STARTS = 4


def noise_variances(cell: VapourCell, point: OperatingPoint) -> dict[str, Floats]:
    """What each source adds to the noise variance of one cell's samples (...)."""
    readout = cell.readout
    thermal = (point.transconductance * readout.conversion) ** 2 * readout.blackbody_power
    bands = range(cell.ladder.bands)
    variances: dict[str, Floats] = {f"blackbody, band {band}": thermal[..., band] for band in bands}
    for name, (factor, power) in readout.sources.items():
        variances[name] = readout.variance_per_density * factor * point.photocurrent**power
    return variances


def noise_temperature(cell: VapourCell, point: OperatingPoint, variance: Floats) -> Floats:
    """A noise variance (...) referred to each band's input, in K: (..., M)."""
    gain = point.transconductance * cell.readout.conversion
    variance = np.asarray(variance)[..., None]
    return bounded_ratio(variance, gain**2 * (Boltzmann * cell.si.readout.bandwidth))


def equivalent_field(cell: VapourCell, temperature: Floats) -> Floats:
    """The peak field (..., M), in V/m/√Hz, that carries the power k·T per hertz."""
    return cell.readout.field_per_root_watt * np.sqrt(Boltzmann * temperature)


def blackbody_limit(cell: VapourCell) -> Floats:
    return cell.readout.field_per_root_watt * np.sqrt(
        cell.readout.blackbody_power / cell.si.readout.bandwidth
    )


def rydberg_atoms(cell: VapourCell, lo: Floats) -> Floats:
    """How many atoms (...) are in Rydberg levels, in the probe's volume π·w²·L/2, judged at the entrance."""
    si = cell.si
    assert si.probe.waist is not None  # a scenario derives it where it is not written
    states = cell.vapour.state(cell.ladder.settings(lo.reshape(-1, cell.ladder.bands)))
    share = np.trace(states[:, RYDBERG:, RYDBERG:], axis1=1, axis2=2).real.reshape(lo.shape[:-1])
    return np.maximum(share, 0) * si.cell.density * math.pi * si.probe.waist**2 / 2 * si.cell.length


def projection_limit(cell: VapourCell, atoms: Floats) -> Floats:
    """ħ/(μ·√(N·T2)) (..., M), with T2 the lifetime of each RF transition's coherence."""
    si = cell.si
    decoherence = np.array([(si.control.decay + band.decay) / 2 + si.cell.transit_rate for band in si.bands])
    dipole = np.array([band.dipole for band in si.bands])
    return bounded_ratio(hbar / dipole * np.sqrt(decoherence), np.sqrt(atoms)[..., None])


def best_lo(cell: VapourCell, weights: Floats) -> Floats:
    """The LO fields within their bounds that minimise Σ weights·ln(noise temperature).

    There are several hills, so a scan picks the starts of a local search.
    """
    from scipy.optimize import minimize

    low, high = np.log(cell.lo_min), np.log(cell.lo_max)
    slow = cell.si.cell.doppler or cell.si.cell.depletion
    shares = _scan(len(low), along_lines=24 if slow else 200, scattered=64 if slow else 2000)
    candidates = np.vstack(
        [np.clip(np.log(np.maximum(cell.lo, cell.lo_min)), low, high), low + shares * (high - low)]
    )
    starts: list[Floats] = []
    for candidate in candidates[np.argsort(_log_noise(cell, weights, candidates)[0])]:
        if len(starts) < _POLISHED_STARTS and all(np.abs(candidate - start).max() > 0.7 for start in starts):
            starts.append(candidate)
    bounds = list(zip(low, high, strict=True))
    ends = [
        minimize(lambda x: _log_noise(cell, weights, x), start, jac=True, method="L-BFGS-B", bounds=bounds)
        for start in starts
    ]
    return np.clip(np.exp(min(ends, key=lambda end: end.fun).x), cell.lo_min, cell.lo_max)


def _log_noise(cell: VapourCell, weights: Floats, log_lo: Floats) -> tuple[Floats, Floats]:
    """The objective, but for a constant, and its gradient. Logarithms keep a slope where the cell is dark."""
    lo, readout = np.exp(log_lo), cell.readout
    point = cell.at(lo)
    value, gradient, hessian = point.log_transmission
    noise = np.maximum(readout.total_noise(point.photocurrent, point.transconductance), np.finfo(float).tiny)
    thermal = 2 * point.transconductance * readout.conversion**2 * readout.blackbody_power
    electronic = readout.electronic_noise_slope(point.photocurrent) * point.photocurrent
    noise_slope = electronic[..., None] * gradient + np.einsum("...m,...mn->...n", thermal, point.jacobian)
    slope = np.where(gradient == 0, 1e-150, gradient)
    objective = np.log(noise) - 2 * value - 2 * np.log(np.abs(slope)) @ weights
    by_field = noise_slope / noise[..., None] - 2 * gradient
    by_field -= 2 * np.einsum("...m,...mn->...n", weights / slope, hessian)
    return objective, by_field * lo


def _scan(bands: int, along_lines: int, scattered: int) -> Floats:
    """Points of the unit cube: its diagonal, its edges from the origin, and a fixed scatter."""
    directions = np.unique(np.vstack([np.ones(bands), np.eye(bands)]), axis=0)
    lines = np.linspace(0, 1, along_lines)[:, None, None] * directions
    return np.vstack([lines.reshape(-1, bands), np.random.default_rng(0).random((scattered, bands))])
