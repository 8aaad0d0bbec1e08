"""Gain and distortion as the master equation gives them, for Gaussian signals of any strength.

Each cell gets a periodic random signal. In each sub-band, its samples are fitted by least squares to its own
fields, with gains that may vary with frequency. The residuals' covariance between the cells is the
distortion.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.physics import time_domain
from raq_qutip.receiver.adapter.distortion import Distortion

_SETTLING = 3.0  # lifetimes of the slowest level


class Effort(NamedTuple):
    lines: float  # in each sub-band, over the fewest that a fit and a covariance can rest on
    samples: int  # in a period of the IF band's upper edge
    rough_cell: bool
    pooled: bool  # whether each slice, or each half of the only one, is taken for one sub-band


# A trial's rate scatters by about 1 %, 3 % and 8 %.
FULL, SHORT, QUICK = Effort(8, 10, False, False), Effort(2.5, 6, True, False), Effort(1.25, 4, True, True)


class Measurement:
    def __init__(self, model: Distortion, effort: Effort) -> None:
        self._model, self._effort, si = model, effort, model.cell.si
        (owner, edges), readout = model.plan.sub_bands, si.readout
        self._pool = np.arange(len(owner))
        if effort.pooled:
            upper_half = (edges[1:] + edges[:-1] > 1) & (owner.max() == 0)
            self._pool = np.unique(2 * owner + upper_half, return_inverse=True)[1]
        edges = readout.if_centre + readout.bandwidth * (edges - 0.5)
        self._centres = (edges[1:] + edges[:-1]) / 2
        lines = math.ceil(effort.lines * (3 * len(si.bands) + 2 * si.array.elements))
        self._spacing = np.bincount(self._pool, np.diff(edges)).min() / lines
        self._size = next_fast_len(math.ceil(effort.samples * edges[-1] / self._spacing - 1e-6))
        self._step = 1 / (self._spacing * self._size)
        slowest = min(field.decay for field in model.cell.tree.bands) + si.cell.transit_rate
        longest = self._size // (8 if effort.pooled else 2)
        self._settling = min(math.ceil(_SETTLING / max(slowest * self._step, 1e-9)) + 8, longest)
        self._edges = np.floor(edges / self._spacing + 1e-6).astype(int) + 1  # each sub-band's first line

    @cached_property
    def seconds_per_trial(self) -> float:
        """Counted and not timed, so that every machine decides alike."""
        cell, steps = self._model.cell, self._size + self._settling
        return steps * cell.si.array.elements * time_domain.seconds_per_step(cell, self._effort.rough_cell)

    def measure(
        self, lo: Floats, covariances: Complexes, trials: Sequence[int]
    ) -> tuple[Complexes, Complexes]:
        """The gain (trial, sub-band, band, element), and the distortion's density between the elements.

        ``lo`` is (trial, band) and ``covariances`` (trial, source, element, element). Each trial's number in
        ``trials`` seeds its signals.
        """
        cell, readout, (owner, _) = self._model.cell, self._model.readout, self._model.plan.sub_bands
        count, _, elements, _ = covariances.shape
        lines = np.arange(self._edges[0], self._edges[-1])
        sub_band = np.searchsorted(self._edges, lines, "right") - 1
        sent = np.zeros((count, elements, len(lines), cell.bands), complex)
        values, vectors = np.linalg.eigh(covariances)
        roots = (vectors * np.sqrt(np.fmax(values, 0))[..., None, :]) @ vectors.conj().mT
        for row, trial in enumerate(trials):
            random = np.random.default_rng([trial, len(lines)])
            for root, band, part in zip(roots[row], *self._model.plan.sources, strict=True):
                own = np.flatnonzero(owner[sub_band] == part)
                white = random.normal(size=(elements, 2 * len(own))).view(complex)
                # With the stated power exactly: distortion is steep in it, and frames are short.
                white /= np.linalg.norm(white, axis=1, keepdims=True)
                sent[row, :, own, band] = (root @ white).T

        spectrum = np.zeros((count * elements, self._size, cell.bands), complex)
        spectrum[:, lines] = sent.reshape(-1, len(lines), cell.bands) * readout.field_per_root_watt
        samples = np.arange(-self._settling, self._size + 3)
        envelope = np.fft.ifft(spectrum, axis=1, norm="forward")[:, samples % self._size]
        light = time_domain.transmission(
            cell,
            lo.repeat(elements, axis=0),
            samples * self._step,
            envelope,
            self._step,
            self._effort.rough_cell,
        )
        period = light[:, self._settling : self._settling + self._size]
        received = readout.samples_per_transmission * np.fft.rfft(period, norm="forward")[:, lines]
        received = received.reshape(count, elements, -1, 1)

        shapes = self._gain_shapes(lo, np.append(lines * self._spacing, self._centres))
        gain = np.zeros((count, len(owner), cell.bands, elements), complex)
        distortion = np.zeros((count, len(owner), elements, elements), complex)
        for pool in range(self._pool.max() + 1):
            members, own = np.flatnonzero(self._pool == pool), np.flatnonzero(self._pool[sub_band] == pool)
            bands = list(self._model.plan.bands[owner[members[0]]])
            basis = shapes[:, None, own][:, :, :, bands]
            regressors = (sent[:, :, own][..., bands, None] * basis).reshape(count, elements, len(own), -1)
            lengths = np.linalg.norm(regressors, axis=2, keepdims=True)
            lengths[lengths < 1e-6 * lengths.max(axis=3, keepdims=True) + 1e-150] = np.inf  # a silent band
            fit = np.linalg.pinv(regressors / lengths, 1e-6) / lengths.mT @ received[:, :, own]
            residual = (received[:, :, own] - regressors @ fit)[..., 0]
            # Half the elements fewer: so the log-determinant of the sample covariance has no bias.
            freedom = len(own) - regressors.shape[-1] - elements / 2
            per_line = residual @ residual.conj().mT / freedom
            distortion[:, members] = per_line[:, None] * readout.bandwidth / self._spacing
            at_centres = shapes[:, len(lines) + members][:, :, bands]
            fit = fit.reshape(count, elements, len(bands), -1)
            gain[:, members[:, None], bands] = np.einsum("tjmk,tnmk->tjmn", at_centres, fit)
        return gain, distortion

    def _gain_shapes(self, lo: Floats, frequency: Floats) -> Complexes:
        """The functions (trial, frequency, band, 3) that a gain is made of within a sub-band.

        They are 1, f, and the small-signal response with its narrow resonances; or f² where there are none.
        """
        cell = self._model.cell
        x = (frequency - cell.si.readout.if_centre) / cell.si.readout.bandwidth
        shapes: Complexes = np.zeros((len(lo), len(x), cell.bands, 3), complex)
        shapes += x[:, None, None] ** np.arange(3)
        if self._effort.pooled:
            return shapes[..., :2]
        if not cell.si.cell.doppler:
            response = cell.sideband_response(lo, frequency)
            shapes[..., 2] = response / (np.abs(response).max(axis=1, keepdims=True) + 1e-300)
        return shapes
