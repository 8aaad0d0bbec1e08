"""From the Volterra kernels to each sub-band's gain and distortion, for Gaussian signals.

A *source* is one band's signal in one slice of the IF band, white over that slice. Its complex conjugate, at
the negative frequencies, counts as a source too. Source a has the covariance C_a over the cells. By Wiener's
expansion, the best linear fit to the transmission has the gain H_u + Σ_a C_a[n, n]·⟨H_{u, ν, −ν}⟩ in cell n,
and what is left has the covariance

    Σ_{a,b} ⟨|H_ab|²⟩/2·C_a∘C_b + Σ_{a,b,c} ⟨|H_abc|²⟩/6·C_a∘C_b∘C_c,

where each mean runs over the sources' frequencies and counts those whose sum lands in the sub-band (Schetzen,
The Volterra and Wiener Theories of Nonlinear Systems, 1980). The means are sums over one lattice of tones.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.physics import volterra
from raq_qutip.physics.cell import VapourCell

SUB_BANDS = 8
_LEAST_STEPS = 4


class SlicePlan(NamedTuple):
    """Slices lie side by side from the IF band's lower edge. Each has its share of it, and its bands."""

    shares: tuple[float, ...]
    bands: tuple[tuple[int, ...], ...]

    @property
    def edges(self) -> Floats:
        """Of the slices, as parts of the bandwidth."""
        return np.cumsum([0, *self.shares])

    @property
    def sources(self) -> Integers:
        """Each source's band, and its slice: (2, source)."""
        return np.array([(band, part) for part, bands in enumerate(self.bands) for band in bands]).T

    @property
    def sub_bands(self) -> tuple[Integers, Floats]:
        """Each sub-band's slice, and their edges as parts of the bandwidth."""
        counts = [max(1, round(SUB_BANDS * share)) for share in self.shares]
        widths = np.repeat(np.divide(self.shares, counts), counts)
        return np.repeat(np.arange(len(counts)), counts), np.append(0, np.cumsum(widths))


class Coefficients(NamedTuple):
    """Of T at one LO point, for fields in V/m. A gain is the amplitude of exp(iωt) in T."""

    transmission: float
    gain: Complexes  # (sub-band, M)
    image_gain: Complexes  # the same, for a signal below the LO
    gain_change: Complexes  # (sub-band, M, source)
    distortion: Floats  # (sub-band, product): the variance that lands in the sub-band
    strain: Floats  # (source,): the mean square of the state's second order over its first, per (V/m)²


