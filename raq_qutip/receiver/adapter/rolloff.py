"""The gain that ``readout.if_rolloff`` gives to the rates: the geometric mean of |g(δ)| over the IF band.

A signal fills the band around ``readout.if_centre``, above its LO. Its rate is the mean of log(1 + SNR(δ)),
so over white noise this flat gain gives the same rate at high SNR and a lower bound at any other. An RMS
gain would give an upper bound, and would let a search profit from the narrow resonances of a weak LO.
"""

from itertools import pairwise

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.errors import warn
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.adapter.building import Arrays, cached, physics_key

_TOLERANCE = 3e-3
_NODES = (2, 3, 5, 8, 16, 32, 64, 128, 256)


class BandAverage:
    """One fixed Gauss–Legendre rule over the IF band, so that the gain is smooth in the LO fields.

    It is the shortest that agrees with the next, at the scenario's LO point and across the LO range.
    """

    def __init__(self, cell: VapourCell) -> None:
        self._cell, si = cell, cell.si
        key = physics_key(si), tuple(cell.lo.tolist()), si.readout.bandwidth, si.readout.if_centre
        rule = cached("rolloff", key, self._shortest_rule) if si.cell.is_slow else self._shortest_rule()
        self.frequencies, self._weights = self._rule(int(rule["nodes"]))
        error = float(rule["error"])
        if error > 0.01:
            warn(
                "readout.if_rolloff: the atoms' response has resonances far narrower than readout.bandwidth, "
                f"so at some LO fields its mean over the band is good to about {error:.0%} only."
            )

    def at(self, lo: Floats) -> Floats:
        """The mean response of ln T (..., M), in m/V, at the LO fields (..., M)."""
        return self.of(self._cell.sideband_response(lo, self.frequencies))

    def of(self, response: Complexes) -> Floats:
        """The mean (..., M) of a response (..., frequency, M) at the rule's frequencies."""
        with np.errstate(divide="ignore"):
            return np.exp(self._weights @ np.log(np.abs(response)))

    def _shortest_rule(self) -> Arrays:
        cell = self._cell
        # A cold cell's resonances cross the band at a few fields only, and a cold cell is quick to solve.
        fields = np.vstack(
            [cell.lo, np.geomspace(cell.lo_min, cell.lo_max, 5 if cell.si.cell.doppler else 48)]
        )
        self.frequencies, self._weights = self._rule(_NODES[0])
        fine = self.at(fields)
        for shorter, nodes in pairwise(_NODES):
            self.frequencies, self._weights = self._rule(nodes)
            coarse, fine = fine, self.at(fields)
            error = np.max(np.abs(fine - coarse) / np.maximum(fine, np.finfo(float).tiny))
            if error <= _TOLERANCE:
                return {"nodes": np.array(shorter), "error": np.array(error)}
        return {"nodes": np.array(nodes), "error": np.array(error)}

    def _rule(self, nodes: int) -> tuple[Floats, Floats]:
        abscissae, weights = np.polynomial.legendre.leggauss(nodes)
        readout = self._cell.si.readout
        return readout.if_centre + readout.bandwidth * abscissae / 2, weights / 2
