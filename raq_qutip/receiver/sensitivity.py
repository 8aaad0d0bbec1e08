"""The weakest field that a cell can sense: its noise temperature, its limits, and the best LO fields."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.constants import Boltzmann

from raq_qutip._numerics.aliases import Floats, Integers
from raq_qutip._numerics.box_search import Box, Candidates, climb
from raq_qutip._numerics.differences import with_gradient
from raq_qutip.errors import warn
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.noise import Reading
from raq_qutip.receiver.readout import ReadoutChain
from raq_qutip.receiver.results import Sensitivity
from raq_qutip.scenario.resolved import Resolved
from raq_qutip.units import Quantity, format_si

CEILING = 1e100  # stands for the infinite noise temperature or sensitivity of a band without gain
ON_A_BOUND = "The most sensitive LO point lies on"
_OPAQUE = 1e-6
_OPACITY_DEPTHS = 6
_NO_SLOPE = 1e-14  # of ln T by ln E: rounding
_OTHER_HILL = 0.7  # a distance in ln E
_TOLERANCE = 1e-8
_FITTED_TOLERANCE = 1e-4  # the fitted rules are no smoother
_MOST_STEPS = 100


class _Effort(NamedTuple):
    """Of the search for the best LO fields."""

    scattered: int
    along_lines: int
    ascents: int


_IN_A_FAST_CELL = _Effort(scattered=2000, along_lines=200, ascents=16)
_IN_A_SLOW_CELL = _Effort(scattered=64, along_lines=24, ascents=4)
_IN_A_SMOOTH_CELL = _Effort(scattered=6, along_lines=7, ascents=1)


def bounded_ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The ratio to an array that is not negative, and at most ``CEILING`` in size."""
    with np.errstate(all="ignore"):
        return np.fmax(np.fmin(numerator / denominator, CEILING), -CEILING)


def opacity(cell: VapourCell, lo: Floats) -> float:
    """About the cell's length over that at which its axis becomes opaque, at a fraction of a solve's cost.

    With u = ln(P/P0) of the probe, that length is ∫ du/α(u).
    """
    depth, count = -math.log(_OPAQUE), _OPACITY_DEPTHS if cell.si.cell.depletion else 1
    edges = depth * np.linspace(0, 1, count + 1) ** 2  # the saturation fades within the first few
    u = -(edges[:-1] + edges[1:]) / 2 if count > 1 else np.zeros(1)
    inside = cell.weakened(cell.tree.parameters(lo[None]), u[None])
    optical_depths = np.maximum(cell.absorption(inside, order=0)[1].value, 1 / CEILING)
    return float(1 / (np.diff(edges) / optical_depths).sum())


def warn_if_opaque(cell: VapourCell, lo: Floats, log_transmission: float) -> bool:
    """Whether even the brightest of some points, with this ln T, lets next to no light through."""
    si = cell.si
    if not log_transmission < math.log(_OPAQUE):
        return False
    remedy = "Lower cell.density or cell.length; a weaker LO field may help too."
    doppler_width = abs(cell.tree.doppler_shift(si.mass)[cell.tree.detuning_index["probe"]])
    if not si.cell.doppler and doppler_width > si.probe.decay:
        remedy = (
            f"cell.doppler is off, so every atom is on resonance, and at {si.cell.temperature:g} K few would "
            'be. Set cell.doppler = true or cell.model = "real". For atoms that are at rest, lower '
            "cell.density or cell.length."
        )
    fields = ", ".join(format_si(field, "field", 3) for field in lo) if lo.ndim == 1 else "asked for"
    where = f" at the LO fields {fields}" if cell.bands else ""
    warn(
        f"The cell is opaque{where}: its optical depth is {-log_transmission:.3g}, so almost no probe light "
        f"reaches the photodiode and the gains vanish. {remedy}"
    )
    return True


def warn_if_too_strong(si: Resolved, lo: Floats) -> None:
    """A scenario's own LO fields are checked as it loads. These (..., M) were passed in."""
    for index, band in enumerate(si.bands):
        if (others := band.other_lines) and lo[..., index].max(initial=0) > others.strongest_field:
            warn(
                f"lo: the level shifts of bands.{index} hold only up to "
                f"{format_si(others.strongest_field, 'field', 3)}, because of {others.limited_by}. The "
                "numbers at a stronger field are not reliable."
            )


def warn_if_no_gain(cell: VapourCell, lo: Floats, log_transmission: Floats, slopes: Floats) -> None:
    """Warn if the cell is opaque, or a band has no gain, at every one of the LO points (..., M).

    A map over the LO fields may well have a dark corner, and gets no warning for that.
    """
    si, bands = cell.si, cell.bands
    if not log_transmission.size:
        return
    brightest = float(np.max(log_transmission))
    off = [name for name, beam in si.lasers.items() if beam.rabi == 0]
    if (not off and warn_if_opaque(cell, lo, brightest)) or not bands:
        return
    effect = np.abs(slopes * lo).reshape(-1, bands).max(axis=0)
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


def noise_temperature(readout: ReadoutChain, at: Reading, variance: Floats) -> Floats:
    """variance/(|g·C_sig|²·k·BW): a noise variance (..., F) at each band's input, in K (..., F, M)."""
    return bounded_ratio(variance[..., None], np.abs(at.gain) ** 2 * (Boltzmann * readout.bandwidth))


