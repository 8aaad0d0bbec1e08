"""A cell's spectrum against one laser's detuning. A smooth one is interpolated from fewer points."""

import math

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.further_peaks import ladder_slope
from raq_qutip.physics.levels import LevelTree

_DEGREE = 5
_NODES_PER_HALF_WIDTH = 3  # the spline then meets a Lorentzian within 1e-3 of its height
_OUTER_NODES = 3  # beyond each end, where a spline is worst
_WARM = 3.0  # the Doppler width over the probe's decay rate, from which atoms of any detuning take part


def scan(cell: VapourCell, lo: Floats, laser: str, detunings: Floats) -> tuple[Complexes, Floats]:
    """ρ21 and ln T (..., detuning), for LO fields (..., M) and the laser's detunings in rad/s."""
    from scipy.interpolate import make_interp_spline

    nodes = _nodes(cell, laser, detunings)
    coherence, log_transmission = cell.solve(cell.tree.scanned(lo, laser, nodes), order=0)
    if nodes is detunings:
        return coherence, log_transmission.value
    of_coherence = make_interp_spline(nodes, coherence, _DEGREE, axis=-1)
    of_light = make_interp_spline(nodes, log_transmission.value, _DEGREE, axis=-1)
    return of_coherence(detunings), of_light(detunings)


def _nodes(cell: VapourCell, laser: str, detunings: Floats) -> Floats:
    """A lattice through the scenario's own detuning, or the ``detunings`` if they are no more."""
    if cell.accuracy.is_exact or not cell.is_smooth or not detunings.size:
        return detunings
    own, step = cell.si.lasers[laser].detuning, _half_width(cell.tree, laser) / _NODES_PER_HALF_WIDTH
    if not np.ptp(detunings) < step * (len(detunings) - 2 * _OUTER_NODES - 3):
        return detunings
    first = math.floor((detunings.min() - own) / step) - _OUTER_NODES
    last = math.ceil((detunings.max() - own) / step) + _OUTER_NODES
    return own + step * np.arange(first, last + 1)


def _half_width(tree: LevelTree, laser: str) -> float:
    """The least that a feature of a scan can have, in rad/s.

    A weak control's EIT line has that of the Rydberg coherence. Motion adds |1 − λp/λc| times the probe's.
    """
    of_rydberg = tree.damping.of_ringing + tree.si.cell.dephasing
    doppler_width = abs(tree.doppler_shift(tree.si.mass)[tree.detuning_index["probe"]])
    if tree.si.dressing or doppler_width < _WARM * tree.si.probe.decay:
        half_width = min(of_rydberg, *(lower.decay / 2 for lower in tree.lasers[:-1]))
    else:
        mismatch = abs(1 - tree.si.probe.wavelength / tree.si.control.wavelength)
        half_width = of_rydberg + min(mismatch, 1) * tree.si.probe.decay / 2
    return half_width / max(1, abs(ladder_slope(tree, laser)))
