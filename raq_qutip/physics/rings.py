"""The beams' cross-section, as rings that are absorbed one by one and summed by the photodiode."""

from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Floats
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.vapour import Derivatives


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
    return Rings(np.ones(1), np.ones((1, len(tree.bands) + 2 * len(tree.lasers))))