def equivalent_field(readout: ReadoutChain, temperature: Floats) -> Floats:
    """√(8π·η0·k·T)/λ: the peak field (..., M), in V/m/√Hz, that carries the power k·T per hertz."""
    return readout.field_per_root_watt * np.sqrt(Boltzmann * temperature)


def blackbody_limit(readout: ReadoutChain) -> Floats:
    """The field (M,) that is equivalent to each band's own blackbody noise."""
    return equivalent_field(readout, readout.blackbody_power / (Boltzmann * readout.bandwidth))


def rydberg_atoms(cell: VapourCell, lo: Floats) -> Floats:
    """How many atoms (...) are in Rydberg levels, in the probe's volume π·w²·L/2, judged at the entrance."""
    si = cell.si
    vapour = cell.vapour
    rydberg = vapour.equations.functional(vapour.model.operators.rydberg).real
    share = vapour.mean(rydberg, cell.in_rings(cell.tree.parameters(lo.reshape(-1, cell.bands))))
    area = np.maximum(share, 0).reshape(*lo.shape[:-1], len(cell.ring_areas)) @ cell.ring_areas
    return area * si.cell.abundance * si.cell.density * si.cell.length


def projection_limit(cell: VapourCell, lo: Floats, atoms: Floats) -> Floats:
    """ħ/(μ·√(N·T2)) (..., M), with T2 the lifetime of each RF transition's coherence.

    Off resonance, μ/ħ gives way to twice the slope of the level's shift.
    """
    tree = cell.tree
    decays = np.array([tree.field_to[band.start].decay + band.decay for band in tree.bands])
    rate = decays / 2 + cell.si.cell.transit_rate + cell.si.cell.rydberg_loss
    limit = np.sqrt(rate) / tree.rabi_slope(lo)
    return bounded_ratio(limit, np.sqrt(atoms)[..., None])


def sensitivity(adapter: TransconductanceAdapter, at: Reading, if_shape: tuple, rms: bool) -> Sensitivity:
    """E = √(8π·η0·k·T_noise)/λ and its limits. The IFs' axes, of ``if_shape``, follow the LO points'."""
    cell, readout, lo = adapter.cell, adapter.readout, at.lo
    atoms = rydberg_atoms(cell, lo)
    temperature = noise_temperature(readout, at, adapter.noise.variance(at))
    upper, both = np.abs(at.gain) ** 2, at.two_sided(slice(None))
    image = np.where(upper == both, 1, bounded_ratio(both, upper))
    fields = np.broadcast_arrays(
        equivalent_field(readout, temperature),
        blackbody_limit(readout) * np.sqrt(image),
        projection_limit(cell, lo, atoms)[..., None, :],
    )
    shape, scale = (*lo.shape[:-1], *if_shape, cell.bands), math.sqrt(0.5) if rms else 1
    total, blackbody, projection = (Quantity(scale * one.reshape(shape), "V/m/Hz**0.5") for one in fields)
    return Sensitivity(total, blackbody, projection, atoms)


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


def best_lo(adapter: TransconductanceAdapter, weights: Floats, frequency: float) -> Floats:
    """The LO fields within their bounds that minimise Σ weights·ln(noise temperature), at an IF in Hz.

    There are several hills, so a scan picks the starts of a local search.
    """
    cell = adapter.cell
    effort = _IN_A_SLOW_CELL if cell.si.cell.is_slow else _IN_A_FAST_CELL
    effort = _IN_A_SMOOTH_CELL if cell.is_smooth else effort
    tolerance = _TOLERANCE if cell.accuracy.is_exact else _FITTED_TOLERANCE
    box = Box(np.log(cell.lo_min), np.log(cell.lo_max))
    own = np.log(np.clip(cell.lo, cell.lo_min, cell.lo_max))
    points = np.vstack([own, box.scan(effort.scattered, effort.along_lines)])
    log_snr = partial(_log_snr, adapter, weights, np.array([frequency]))

    def objective(_: Integers, log_lo: Floats) -> tuple[Floats, Floats]:
        return with_gradient(log_snr, log_lo)

    # One broad hill needs no fine rules to be found.
    scanned = TransconductanceAdapter(cell.coarse) if cell.is_smooth else adapter
    scores = _log_snr(scanned, weights, np.array([frequency]), points)
    candidates = Candidates(points, scores[None], effort.ascents, _OTHER_HILL)
    summits = climb(objective, [candidates], box, tolerance, _MOST_STEPS)
    return np.clip(np.exp(summits.ascent.point[summits.winners()[0]]), cell.lo_min, cell.lo_max)


def _log_snr(adapter: TransconductanceAdapter, weights: Floats, frequency: Floats, log_lo: Floats) -> Floats:
    """−Σ weights·ln(T_noise) (...), but for a constant. Logarithms keep a slope where the cell is dark."""
    lo, tiny = np.exp(log_lo), np.finfo(float).tiny
    signals = adapter.noise.signals(lo, frequency)
    noise = adapter.noise.variance(adapter.noise.reading(lo, frequency, signals))[..., 0]
    log_gain = np.log(np.maximum(np.abs(signals.upper[..., 0, :]) ** 2, tiny))
    log_signal = 2 * signals.log_transmission + log_gain @ weights
    return log_signal - np.log(np.maximum(noise, tiny))
