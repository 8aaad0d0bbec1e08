"""The beams' cross-section, as rings that are absorbed one by one and summed by the photodiode."""

import math
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Floats
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.vapour import Derivatives

# In each panel. Motion smooths how the atoms depend on the intensity.
_RINGS_AT_REST, _RINGS, _FEW_RINGS = 32, 12, 7
_FALLS = (3.5, 11.0)  # panels end where the log of a laser's intensity has fallen by this much
_OUTERMOST_EDGE = 2.5  # the same for the probe; beyond it a panel would carry little light
_UNSATURATED = 0.025  # below about this share of its peak, the probe no longer pumps the atoms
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


def beam_rings(tree: LevelTree, few: bool) -> Rings:
    """One ring for uniform beams, and a quadrature for Gaussian ones.

    At the radius r the probe has the share s = exp(−2r²/w²) of its intensity on the axis, and its power is
    spread evenly over s from 0 to 1. The atoms respond to ln s until they stop saturating, so the rings
    are Gauss–Legendre nodes in ln(s + s0). A narrower laser gets further panels near the axis.
    """
    si = tree.si
    if si.cell.profile == "uniform":
        return Rings(np.ones(1), np.ones((1, len(tree.bands) + 2 * len(tree.lasers))))
    nodes = _RINGS_AT_REST if not si.cell.doppler else _FEW_RINGS if few else _RINGS
    falls = {fall / power for power in _intensity_powers(tree).values() for fall in _FALLS if power}
    edges = np.array([0, *sorted(math.exp(-fall) for fall in falls if fall < _OUTERMOST_EDGE), 1])
    abscissae, weights = np.polynomial.legendre.leggauss(nodes)
    logs = np.log(edges + _UNSATURATED)[:, None]
    widths = np.diff(logs, axis=0)
    shifted = np.exp(logs[:-1] + widths * (abscissae + 1) / 2)
    shares = (shifted * widths * weights).ravel()
    return Rings(shares / shares.sum(), _scales(tree, shifted.ravel() - _UNSATURATED))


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
