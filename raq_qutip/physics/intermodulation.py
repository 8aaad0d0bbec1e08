"""From the Volterra kernels to each sub-band's gain and distortion, for Gaussian signals.

A *group* is one band's signal in one slice of the IF band, white over that slice. Its complex conjugate, at
the negative frequencies, counts as a group too. Source a has the covariance C_a over the cells. By Wiener's
expansion, the best linear fit to the transmission has the gain H_u + Σ_a C_a[n, n]·⟨H_{u, ν, −ν}⟩ in cell n,
and what is left has the covariance

    Σ_{a,b} ⟨|H_ab|²⟩/2·C_a∘C_b + Σ_{a,b,c} ⟨|H_abc|²⟩/6·C_a∘C_b∘C_c,

where each mean runs over the groups' frequencies and counts those whose sum lands in the sub-band (Schetzen,
The Volterra and Wiener Theories of Nonlinear Systems, 1980). The means are sums over one lattice of tones.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.link.plan import BandPlan
from raq_qutip.physics import volterra
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.tones import Tuples
from raq_qutip.scenario.resolved import Readout

_STEPS = (4, 8, 16, 32)  # that a lattice may have across the bandwidth
_MOST_TONES = 128
_MOST_TONES_WITH_DOPPLER = 64
_STEP_AT_ZERO = 32  # half-widths of the resonance at 0 Hz, which the offset sums; 64 move a rate by 0.15 %
_STEP_AT_A_RESONANCE = 4  # half-widths of any other
_HARMLESS_PUMPING = 0.003  # of a resonance's half-width: it changes the gain by about 0.5 %


class Coefficients(NamedTuple):
    """Of T at one LO point, for fields in V/m. A gain is the amplitude of exp(iωt) in T."""

    gain_change: Complexes  # (sub-band, M, group)
    distortion: Floats  # (sub-band, product): the variance that lands in the sub-band
    strain: Floats  # (group,): the mean square of the state's second order over its first, per (V/m)²


def _spans(edges: Floats, slices: Integers) -> Floats:
    """The lowest and the highest frequency of each group, and then of each conjugate."""
    spans = edges[np.column_stack([slices, slices + 1])]
    return np.vstack([spans, -spans[:, ::-1]])


@lru_cache(maxsize=16)
def products(shares: tuple[float, ...], bands: tuple[tuple[int, ...], ...], lowest: float) -> Integers:
    """The element-wise products (product, 3) that reach the IF band, which starts at ``lowest`` bandwidths.

    Their factors are a for C_a, A + a for its conjugate, and 2·A for none.
    """
    edges = lowest + np.cumsum([0, *shares])
    spans = _spans(edges, np.repeat(np.arange(len(bands)), [len(own) for own in bands]))
    pairs, triples = (_landing(spans, order, edges, 1e-10) for order in (2, 3))
    return np.unique(np.vstack([np.column_stack([pairs, np.full(len(pairs), len(spans))]), triples]), axis=0)


class Lattice:
    """The tones that stand for the groups, and the weights that take their kernels to `Coefficients`."""

    def __init__(self, plan: BandPlan, bands: int, readout: Readout, steps: int, rate: float) -> None:
        group_band, owner, bandwidth = plan.group_band, plan.sub_band_slice, readout.bandwidth
        self._shape, count = (len(owner), bands, len(group_band)), len(group_band)
        lowest = readout.if_centre - bandwidth / 2
        step, edges = bandwidth / steps, lowest + bandwidth * np.array(plan.edges)
        # Slow populations put a peak of half-width `rate` where two frequencies cancel. With this offset, the
        # lattice sums such a Lorentzian exactly, however narrow it is.
        offset = math.acos(math.exp(-2 * math.pi * rate / step)) / (4 * math.pi)
        spans = _spans(lowest + bandwidth * plan.slice_edges, plan.group_slice)
        reach = np.arange(math.floor(lowest / step) - 1, math.ceil(edges[-1] / step) + 2)
        lattice = (np.union1d(-reach, reach) + offset) * step
        cells = np.clip(lattice[:, None] + [-step / 2, step / 2], spans[:, None, :1], spans[:, None, 1:])
        group, place = np.nonzero(np.diff(cells)[..., 0] > 1e-3 * np.fmin(step, np.diff(spans)))
        cells, frequency = cells[group, place], lattice[place]
        weight = np.diff(cells)[:, 0] / np.bincount(group, np.diff(cells)[:, 0])[group]
        drive = np.append(group_band, group_band + bands)[group]

        # After the lattice: the conjugate of each group's own tones, and the sub-bands' centres.
        own = np.flatnonzero(group < count)
        centres = np.repeat((edges[1:] + edges[:-1]) / 2, bands)
        conjugates = len(group) + np.arange(len(own))
        at_centres = len(group) + len(own) + np.arange(len(centres))
        served = np.flatnonzero([band in plan.bands[part] for part in owner for band in range(bands)])
        centre, tone = (index.ravel() for index in np.meshgrid(served, np.arange(len(own)), indexing="ij"))
        changes = np.column_stack([at_centres[centre], own[tone], conjugates[tone]])
        pairs, triples = (_landing(cells, order, edges) for order in (2, 3))
        alike = np.array(
            [
                (v, w)
                for a in range(count)
                for v in own[group[own] == a]
                for w in np.flatnonzero(group % count == a)
            ]
        )
        self.tuples = tuples = Tuples(
            np.concatenate([drive, drive[own] + bands, np.tile(np.arange(bands), len(owner))]),
            np.concatenate([frequency, -frequency[own], centres]),
            pairs,
            np.vstack([triples, changes]),
            strained=alike,
        )

        first_pair, first_triple = len(tuples.drive), tuples.size - len(triples) - len(changes)
        terms = np.append(first_pair + tuples.pair_index(pairs), first_triple + np.arange(len(triples)))
        kinds = np.vstack([np.column_stack([group[pairs], np.full(len(pairs), 2 * count)]), group[triples]])
        known = products(plan.shares, plan.bands, readout.if_centre / bandwidth - 0.5)
        codes, own_codes = (array @ (2 * count + 1) ** np.array([2, 1, 0]) for array in (known, kinds))
        product = np.searchsorted(codes, own_codes)
        landed = np.vstack([_weights(tones, weight, cells, edges) for tones in (pairs, triples)])
        row, sub_band = np.nonzero(landed > 1e-14)
        self._distortion = sparse.csr_array(
            (landed[row, sub_band], (sub_band * len(codes) + product[row], terms[row])),
            shape=(len(owner) * len(codes), tuples.size),
        )
        self._gain_change = sparse.csr_array(
            (
                weight[own[tone]],
                (centre * count + group[own[tone]], tuples.size - len(changes) + np.arange(len(changes))),
            ),
            shape=(math.prod(self._shape), tuples.size),
        )
        places = np.concatenate([own, first_pair + np.arange(len(alike))])
        rows = np.concatenate([group[own], count + group[alike[:, 0]]])
        self._strain = sparse.csr_array(
            (np.append(weight[own], weight[alike].prod(axis=1)), (rows, places)),
            shape=(2 * count, first_pair + len(alike)),
        )

    def coefficients(self, cell: VapourCell, lo: Floats) -> Coefficients:
        _, terms, strain = volterra.kernels(cell.coarse, lo, self.tuples)
        first, second = np.split(self._strain @ strain, 2)
        return Coefficients(
            (self._gain_change @ terms).reshape(self._shape),
            (self._distortion @ (terms.real**2 + terms.imag**2)).reshape(self._shape[0], -1),
            np.divide(second, first, out=np.zeros_like(first), where=first > 0),
        )


def _slowest_rate(cell: VapourCell) -> float:
    """The half-width in Hz of the narrowest resonance that the atoms can have."""
    rate = (min(field.decay for field in cell.tree.bands) + cell.si.cell.transit_rate) / (2 * math.pi)
    return max(rate, 1e-4 * cell.si.readout.bandwidth)


def _longest_step(cell: VapourCell, lo: Floats) -> float:
    """In Hz, for the resonances of the dressed atom away from 0 Hz. They count as far as tones reach them."""
    equations, readout = cell.plain.vapour.equations, cell.si.readout
    inverse = equations.solve(cell.tree.parameters(lo[None]), np.eye(equations.size))[0]
    lifetimes = np.linalg.eigvals(inverse * equations.evolving.diagonal())
    poles = 1 / (2 * math.pi * lifetimes[np.abs(lifetimes) > 1e-14])
    half_width, frequency = np.abs(poles.real), np.abs(poles.imag)
    # The differences of two tones, the tones themselves, and their sums.
    centre = np.array([readout.bandwidth / 2, readout.if_centre, 2 * readout.if_centre])
    reach = readout.bandwidth * np.array([0.5, 0.5, 1])
    distance = np.fmax(np.abs(frequency[:, None] - centre) - reach, 0).min(axis=1)
    return float((_STEP_AT_A_RESONANCE * half_width + distance)[frequency > half_width].min(initial=np.inf))


def lattice_for(cell: VapourCell, plan: BandPlan, lo: Floats) -> Lattice | None:
    """The coarsest lattice that resolves the atoms' resonances at these LO fields, or None if none can."""
    si, rate, longest = cell.si, _slowest_rate(cell), _longest_step(cell, lo)
    occupied = 2 * sum(share * len(bands) for share, bands in zip(plan.shares, plan.bands, strict=True))
    most_tones = _MOST_TONES_WITH_DOPPLER if si.cell.doppler else _MOST_TONES
    affordable = [steps for steps in _STEPS if steps * occupied <= most_tones] or [_STEPS[0]]
    wanted = si.readout.bandwidth / min(longest, _STEP_AT_ZERO * rate)
    steps = next((steps for steps in affordable if steps >= wanted), affordable[-1])
    if si.readout.bandwidth / steps > 2 * min(longest, 2 * _STEP_AT_ZERO * rate):
        return None
    return _lattice(plan, cell.bands, si.readout, steps, rate)


