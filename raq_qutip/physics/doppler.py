"""Quadratures over velocity, fitted to the poles of what they integrate.

The equations are affine in the velocity v, so ρ and all its derivatives are rational functions of v, whose
poles are the eigenvalues of a small matrix. Both rules hold however narrow or far out a resonance is.

Velocities are in units of sqrt(kT/m).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip._numerics.jit import kernel
from raq_qutip.physics.equations import Equations

ELLIPSE = 2.2
ROUGH_ELLIPSE = 1.8  # for sublevels: 2e-8 in place of 6e-11, with two thirds of the nodes
_PANEL_NODES = 16
_REACH = 7.5  # beyond it lie 6e-14 of the atoms
_LONGEST_PANEL = 5.0  # resolves the Maxwell weight itself
_SHORTEST_PANEL = 1e-12  # steps over a pole on the real axis, which only an undamped level has
_POLE_DOUBT = 0.2  # how far a pole may lie from where it was found, in the measure of `_apart`
_NEWTON_STEPS = 4

_gauss_legendre = cache(np.polynomial.legendre.leggauss)


class VelocityRule(NamedTuple):
    """Nodes and Maxwell weights for several points. Point p owns those from starts[p] to starts[p + 1]."""

    nodes: Floats
    weights: Floats
    starts: Integers


def velocity_poles(
    equations: Equations, parameters: Floats, offsets: Floats | None = None, every_m_f: bool = True
) -> Complexes:
    """The complex velocities (point, pole) at which the steady state is singular.

    With ``offsets`` (point,), in rad/s, they are those of the response at that frequency. With sublevels they
    are those of each m_F alone, at a tenth of the cost. Its ground populations are held fixed, which leaves
    out the broadening by optical pumping, and so errs towards shorter panels.
    """
    # det(A + v·B) = det A·det(1 + v·A⁻¹B), and only the columns of the moving coherences count.
    motion = equations.motion(parameters, offsets, every_m_f)
    eigenvalues = np.hstack([np.linalg.eigvals(block) for block in motion]).astype(complex)
    eigenvalues[np.abs(eigenvalues) < 1e-6] = 1e-6
    return -1 / eigenvalues


def fitted_rule(poles: Complexes, weights: Floats, error: float) -> tuple[Floats, Floats]:
    """The fewest nodes and weights that average a Lorentzian at each pole, to ``error`` over its weight.

    It is the trapezoidal rule in the phase θ(v) = 2π·v/h + Σ 2·arctan((v − Re z)/Im z), over some chosen
    poles z: a node wherever θ has turned once more, of weight 2π/θ′. Its error for a pole p is at most
    B/(1 − B) with B = |exp(iθ(p))|, times the Maxwell weight there. So the pole with the largest error is
    chosen, until none is too large. The spacing h resolves the Maxwell weight itself.
    """
    poles = poles.real + 1j * np.fmax(np.abs(poles.imag), _SHORTEST_PANEL)
    digits = math.log(10 / error)
    spacing, reach = math.pi * math.sqrt(2 / digits), math.sqrt(2 * digits)
    sizes = weights * np.exp(-(poles.real**2) / 2)
    blaschke = np.exp(-2 * math.pi * poles.imag / spacing)  # |exp(iθ)| at each pole
    chosen = []
    while (left := sizes * blaschke > error * (1 - blaschke)).any():
        poles, sizes, blaschke = poles[left], sizes[left], blaschke[left]
        chosen.append(poles[np.argmax(sizes * blaschke / (1 - blaschke))])
        blaschke *= np.fmax(_apart(poles, chosen[-1]), _POLE_DOUBT)
    centres, widths = np.real(chosen), np.imag(chosen)

    def phase_and_slope(velocity: Floats) -> tuple[Floats, Floats]:
        """In turns."""
        offset = (velocity[:, None] - centres) / widths
        phase = velocity / spacing + np.arctan(offset).sum(axis=1) / math.pi
        return phase, 1 / spacing + (1 / (widths * (1 + offset**2))).sum(axis=1) / math.pi

    near_poles = centres[:, None] + widths[:, None] * np.sinh(np.arange(-12, 12.5, 0.5))
    guesses = np.unique(np.append(np.clip(near_poles, -reach, reach), np.linspace(-reach, reach, 17)))
    phases = phase_and_slope(guesses)[0]
    turns = np.arange(math.ceil(phases[0]), math.floor(phases[-1]) + 1)
    nodes = np.interp(turns, phases, guesses)
    for _ in range(_NEWTON_STEPS):
        phase, slope = phase_and_slope(nodes)
        nodes -= (phase - turns) / slope
    return nodes, np.exp(-(nodes**2) / 2) / (math.sqrt(2 * math.pi) * slope)


def _apart(poles: Complexes, chosen: complex) -> Floats:
    """From 0 at the ``chosen`` pole, to 1 at one that is far narrower, far wider or many widths away."""
    return np.abs((poles - chosen) / (poles - np.conj(chosen)))


def exact_rule(poles: Complexes, ellipse: float = ELLIPSE) -> VelocityRule:
    """Gauss–Legendre panels for each point's poles (point, pole).

    Each panel is as long as it can be while no pole enters its Bernstein ellipse of parameter 2.2. There the
    error of 16 nodes is at most (64/15)·2.2⁻³⁰/(2.2² − 1) = 6e-11 of the integrand's largest value on the
    ellipse, times the half-length (the classical bound for analytic functions).
    """
    abscissae, weights = _gauss_legendre(_PANEL_NODES)
    real, imaginary = np.ascontiguousarray(poles.real), np.ascontiguousarray(poles.imag)
    starts, size = np.zeros(len(poles) + 1, dtype=np.int64), 32 * _PANEL_NODES * len(poles)
    while True:
        rule = VelocityRule(np.empty(size), np.empty(size), starts)
        _lay_panels(real, imaginary, _REACH, ellipse, abscissae, weights, *rule)
        if starts[-1] <= size:
            return VelocityRule(rule.nodes[: starts[-1]], rule.weights[: starts[-1]], starts)
        size = int(starts[-1])


@kernel
def _lay_panels(
    real: Floats,
    imaginary: Floats,
    reach: float,
    ellipse: float,
    abscissae: Floats,
    panel_weights: Floats,
    nodes: Floats,
    weights: Floats,
    starts: Integers,
) -> None:
    """Fill ``starts``, and as much of ``nodes`` and ``weights`` as there is room for."""
    axis = (ellipse + 1 / ellipse) / 2
    count = 0
    for point in range(len(real)):
        left = -reach
        while left < reach:
            length = reach - left if reach - left < _LONGEST_PANEL else _LONGEST_PANEL
            for pole in range(real.shape[1]):
                ahead = real[point, pole] - left
                distance = math.sqrt(ahead * ahead + imaginary[point, pole] * imaginary[point, pole])
                touching = 2 * (axis * distance - ahead) / (axis * axis - 1)  # puts the pole on the ellipse
                if touching < length:
                    length = touching
            if length < _SHORTEST_PANEL:
                length = _SHORTEST_PANEL
            for node in range(len(abscissae)):
                if count < len(nodes):
                    velocity = left + length * (abscissae[node] + 1) / 2
                    maxwell = math.exp(-velocity * velocity / 2) / math.sqrt(2 * math.pi)
                    nodes[count], weights[count] = velocity, maxwell * panel_weights[node] * length / 2
                count += 1
            left += length
        starts[point + 1] = count
