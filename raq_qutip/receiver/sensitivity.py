"""The weakest field that a cell can sense: its noise by source, its limits, and the best LO fields."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.constants import Boltzmann

from raq_qutip._numerics.aliases import Floats
from raq_qutip.errors import warn
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.readout import OperatingPoint, ReadoutChain
from raq_qutip.receiver.results import Sensitivity
from raq_qutip.scenario.resolved import Resolved
from raq_qutip.units import Quantity, format_si

CEILING = 1e100  # stands for the infinite noise temperature or sensitivity of a band without gain
ON_A_BOUND = "The most sensitive LO point lies on"
_OPAQUE = 1e-6
_NO_SLOPE = 1e-14  # of ln T by ln E: rounding
_POLISHED_STARTS = 4
_STEP = 1e-4  # in ln E, of central differences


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
    vapour, rings = cell.vapour, cell.rings
    states = vapour.state(cell.in_rings(cell.tree.parameters(lo.reshape(-1, cell.bands))))
    share = np.einsum("ij,pji->p", vapour.model.rydberg.full(), states).real
    areas = rings.weights / rings.scales[:, vapour.probe] ** 2  # a ring's power over its intensity
    share = np.maximum(share, 0).reshape(*lo.shape[:-1], len(areas)) @ areas
    return share * si.cell.abundance * si.cell.density * math.pi * si.probe.waist**2 / 2 * si.cell.length


def projection_limit(cell: VapourCell, atoms: Floats) -> Floats:
    """ħ/(μ·√(N·T2)) (..., M), with T2 the lifetime of each RF transition's coherence."""
    tree = cell.tree
    decays = np.array([tree.field_to[band.start].decay + band.decay for band in tree.bands])
    limit = np.sqrt(decays / 2 + cell.si.cell.transit_rate) / tree.rabi_per_field
    return bounded_ratio(limit, np.sqrt(atoms)[..., None])


def sensitivity(
    cell: VapourCell, readout: ReadoutChain, lo: Floats, point: OperatingPoint, frequency: Floats, rms: bool
) -> Sensitivity:
    """E = √(8π·η0·k·T_noise)/λ and its limits, at LO points (..., M) and IFs in Hz, whose axes follow.

    At the IF δ, T_noise = (σe² + Σ_n C_q,n·(|G_n(δ)|² + |G_n(−δ)|²)/2)/(|G(δ)|²·k·BW) with G = g·C_sig:
    the signal is in one sideband, and blackbody noise in both.
    """
    if frequency.any():
        slopes = _squared_slopes(cell, lo, frequency.ravel())
    else:
        slopes = (np.repeat(point.log_transmission.gradient[..., None, :] ** 2, frequency.size, axis=-2),) * 2
    signal, noise = _powers(readout, point.log_transmission.value[..., None], *slopes)
    atoms = rydberg_atoms(cell, lo)
    temperature = bounded_ratio(noise[..., None], signal * (Boltzmann * readout.bandwidth))
    image = np.where(slopes[0] == slopes[1], 1, bounded_ratio(slopes[1], slopes[0]))
    fields = np.broadcast_arrays(
        equivalent_field(readout, temperature),
        blackbody_limit(readout) * np.sqrt(image),
        projection_limit(cell, atoms)[..., None, :],
    )
    shape, scale = (*lo.shape[:-1], *frequency.shape, cell.bands), math.sqrt(0.5) if rms else 1
    total, blackbody, projection = (Quantity(scale * one.reshape(shape), "V/m/Hz**0.5") for one in fields)
    return Sensitivity(total, blackbody, projection, atoms)


def _squared_slopes(cell: VapourCell, lo: Floats, frequency: Floats) -> tuple[Floats, Floats]:
    """|∂ln T/∂E|² (..., F, M) at the IFs (F,), and its mean over both sidebands."""
    response = cell.sideband_response(lo, np.append(frequency, -frequency))
    upper, lower = np.split(np.abs(response) ** 2, 2, axis=-2)
    return upper, (upper + lower) / 2


