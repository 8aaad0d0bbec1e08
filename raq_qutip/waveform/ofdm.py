"""A frame of OFDM symbols in the IF band: from subcarriers to samples in time, and back.

Subcarrier k = 1 … K lies at f_k = (the IF band's lower edge) + k·Δf above the LO, with Δf = bandwidth/K. A
symbol is Σ a_k·exp(2πi·f_k·t) for the time 1/Δf, with its cyclic prefix before it and no shaping.
"""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import fft, linalg

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.scenario.resolved import Resolved

_SAMPLES_PER_PERIOD = 8  # of the highest subcarrier; 16 change measured rates by under 1 %
_EARLY_WINDOW = 3  # samples: the spline that joins them feels the next symbol coming
_ROUNDING = 1e-6  # of a subcarrier


class Frame:
    """It has ``samples`` samples, ``step`` seconds apart. A symbol without its prefix has ``size``."""

    def __init__(self, si: Resolved) -> None:
        self.subcarriers, self.symbols = si.waveform.subcarriers, si.waveform.symbols
        self.spacing = si.readout.bandwidth / self.subcarriers
        edge = (si.readout.if_centre - si.readout.bandwidth / 2) / self.spacing
        whole = math.floor(edge + _ROUNDING)
        self._fraction = edge - whole if edge - whole > _ROUNDING else 0.0
        self._lines = slice(whole + 1, whole + 1 + self.subcarriers)
        self.frequencies = (whole + self._fraction + 1 + np.arange(self.subcarriers)) * self.spacing
        self.size = fft.next_fast_len(_SAMPLES_PER_PERIOD * (self._lines.stop - 1 + bool(self._fraction)))
        self._prefix = round(si.waveform.cyclic_prefix * self.size)
        self._window_start = self._prefix - min(_EARLY_WINDOW, self._prefix // 4)
        self.samples, self.step = self.symbols * (self.size + self._prefix), 1 / (self.spacing * self.size)

    def slices(self, shares: Floats) -> list[slice]:
        """The subcarriers of slices with these shares. They go on beyond K if the shares exceed 1."""
        edges = np.floor(np.cumsum([0, *shares]) * self.subcarriers + _ROUNDING).astype(int)
        return [slice(*pair) for pair in pairwise(edges.tolist())]

    def modulate(self, amplitudes: Complexes) -> Complexes:
        """The envelope (..., time), from the a_k (..., symbol, subcarrier)."""
        spectrum = np.zeros((*amplitudes.shape[:-1], self.size), complex)
        spectrum[..., self._lines] = amplitudes
        clock = np.arange(self.size + self._prefix) - self._window_start
        envelope = fft.ifft(spectrum, norm="forward", overwrite_x=True).take(clock, axis=-1, mode="wrap")
        if self._fraction:
            envelope *= np.exp(2j * np.pi * self._fraction / self.size * clock)
        return envelope.reshape(*amplitudes.shape[:-2], self.samples)

    def windows(self, signal: Floats) -> Floats:
        """Each symbol without its prefix, (..., symbol, size), from (..., time)."""
        by_symbol = signal.reshape(*signal.shape[:-1], self.symbols, self.size + self._prefix)
        return by_symbol[..., self._window_start : self._window_start + self.size]

    def demodulate(self, signal: Floats) -> Complexes:
        """The a_k (..., symbol, subcarrier) of the real signal (..., time) = c + Σ a_k·exp(iω_k·t) + c.c."""
        windows = self.windows(signal)
        if not self._fraction:
            return fft.rfft(windows, norm="forward")[..., self._lines]
        shift = np.exp(-2j * np.pi * self._fraction / self.size * np.arange(self.size))
        lines = fft.fft(windows * shift, norm="forward")[..., self._lines]
        return np.concatenate([lines, lines.conj(), windows.mean(axis=-1)[..., None]], axis=-1) @ self._unmix

    @cached_property
    def _unmix(self) -> Complexes:
        """Between multiples of Δf, the mirror images and c leak into the subcarriers. This fits all three."""
        cycles = np.concatenate([self.frequencies, -self.frequencies, [0]]) / self.spacing
        apart = cycles[:, None] - cycles
        overlap = (
            np.exp(1j * np.pi * apart * (1 - 1 / self.size)) * np.sinc(apart) / np.sinc(apart / self.size)
        )
        return linalg.solve(overlap, np.eye(len(cycles), self.subcarriers), assume_a="pos")
