"""How a change of the atoms' absorption reaches the photodiode, for changes of any size.

The time domain, harmonic balance and the Volterra kernels share this. A *change* is an array of either kind:
samples in time, or the terms of an expansion.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Floats
from raq_qutip.physics.accuracy import COARSE
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.vapour import Vapour

DEEPEST_CELL = 20.0  # optical depth; the march's cost grows with it, and no light is left
_WEAK_SIGNAL = 0.25  # of its LO
_DEPTH_STEP_AT_REST = 0.25  # an optical depth
_DEPTH_STEP = 1.0  # Doppler smooths how the atoms depend on the probe

# From the steady parameters (P,) at one place, and the relative change of the probe's amplitude there (None
# at the entrance), to the steady optical depth α·L and the change of −Im ρ21 in the same units.
Slab = Callable[[Floats, NDArray | None], tuple[float, NDArray]]


class Atoms(NamedTuple):
    """One isotope's velocity classes at one place. α·L = Σ weight·Im ρ21."""

    vapour: Vapour
    parameters: Floats  # (class, P)
    weights: Floats  # (class,)


def velocity_classes(
    cell: VapourCell, parameters: Floats, frequencies: Floats, swing: Floats | float = 0.0
) -> Iterator[Atoms]:
    """Those for signals at the ``frequencies`` in Hz, whose fields reach ``swing`` (M,) in V/m."""
    for vapour in cell.vapours:
        velocities, weights = vapour.velocity_classes(parameters, 2 * math.pi * frequencies, swing)
        moving = parameters + np.outer(velocities, vapour.model.doppler_shift)
        yield Atoms(vapour, moving, weights * vapour.depth_per_coherence(parameters))


def swing_of(lo: Floats, peak: Floats) -> Floats:
    """The signals' ``peak`` fields as a power of 2, so that like waveforms share their classes; 0 if weak."""
    return np.where(peak > _WEAK_SIGNAL * lo, 2 ** np.ceil(np.log2(peak + 1e-300)), 0.0)


def rings(cell: VapourCell, lo: Floats) -> Iterator[tuple[float, Floats, float]]:
    """Each ring's weight, its parameters at the entrance, and its steady ln T, at one LO point."""
    parameters = cell.in_rings(cell.tree.parameters(lo[None]))
    return zip(cell.rings.weights, parameters, cell.along_ray(parameters, order=0)[1].value, strict=True)


def exit_amplitude(
    cell: VapourCell, entrance: Floats, log_transmission: float, slab: Slab, longer: float = 1.0
) -> NDArray:
    """The relative change s of the probe's amplitude behind a thick cell, so that T = T̄·(1 + s)².

    The amplitude obeys dΩp/dz ∝ Im ρ21. With the steady u = ln(P̄/P0) as the ruler, that is
    ds/du = (δIm ρ21/Im ρ̄21 − s)/2. Runge–Kutta steps carry s from u = 0 to ln T̄. They may be ``longer``
    than usual by a factor. A coarse cell takes Ralston's of the second order, any other the classical.
    """

    def slope(u: float, change: NDArray | None) -> NDArray:
        depth, absorbed = slab(cell.weakened(entrance[None], np.array([[u]]))[0], change)
        return ((absorbed / depth if depth else 0 * absorbed) - (0 if change is None else change)) / 2

    longest = longer * (_DEPTH_STEP if cell.si.cell.doppler else _DEPTH_STEP_AT_REST)
    steps = math.ceil(-log_transmission / longest) or 1
    step, first = log_transmission / steps, slope(0, None)
    change = np.zeros_like(first)
    for u in step * np.arange(steps):
        first = slope(u, change) if u else first
        if cell.accuracy is COARSE:
            mean = (first + 3 * slope(u + 2 * step / 3, change + 2 * step / 3 * first)) / 4
        else:
            second = slope(u + step / 2, change + step / 2 * first)
            third = slope(u + step / 2, change + step / 2 * second)
            mean = (first + 2 * second + 2 * third + slope(u + step, change + step * third)) / 6
        change = change + step * mean
    return change
