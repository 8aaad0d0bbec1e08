"""The whole cell with its photodiode, in SI units: from LO fields to photocurrent and transconductance."""

import math
from typing import NamedTuple

import numpy as np
from scipy.constants import epsilon_0, hbar

from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver import depletion
from raq_qutip.receiver.equations import Complexes
from raq_qutip.receiver.ladder import PROBE_RABI
from raq_qutip.receiver.readout import ReadoutChain
from raq_qutip.receiver.vapour import Slopes, Vapour
from raq_qutip.scenario.resolved import Resolved

# Below this ln(P/P0) the probe saturates nothing, and its Rabi frequency is kept from underflowing.
_WEAKEST_PROBE = -40.0
_POINTS_AT_ONCE = 2048


class OperatingPoint(NamedTuple):
    """The cell at LO points (...). ``log_transmission`` is ln T with its derivatives by the LO fields."""

    coherence: Complexes
    log_transmission: Slopes
    photocurrent: Floats
    transconductance: Floats  # (..., M)
    jacobian: Floats  # (..., M, M)


class VapourCell:
    """Exact solves of the scenario's cell, with whichever effects it turns on."""

    def __init__(self, si: Resolved) -> None:
        self.si = si
        self.vapour = Vapour(si)
        self.ladder = self.vapour.ladder
        self.readout = ReadoutChain(si)
        self.lo = np.array([band.lo for band in si.bands])
        self.lo_min = np.array([band.lo_min for band in si.bands])
        self.lo_max = np.array([band.lo_max for band in si.bands])
        wavenumber = 2 * math.pi / si.probe.wavelength
        kappa = 2 * wavenumber * si.cell.density * si.probe.dipole**2 / (epsilon_0 * hbar * si.probe.rabi)
        self.depth = kappa * si.cell.length  # ln T = depth·Im ρ21 in a thin slab

    def __reduce__(self) -> tuple:
        return VapourCell, (self.si,)

    def at(self, lo: Floats) -> OperatingPoint:
        """The steady state at the LO fields (..., M)."""
        return self.at_settings(self.ladder.settings(lo))

    def at_settings(self, settings: Floats) -> OperatingPoint:
        """The steady state for settings (..., M + 3) at the cell's entrance."""
        shape, flat = settings.shape[:-1], settings.reshape(-1, settings.shape[-1])
        starts = range(0, max(len(flat), 1), _POINTS_AT_ONCE)
        batches = [self._solve(flat[start : start + _POINTS_AT_ONCE]) for start in starts]
        coherence, value, gradient, hessian = (
            np.concatenate(parts).reshape(shape + parts[0].shape[1:]) for parts in zip(*batches, strict=True)
        )
        photocurrent = self.readout.clear_photocurrent * np.exp(value)
        per_length = (photocurrent / self.si.cell.length)[..., None]
        jacobian = per_length[..., None] * (hessian + gradient[..., :, None] * gradient[..., None, :])
        slopes = Slopes(value, gradient, hessian)
        return OperatingPoint(coherence, slopes, photocurrent, per_length * gradient, jacobian)

    def sideband_response(self, lo: Floats, frequency: Floats) -> Complexes:
        """The response of ln T, in m/V, to a signal ``frequency`` (F,) Hz above each LO: (..., F, M)."""
        bands = self.ladder.bands
        settings = self.ladder.settings(lo.reshape(-1, bands))
        step = max(1, _POINTS_AT_ONCE // max(1, len(frequency)))
        starts = range(0, max(len(settings), 1), step)
        parts = [self._sidebands(settings[i : i + step], 2 * math.pi * frequency) for i in starts]
        return np.concatenate(parts).reshape(*lo.shape[:-1], len(frequency), bands)

    def _solve(self, settings: Floats) -> tuple[Complexes, Floats, Floats, Floats]:
        coherence, absorption = self.vapour.coherence(settings)
        if not self.si.cell.depletion:
            return coherence, *(self.depth * part for part in absorption)  # type: ignore[return-value]
        entrance = Slopes(*(-self.depth * part for part in absorption))
        return coherence, *depletion.log_transmission(self._absorption(settings), entrance)

    def _sidebands(self, settings: Floats, offsets: Floats) -> Complexes:
        origin = np.repeat(np.arange(len(settings)), len(offsets))
        offsets = np.tile(offsets, len(settings))
        if not self.si.cell.depletion:
            return self.depth * self.vapour.modulation(settings[origin], offsets)[1][:, :-1]

        def modulation(cases: depletion.Points, u: Floats) -> tuple[Floats, Complexes, Complexes]:
            inside, scale = self._inside(settings[origin[cases]], u)
            absorption, response = self.vapour.modulation(inside, np.repeat(offsets[cases], u.shape[1]))
            alpha = scale * absorption
            # Ωp goes as exp(u/2), and κ as its inverse.
            by_u = (scale * inside[:, PROBE_RABI] * response[:, -1] - alpha) / 2
            by_field = (scale[:, None] * response[:, :-1]).reshape(*u.shape, self.ladder.bands)
            return alpha.reshape(u.shape), by_field, by_u.reshape(u.shape)

        entrance = -self.depth * self.vapour.coherence(settings)[1].value
        return depletion.exit_modulation(self._absorption(settings), modulation, entrance, origin)

    def _absorption(self, settings: Floats) -> depletion.Absorption:
        def absorption(points: depletion.Points, u: Floats) -> Slopes:
            inside, scale = self._inside(settings[points], u)
            parts = self.vapour.coherence(inside)[1]
            return Slopes(*((scale * part.T).T.reshape(u.shape + part.shape[1:]) for part in parts))

        return absorption

    def _inside(self, settings: Floats, u: Floats) -> tuple[Floats, Floats]:
        """Flat settings where the probe has fallen to u (point, node), and the factors from Im ρ21 to α·L."""
        amplitude = np.exp(np.maximum(u, _WEAKEST_PROBE) / 2).ravel()
        inside = np.repeat(settings, u.shape[1], axis=0)
        inside[:, PROBE_RABI] *= amplitude
        return inside, -self.depth / amplitude
