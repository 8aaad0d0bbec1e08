"""The beams' cross-section, as rings that are absorbed one by one and summed by the photodiode."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from raq_qutip._numerics.aliases import Floats
from raq_qutip.physics.depletion import Derivatives
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.sublevels import probes_closed_line
from raq_qutip.scenario.resolved import Resolved

RING_COUNTS = (2, 3, 4, 6, 9, 14, 21, 32)  # that a panel may have
_FINE_NODES = 64
_FALLS = (3.5, 11.0)  # panels end where the log of a laser's intensity has fallen by this much
_OUTERMOST_EDGE = 2.5  # the same for the probe; beyond it a panel would carry little light
# Below at most this share of its peak, the probe no longer saturates the atoms.
_UNSATURATED_AT_REST = 0.025
_UNSATURATED = 0.4
_FALL_PER_COUNT = 4.0  # each such fall of ln s0 below those takes as many rings again
_LEAK = 0.5  # about the share of an open line's decays that end in the other ground level
_NARROWEST = 1e6  # keeps the edges apart in floating point


class Rings(NamedTuple):
    """T = Σ weight·T(parameters·scale). The weights are the rings' shares of the probe's power."""

    weights: Floats  # (ring,)
    scales: Floats  # (ring, P)

    def shares(self, log_transmission: Floats) -> tuple[Floats, Floats]:
        """From each ring's ln T (point, ring): the whole beam's (point,), and each ring's share of light."""
        brightest = log_transmission.max(axis=1)
        light = self.weights * np.exp(log_transmission - brightest[:, None])
        total = light.sum(axis=1)
        return brightest + np.log(total), light / total[:, None]

    def summed(self, rings: Derivatives) -> Derivatives:
        """ln T of the whole beam with its derivatives, from those of each ring (point, ring, ...)."""
        value, shares = self.shares(rings.value)
        gradient = np.einsum("pr,prm->pm", shares, rings.gradient)
        apart = rings.gradient - gradient[:, None]
        curvature = rings.hessian + apart[..., :, None] * apart[..., None, :]
        return Derivatives(value, gradient, np.einsum("pr,prmn->pmn", shares, curvature))


def beam_rings(tree: LevelTree, count: int) -> Rings:
    """One ring for uniform beams, and for Gaussian ones a quadrature with ``count`` in each panel.

    At the radius r the probe has the share s = exp(−2r²/w²) of its intensity on the axis, and its power is
    spread evenly over s from 0 to 1. The atoms respond to ln s until they stop saturating, so the rings
    are Gauss's nodes for polynomials in ln(s + s0). A narrower laser gets further panels near the axis.
    A probe that saturates far into its wings gets more rings.
    """
    si = tree.si
    if si.cell.profile == "uniform":
        return Rings(np.ones(1), np.ones((1, len(tree.bands) + 2 * len(tree.lasers))))
    falls = {fall / power for power in _intensity_powers(tree).values() for fall in _FALLS if power}
    edges = np.array([0, *sorted(math.exp(-fall) for fall in falls if fall < _OUTERMOST_EDGE), 1])
    usual = _UNSATURATED if si.cell.doppler else _UNSATURATED_AT_REST
    unsaturated = min(usual, _saturating_share(si))
    count = round(count * (1 + math.log(usual / unsaturated) / _FALL_PER_COUNT))
    panels = (_panel(*ends, unsaturated, min(count, _FINE_NODES)) for ends in pairwise(edges))
    intensity, weights = map(np.concatenate, zip(*panels, strict=True))
    return Rings(weights, _scales(tree, intensity))


def _saturating_share(si: Resolved) -> float:
    """A closed line saturates at Ω = Γ. An open one does once pumping outruns transit: b·Ω²/Γ = γt."""
    decay, transit = si.probe.decay, si.cell.transit_rate
    saturating = decay**2
    if si.sublevels and not probes_closed_line(si) and transit:
        saturating *= transit / (transit + _LEAK * decay)
    return saturating / si.probe.rabi**2 if saturating and si.probe.rabi**2 else 1.0


@lru_cache(maxsize=64)
def _panel(low: float, high: float, unsaturated: float, count: int) -> tuple[Floats, Floats]:
    """Nodes s and weights, from the eigenvalues of ln(s + s0) among its polynomials (Golub and Welsch)."""
    abscissae, weights = legendre.leggauss(_FINE_NODES)
    ratio = (high + unsaturated) / (low + unsaturated)
    measure = np.sqrt(weights * ratio ** (abscissae / 2))
    polynomials = np.linalg.qr(measure[:, None] * legendre.legvander(abscissae, count - 1)).Q
    nodes, vectors = np.linalg.eigh(polynomials.T * abscissae @ polynomials)
    return (low + unsaturated) * ratio ** ((nodes + 1) / 2) - unsaturated, (high - low) * vectors[0] ** 2


def _scales(tree: LevelTree, intensity: Floats) -> Floats:
    """The factors (ring, P) on the parameters, where the probe has these shares of its peak intensity."""
    scales = np.ones((len(intensity), len(tree.bands) + 2 * len(tree.lasers)))
    for name, power in _intensity_powers(tree).items():
        scales[:, tree.rabi_index[name]] = intensity ** (power / 2)
    return scales


def _intensity_powers(tree: LevelTree) -> dict[str, float]:
    """Each laser's intensity goes as s to the power (w_probe/w)². One with no waist is uniform."""
    probe = tree.si.probe.waist
    assert probe is not None  # a scenario derives it where it is not written
    ratios = {name: probe / (beam.waist or math.inf) for name, beam in tree.si.lasers.items()}
    return {name: min(ratio, _NARROWEST) ** 2 for name, ratio in ratios.items()}