def _powers(
    readout: ReadoutChain, log_transmission: Floats, upper: Floats, both: Floats
) -> tuple[Floats, Floats]:
    """From `_squared_slopes`: |G(δ)|² (..., M), and the variance (...) of all the noise."""
    per_slope = readout.transconductance(log_transmission, readout.conversion) ** 2
    electronic, _ = readout.electronic_noise(readout.photocurrent(log_transmission))
    return per_slope * upper, electronic + (per_slope * both) @ readout.blackbody_power


def bounds_reached(si: Resolved, lo: Floats) -> list[str]:
    """The paths of the bounds on which the LO fields (M,) lie. Equal bounds fix a field, and do not count."""
    return [
        f"bands.{index}.{name}"
        for index, band in enumerate(si.bands)
        for name, bound in (("lo_min", band.lo_min), ("lo_max", band.lo_max))
        if band.lo_min < band.lo_max and math.isclose(lo[index], bound, rel_tol=1e-6)
    ]


def warn_if_on_a_bound(si: Resolved, lo: Floats) -> None:
    if bounds := bounds_reached(si, lo):
        warn(
            f"{ON_A_BOUND} {' and '.join(bounds)}, so it is only the best within the bounds. Widen them to "
            "search further, but keep each LO far stronger than its signals."
        )


def best_lo(cell: VapourCell, readout: ReadoutChain, weights: Floats, frequency: float) -> Floats:
    """The LO fields within their bounds that minimise Σ weights·ln(noise temperature), at an IF in Hz.

    There are several hills, so a scan picks the starts of a local search.
    """
    from scipy.optimize import minimize

    low, high = np.log(cell.lo_min), np.log(cell.lo_max)
    slow = cell.si.cell.is_slow
    shares = _scan(len(low), along_lines=24 if slow else 200, scattered=64 if slow else 2000)
    candidates = np.vstack(
        [np.clip(np.log(np.maximum(cell.lo, cell.lo_min)), low, high), low + shares * (high - low)]
    )
    objective = partial(_log_noise, cell, readout, weights)
    if frequency:
        at_if = partial(_log_noise_at_if, cell, readout, weights, frequency)
        objective, values = partial(_with_gradient, at_if), at_if(candidates)
    else:
        values = objective(candidates)[0]
    starts: list[Floats] = []
    for candidate in candidates[np.argsort(values)]:
        if len(starts) < _POLISHED_STARTS and all(np.abs(candidate - start).max() > 0.7 for start in starts):
            starts.append(candidate)
    bounds = list(zip(low, high, strict=True))
    ends = [minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds) for start in starts]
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


def _log_noise_at_if(
    cell: VapourCell, readout: ReadoutChain, weights: Floats, frequency: float, log_lo: Floats
) -> Floats:
    """The objective of `_log_noise` (...), at an IF."""
    lo, tiny = np.exp(log_lo), np.finfo(float).tiny
    value = cell.log_transmission(lo).value
    upper, both = (part[..., 0, :] for part in _squared_slopes(cell, lo, np.array([frequency])))
    noise = _powers(readout, value, upper, both)[1]
    return np.log(np.maximum(noise, tiny)) - 2 * value - np.log(np.maximum(upper, tiny)) @ weights


def _with_gradient(function: Callable[[Floats], Floats], x: Floats) -> tuple[Floats, Floats]:
    """The value at x (M,) and its central differences, from one batch of points."""
    steps = _STEP * np.eye(len(x))
    values = function(x + np.vstack([np.zeros_like(x), steps, -steps]))
    above, below = np.split(values[1:], 2)
    return values[0], (above - below) / (2 * _STEP)


def _scan(bands: int, along_lines: int, scattered: int) -> Floats:
    """Points of the unit cube: its diagonal, its edges from the origin, and a fixed scatter."""
    directions = np.unique(np.vstack([np.ones(bands), np.eye(bands)]), axis=0)
    lines = np.linspace(0, 1, along_lines)[:, None, None] * directions
    return np.vstack([lines.reshape(-1, bands), np.random.default_rng(0).random((scattered, bands))])