def harmless_field(cell: VapourCell, plan: BandPlan) -> Floats:
    """For each group, the rms field in V/m that distorts nothing, whatever resonance it meets.

    Noise with the Rabi frequency Ω, spread over the width B, pumps a resonance at the rate Ω²/B.
    """
    width = cell.si.readout.bandwidth * np.array(plan.shares)[plan.group_slice]
    rabi = 2 * math.pi * np.sqrt(_HARMLESS_PUMPING * _slowest_rate(cell) * width)
    return rabi / cell.tree.steepest_rabi_slope[plan.group_band]


_lattice = lru_cache(maxsize=32)(Lattice)


def _landing(cells: Floats, order: int, edges: Floats, rounding: float = 1e-9) -> Integers:
    """The rising tuples of tones whose sum, spread over their cells, reaches into the IF band."""
    tuples = np.arange(len(cells))[:, None]
    for _ in range(order - 1):
        row, tone = np.nonzero(tuples[:, -1:] <= np.arange(len(cells)))
        tuples = np.column_stack([tuples[row], tone])
    low, high = (cells[tuples, side].sum(axis=1) for side in (0, 1))
    margin = rounding * edges[-1]
    return tuples[(high > edges[0] + margin) & (low < edges[-1] - margin)]


def _weights(tuples: Integers, weight: Floats, cells: Floats, edges: Floats) -> Floats:
    """The share (tuple, sub-band) of all frequency tuples that each stands for, over the order's factorial.

    The sum of n uniform variables has the distribution Σ ±(f − corner)₊ⁿ/(n!·Π width), over their cells'
    corners.
    """
    order, widths = tuples.shape[1], np.diff(cells)[tuples, 0]
    rounded = np.round(np.column_stack([cells[tuples, 0].sum(axis=1), np.sort(widths)]) / (1e-10 * edges[-1]))
    _, first, place = np.unique(rounded @ np.sqrt([1, 2, 3, 5][: order + 1]), True, True)  # most are alike
    start, widths = cells[tuples[first], 0].sum(axis=1), widths[first]
    above = np.clip(edges - start[:, None], 0, widths.sum(axis=1, keepdims=True))
    below = np.zeros_like(above)
    for corner in itertools.product((0, 1), repeat=order):
        below += (-1) ** sum(corner) * np.fmax(above - (widths @ corner)[:, None], 0) ** order
    landed = np.diff(below) / (math.factorial(order) * widths.prod(axis=1, keepdims=True))
    repeats = (np.diff(tuples) == 0).sum(axis=1)
    return landed[place] * (weight[tuples].prod(axis=1) / np.array([1, 2, 6])[repeats])[:, None]