class Lattice:
    """The tones that stand for the sources, and the weights that take their kernels to `Coefficients`.

    ``products`` (product, 3) lists the sources of each element-wise product: a for C_a, A + a for its
    conjugate, and 2·A for none.
    """

    def __init__(
        self, plan: SlicePlan, bands: int, lowest: float, bandwidth: float, steps: int, rate: float
    ) -> None:
        (source_band, source_slice), (owner, edges) = plan.sources, plan.sub_bands
        self._shape, count = (len(owner), bands, len(source_band)), len(source_band)
        step, edges = bandwidth / steps, lowest + bandwidth * edges
        # Slow populations put a peak of half-width `rate` where two frequencies cancel. With this offset, the
        # lattice sums such a Lorentzian exactly, however narrow it is.
        offset = math.acos(math.exp(-2 * math.pi * rate / step)) / (4 * math.pi)
        self.resolves_atoms = step <= 8 * rate  # otherwise it meets narrow resonances by chance
        spans = lowest + bandwidth * plan.edges[np.column_stack([source_slice, source_slice + 1])]
        spans = np.vstack([spans, -spans[:, ::-1]])
        reach = np.arange(math.floor(lowest / step) - 1, math.ceil(edges[-1] / step) + 2)
        lattice = (np.union1d(-reach, reach) + offset) * step
        cells = np.clip(lattice[:, None] + [-step / 2, step / 2], spans[:, None, :1], spans[:, None, 1:])
        source, place = np.nonzero(np.diff(cells)[..., 0] > 1e-3 * np.fmin(step, np.diff(spans)))
        cells, frequency = cells[source, place], lattice[place]
        weight = np.diff(cells)[:, 0] / np.bincount(source, np.diff(cells)[:, 0])[source]
        drive = np.append(source_band, source_band + bands)[source]

        # After the lattice: the conjugate of each source's own tones, the sub-bands' centres, and their
        # images.
        own = np.flatnonzero(source < count)
        centres = np.repeat((edges[1:] + edges[:-1]) / 2, bands)
        conjugates = len(source) + np.arange(len(own))
        self._centres = len(source) + len(own) + np.arange(len(centres))
        served = np.flatnonzero([band in plan.bands[part] for part in owner for band in range(bands)])
        centre, tone = (index.ravel() for index in np.meshgrid(served, np.arange(len(own)), indexing="ij"))
        changes = np.column_stack([self._centres[centre], own[tone], conjugates[tone]])
        pairs, triples = (_landing(cells, order, edges) for order in (2, 3))
        alike = np.array(
            [
                (v, w)
                for a in range(count)
                for v in own[source[own] == a]
                for w in np.flatnonzero(source % count == a)
            ]
        )
        self.tuples = tuples = volterra.Tuples(
            np.concatenate([drive, drive[own] + bands, np.tile(np.arange(bands), 2 * len(owner))]),
            np.concatenate([frequency, -frequency[own], centres, -centres]),
            np.vstack([pairs, alike]),
            np.vstack([triples, changes]),
        )

        first_pair, first_triple = len(tuples.drive), tuples.size - len(triples) - len(changes)
        terms = np.append(first_pair + tuples.pair_index(pairs), first_triple + np.arange(len(triples)))
        kinds = np.vstack([np.column_stack([source[pairs], np.full(len(pairs), 2 * count)]), source[triples]])
        codes, product = np.unique(np.ravel_multi_index(kinds.T, (2 * count + 1,) * 3), return_inverse=True)
        self.products = np.column_stack(np.unravel_index(codes, (2 * count + 1,) * 3))
        landed = np.vstack([_weights(tones, weight, cells, edges) for tones in (pairs, triples)])
        row, sub_band = np.nonzero(landed > 1e-14)
        self._distortion = sparse.csr_array(
            (landed[row, sub_band], (sub_band * len(codes) + product[row], terms[row])),
            shape=(len(owner) * len(codes), tuples.size),
        )
        self._gain_change = sparse.csr_array(
            (
                weight[own[tone]],
                (centre * count + source[own[tone]], tuples.size - len(changes) + np.arange(len(changes))),
            ),
            shape=(math.prod(self._shape), tuples.size),
        )
        places = np.concatenate([own, first_pair + tuples.pair_index(alike)])
        rows = np.concatenate([source[own], count + source[alike[:, 0]]])
        self._strain = sparse.csr_array(
            (np.append(weight[own], weight[alike].prod(axis=1)), (rows, places)),
            shape=(2 * count, first_triple),
        )

    def coefficients(self, cell: VapourCell, lo: Floats, rough: bool = False) -> Coefficients:
        transmission, terms, strain = volterra.kernels(cell, lo, self.tuples, rough)
        first, second = np.split(self._strain @ strain, 2)
        return Coefficients(
            transmission,
            terms[self._centres].reshape(self._shape[:2]),
            terms[self._centres + len(self._centres)].reshape(self._shape[:2]),
            (self._gain_change @ terms).reshape(self._shape),
            (self._distortion @ (terms.real**2 + terms.imag**2)).reshape(self._shape[0], -1),
            np.divide(second, first, out=np.zeros_like(first), where=first > 0),
        )


def lattice_for(cell: VapourCell, plan: SlicePlan, most_tones: int, rough: bool = False) -> Lattice:
    """A lattice that resolves the atoms' slowest rate, as far as about ``most_tones`` can.

    A ``rough`` one has steps four times as wide. That moves the presets' estimated loss by about 0.001.
    """
    si, readout = cell.si, cell.si.readout
    rate = (min(field.decay for field in cell.tree.bands) + si.cell.transit_rate) / (2 * math.pi)
    rate = max(rate, 1e-4 * readout.bandwidth)
    occupied = 2 * sum(share * len(bands) for share, bands in zip(*plan, strict=True))
    wanted = math.ceil(readout.bandwidth / ((16 if rough else 4) * rate))
    steps = max(_LEAST_STEPS, min(wanted, int(most_tones / occupied)))
    return _lattice(
        plan, cell.bands, readout.if_centre - readout.bandwidth / 2, readout.bandwidth, steps, rate
    )


_lattice = lru_cache(maxsize=16)(Lattice)


def _landing(cells: Floats, order: int, edges: Floats) -> Integers:
    """The rising tuples of tones whose sum, spread over their cells, reaches into the IF band."""
    tuples = np.arange(len(cells))[:, None]
    for _ in range(order - 1):
        row, tone = np.nonzero(tuples[:, -1:] <= np.arange(len(cells)))
        tuples = np.column_stack([tuples[row], tone])
    low, high = (cells[tuples, side].sum(axis=1) for side in (0, 1))
    margin = 1e-9 * edges[-1]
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
