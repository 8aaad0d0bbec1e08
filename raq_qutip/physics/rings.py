"""The beams' cross-section, as rings that are absorbed one by one and summed by the photodiode."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from raq_qutip._numerics.aliases import Floats
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.vapour import Derivatives

# In each panel. Motion smooths how the atoms depend on the intensity.
_RINGS_AT_REST, _RINGS, _RINGS_WITH_SUBLEVELS = 24, 10, 6
_FALLS = (3.5, 11.0)  # panels end where the log of a laser's intensity has fallen by this much
_OUTERMOST_EDGE = 2.5  # the same for the probe; beyond it a panel would carry little light
_STRETCH = 1.5  # the outer panel is laid in s^(1/1.5), since the atoms stop saturating near s = 0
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


def beam_rings(tree: LevelTree) -> Rings:
    """One ring for uniform beams, and a quadrature for Gaussian ones.

    At the radius r the probe has the share s = exp(−2r²/w²) of its intensity on the axis, and its power is
    spread evenly over s from 0 to 1. So the rings are the nodes of a Gauss rule in s. A narrower laser
    changes faster with s, and gets further panels near the axis.
    """
    si = tree.si
    if si.cell.profile == "uniform":
        return Rings(np.ones(1), np.ones((1, len(tree.bands) + 2 * len(tree.lasers))))
    nodes = _RINGS_AT_REST if not si.cell.doppler else _RINGS_WITH_SUBLEVELS if si.sublevels else _RINGS
    falls = {fall / power for power in _intensity_powers(tree).values() for fall in _FALLS if power}
    edges = np.array([*sorted(math.exp(-fall) for fall in falls if fall < _OUTERMOST_EDGE), 1])
    abscissae, weights = roots_jacobi(nodes, 0, _STRETCH - 1)
    intensity, shares = edges[0] * ((abscissae + 1) / 2) ** _STRETCH, edges[0] * weights / weights.sum()
    (abscissae, weights), widths = roots_jacobi(nodes, 0, 0), np.diff(edges)[:, None]
    intensity = np.append(intensity, edges[:-1, None] + widths * (abscissae + 1) / 2)
    return Rings(np.append(shares, widths * weights / 2), _scales(tree, intensity))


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
