"""The weakest field that a cell can sense: its noise by source, its limits, and the best LO fields."""

import math

import numpy as np
from scipy.constants import Boltzmann

from raq_qutip._numerics.aliases import Floats
from raq_qutip.errors import warn
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.readout import OperatingPoint, ReadoutChain
from raq_qutip.units import format_si

CEILING = 1e100  # stands for the infinite noise temperature or sensitivity of a band without gain
_OPAQUE = 1e-6
_NO_SLOPE = 1e-14  # of ln T by ln E: rounding
_POLISHED_STARTS = 4


def bounded_ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The ratio of two arrays that are not negative, and at most ``CEILING``."""
    with np.errstate(all="ignore"):
        return np.fmin(numerator / denominator, CEILING)


def warn_if_no_gain(cell: VapourCell, lo: Floats, point: OperatingPoint) -> None:
    """Warn if the cell is opaque, or a band has no gain, at every one of the LO points (..., M).

    A map over the LO fields may well have a dark corner, and gets no warning for that.
    """
    si, bands = cell.si, cell.bands
    if not lo.size:
        return
    brightest = float(np.max(point.log_transmission.value))
    off = [name for name, beam in si.lasers.items() if beam.rabi == 0]
    if brightest < math.log(_OPAQUE) and not off:
        remedy = "Lower cell.density or cell.length"
        if si.cell.depletion and not si.cell.doppler:
            remedy += ", or set cell.doppler = true: with depletion alone every atom is on resonance"
        fields = ", ".join(format_si(field, "field", 3) for field in lo) if lo.ndim == 1 else "asked for"
        warn(
            f"The cell is opaque at the LO fields {fields}: its optical depth is {-brightest:.3g}, so almost "
            f"no probe light reaches the photodiode and the gains vanish. {remedy}; a weaker LO field "
            "may help too."
        )
        return
    effect = np.abs(point.log_transmission.gradient * lo).reshape(-1, bands).max(axis=0)
    for band in np.flatnonzero((effect <= _NO_SLOPE) | (si.readout.efficiency == 0)):
        if si.readout.efficiency == 0:
            cause = "readout.efficiency is zero, so the photodiode gives no current"
        elif not lo[..., band].any():
            cause = "its LO field is zero, so a weak signal has nothing to beat with"
        elif off:
            cause = f"{off[0]}.rabi is zero, so no atom reaches the Rydberg levels"
        elif brightest > -_OPAQUE:
            cause = "the cell absorbs almost nothing (see cell.density, cell.length and probe.detuning)"
        else:
            cause = "the transmission does not change with its LO field (see that field and the detunings)"
        warn(f"bands.{band} has a gain of zero: {cause}. Its noise temperature is capped at {CEILING:g} K.")


def noise_variances(readout: ReadoutChain, point: OperatingPoint) -> dict[str, Floats]:
    """What each source adds to the noise variance of one cell's samples (...)."""
    thermal = (point.transconductance * readout.conversion) ** 2 * readout.blackbody_power
    variances = {f"blackbody, band {band}": part for band, part in enumerate(np.moveaxis(thermal, -1, 0))}
    for name, (factor, power) in readout.sources.items():
        variances[name] = readout.variance_per_density * factor * point.photocurrent**power
    return variances


def noise_temperature(readout: ReadoutChain, point: OperatingPoint, variance: Floats) -> Floats:
    """variance/((g·C_sig)²·k·BW): a noise variance (...) referred to each band's input, in K (..., M)."""
    gain = point.transconductance * readout.conversion
    return bounded_ratio(np.asarray(variance)[..., None], gain**2 * (Boltzmann * readout.bandwidth))


def equivalent_field(readout: ReadoutChain, temperature: Floats) -> Floats:
    """√(8π·η0·k·T)/λ: the peak field (..., M), in V/m/√Hz, that carries the power k·T per hertz."""
    return readout.field_per_root_watt * np.sqrt(Boltzmann * temperature)


def blackbody_limit(readout: ReadoutChain) -> Floats:
    """The field (M,) that is equivalent to each band's own blackbody noise."""
    return equivalent_field(readout, readout.blackbody_power / (Boltzmann * readout.bandwidth))


def rydberg_atoms(cell: VapourCell, lo: Floats) -> Floats:
    """How many atoms (...) are in Rydberg levels, in the probe's volume π·w²·L/2, judged at the entrance."""
    si = cell.si
    assert si.probe.waist is not None  # a scenario derives it where it is not written
    states = cell.vapour.state(cell.tree.parameters(lo.reshape(-1, cell.bands)))
    share = np.einsum("ij,pji->p", cell.vapour.model.rydberg.full(), states).real.reshape(lo.shape[:-1])
    return np.maximum(share, 0) * si.cell.density * math.pi * si.probe.waist**2 / 2 * si.cell.length


def projection_limit(cell: VapourCell, atoms: Floats) -> Floats:
    """ħ/(μ·√(N·T2)) (..., M), with T2 the lifetime of each RF transition's coherence."""
    tree = cell.tree
    decays = np.array([tree.field_to[band.start].decay + band.decay for band in tree.bands])
    limit = np.sqrt(decays / 2 + cell.si.cell.transit_rate) / tree.rabi_per_field
    return bounded_ratio(limit, np.sqrt(atoms)[..., None])


def best_lo(cell: VapourCell, readout: ReadoutChain, weights: Floats) -> Floats:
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
    for candidate in candidates[np.argsort(_log_noise(cell, readout, weights, candidates)[0])]:
        if len(starts) < _POLISHED_STARTS and all(np.abs(candidate - start).max() > 0.7 for start in starts):
            starts.append(candidate)
    bounds = list(zip(low, high, strict=True))
    ends = [
        minimize(
            lambda x: _log_noise(cell, readout, weights, x), start, jac=True, method="L-BFGS-B", bounds=bounds
        )
        for start in starts
    ]
    return np.clip(np.exp(min(ends, key=lambda end: end.fun).x), cell.lo_min, cell.lo_max)


def _log_noise(
    cell: VapourCell, readout: ReadoutChain, weights: Floats, log_lo: Floats
) -> tuple[Floats, Floats]:
    """The objective, but for a constant, and its gradient. Logarithms keep a slope where the cell is dark."""
    lo = np.exp(log_lo)
    point = readout.operating_point(*cell.solve(cell.tree.parameters(lo)))
    value, gradient, hessian = point.log_transmission
    noise = np.maximum(readout.total_noise(point), np.finfo(float).tiny)
    thermal = 2 * point.transconductance * readout.conversion**2 * readout.blackbody_power
    _, electronic = readout.electronic_noise(point.photocurrent)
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
