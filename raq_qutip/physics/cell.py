"""The whole vapour cell: from LO fields to the probe's transmission T, and its response to weak signals."""

import math

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.physics import depletion
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.operators import atom_model
from raq_qutip.physics.vapour import Derivatives, Vapour
from raq_qutip.scenario.resolved import Resolved

# Below this ln(P/P0) the probe saturates nothing, and its Rabi frequency is kept from underflowing.
_WEAKEST_PROBE = -40.0
_POINTS_AT_ONCE = 2048  # bounds the memory, and the wait after Ctrl-C


class VapourCell:
    """Exact solves of the scenario's cell, with whichever effects it turns on.

    In a thin cell ln T = −α·L (Beer and Lambert). ``depletion`` has the thick one.
    """

    def __init__(self, si: Resolved) -> None:
        self.si, self.bands = si, len(si.bands)
        self.tree = LevelTree(si)
        self.vapour = Vapour(self.tree, atom_model(self.tree))
        self.lo = np.array([band.lo for band in si.bands])
        self.lo_min = np.array([band.lo_min for band in si.bands])
        self.lo_max = np.array([band.lo_max for band in si.bands])

    def __reduce__(self) -> tuple:
        return VapourCell, (self.si,)

    def log_transmission(self, lo: Floats) -> Derivatives:
        """ln T with its derivatives, at the LO fields (..., M)."""
        return self.solve(self.tree.parameters(lo))[1]

    def solve(self, parameters: Floats) -> tuple[Complexes, Derivatives]:
        """ρ21 at the entrance, and ln T with its derivatives, for parameters (..., P) at the entrance."""
        shape, flat = parameters.shape[:-1], parameters.reshape(-1, parameters.shape[-1])
        batches = [self._solve(part) for part in _split(flat, _POINTS_AT_ONCE)]
        coherence, *log_transmission = (
            np.concatenate(parts).reshape(shape + parts[0].shape[1:]) for parts in zip(*batches, strict=True)
        )
        return coherence, Derivatives(*log_transmission)

    def sideband_response(self, lo: Floats, frequency: Floats) -> Complexes:
        """The response of ln T, in m/V, to a signal ``frequency`` (F,) Hz above each LO: (..., F, M)."""
        parameters = self.tree.parameters(lo.reshape(-1, self.bands))
        offsets = _split(2 * math.pi * frequency, _POINTS_AT_ONCE)
        rows = [
            np.concatenate([self._sidebands(points, part) for part in offsets], axis=1)
            for points in _split(parameters, _POINTS_AT_ONCE // max(1, len(offsets[0])))
        ]
        return np.concatenate(rows).reshape(*lo.shape[:-1], len(frequency), self.bands)

    def weakened(self, parameters: Floats, u: Floats) -> Floats:
        """The parameters (point·node, P) where ln(P/P0) of the probe has fallen to u (point, node)."""
        inside = np.repeat(parameters, u.shape[1], axis=0)
        inside[:, self.vapour.probe] *= np.exp(np.maximum(u, _WEAKEST_PROBE) / 2).ravel()
        return inside

    def _solve(self, parameters: Floats) -> tuple:
        coherence, entrance = self.vapour.absorption(parameters)
        if not self.si.cell.depletion:
            return coherence, *(-part for part in entrance)
        return coherence, *depletion.log_transmission(self._absorption(parameters), entrance)

    def _sidebands(self, parameters: Floats, offsets: Floats) -> Complexes:
        shape = len(parameters), len(offsets), self.bands
        origin, offsets = (
            np.repeat(np.arange(len(parameters)), len(offsets)),
            np.tile(offsets, len(parameters)),
        )
        if not self.si.cell.depletion:
            return -self.vapour.modulation(parameters[origin], offsets)[1].reshape(shape)

        def modulation(cases: Integers, u: Floats) -> tuple:
            inside = self.weakened(parameters[origin[cases]], u)
            parts = self.vapour.modulation(inside, np.repeat(offsets[cases], u.shape[1]))
            return tuple(part.reshape(u.shape + part.shape[1:]) for part in parts)

        entrance = self.vapour.absorption(parameters)[1].value
        return depletion.exit_modulation(self._absorption(parameters), modulation, entrance, origin).reshape(
            shape
        )

    def _absorption(self, parameters: Floats) -> depletion.Absorption:
        def absorption(points: Integers, u: Floats) -> Derivatives:
            parts = self.vapour.absorption(self.weakened(parameters[points], u))[1]
            return Derivatives(*(part.reshape(u.shape + part.shape[1:]) for part in parts))

        return absorption


def _split(array: Floats, size: int) -> list[Floats]:
    return [array[start : start + size] for start in range(0, max(len(array), 1), size)]
