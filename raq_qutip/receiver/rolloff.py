"""The gain that ``readout.if_rolloff`` gives to the rates: the RMS of |g(δ)| from δ = 0 to the bandwidth.

That is the flat gain which passes the same signal power, for a signal that fills the IF band above its LO.
"""

import numpy as np

from raq_qutip.errors import warn
from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.cell import VapourCell

_TOLERANCE = 1e-3
# (panels, Gauss–Legendre nodes in each). Towards δ = 0, each panel is a quarter as wide as the last.
_RULES = ((1, 2), (1, 3), (1, 5), (2, 5), (3, 6), (5, 7), (7, 10), (9, 16), (10, 32))


class BandAverage:
    """One fixed rule over the IF band, so that the gain is a smooth function of the LO fields.

    It is the shortest that agrees with the next at the scenario's LO point and across the LO range.
    """

    def __init__(self, cell: VapourCell) -> None:
        self._cell = cell
        fields = np.vstack([cell.lo, np.geomspace(cell.lo_min, cell.lo_max, 4)])
        self.frequencies, self._weights = rule = self._rule(*_RULES[0])
        coarse = self._average(fields, *rule)
        for size in _RULES[1:]:
            rule = self._rule(*size)
            fine = self._average(fields, *rule)
            if (np.abs(fine - coarse) <= _TOLERANCE * fine).all():
                return
            (self.frequencies, self._weights), coarse = rule, fine
        warn(
            "readout.if_rolloff: the atoms' response has resonances too narrow to average over "
            f"readout.bandwidth to {_TOLERANCE:.1%}, so the gains are rough. Narrow the bandwidth."
        )

    def __call__(self, lo: Floats) -> Floats:
        """The RMS response of ln T (..., M), in m/V, at the LO fields (..., M)."""
        return self._average(lo, self.frequencies, self._weights)

    def _average(self, lo: Floats, frequencies: Floats, weights: Floats) -> Floats:
        return np.sqrt(weights @ np.abs(self._cell.sideband_response(lo, frequencies)) ** 2)

    def _rule(self, panels: int, nodes: int) -> tuple[Floats, Floats]:
        abscissae, weights = np.polynomial.legendre.leggauss(nodes)
        edges = np.append(0, 4.0 ** np.arange(1 - panels, 1))
        halves = np.diff(edges)[:, None] / 2
        shares = (edges[:-1, None] + halves * (abscissae + 1)).ravel()
        return self._cell.si.readout.bandwidth * shares, (halves * weights).ravel()
