"""The probe's way through an optically thick cell.

With u = ln(P/P0), the probe obeys du/dx = −α(u, E), and α ≥ 0 does not depend on x itself. So the cell's
length is the integral of τ = 1/α over u, from the exit's u up to 0. That integral is taken on Chebyshev
panels, and its derivatives by the LO fields E give those of the exit's u (implicit function theorem).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from raq_qutip._numerics.aliases import Complexes, Floats, Integers
from raq_qutip.physics.vapour import Derivatives

# Both take the points' indices (point,) and values of u (point, node).
Absorption = Callable[[Integers, Floats], Derivatives]  # α·L, with its derivatives by E
# α·L, and its response at the signal's frequency to E (point, node, M) and to u (point, node)
Modulation = Callable[[Integers, Floats], tuple[Floats, Complexes, Complexes]]

_NARROWEST_PANEL = 1e-3  # below it, only rounding can fail the check
_THIN = 1e-9  # an optical depth whose square is lost in rounding
_DARKEST = -800.0  # exp(u) has underflowed


class DepthRule:
    """Panels of so many nodes. ``tolerance`` bounds the share of τ in its last two Chebyshev terms."""

    def __init__(self, nodes: int, tolerance: float, widest_first_panel: float) -> None:
        self.tolerance, self.widest_first_panel = tolerance, widest_first_panel
        self.abscissae = chebyshev.chebpts1(nodes)  # from a panel's entrance at −1 to its exit at +1
        self.to_series = np.linalg.inv(chebyshev.chebvander(self.abscissae, nodes - 1))
        self.to_integral = chebyshev.chebint(self.to_series, lbnd=-1)
        self.to_derivative = chebyshev.chebder(self.to_series)

    def nodes(self, top: Floats, width: Floats) -> Floats:
        return top[:, None] - width[:, None] * (self.abscissae + 1) / 2


FINE = DepthRule(14, 1e-6, 3.0)
ROUGH = DepthRule(9, 1e-3, 5.0)  # for sublevels, where each node is costly


class _Panel(NamedTuple):
    """One stretch of u for each of some points. The probe leaves it at the abscissa ``end``."""

    points: Integers
    top: Floats
    width: Floats
    end: Floats
    absorption: Derivatives


def log_transmission(absorption: Absorption, entrance: Derivatives, rule: DepthRule) -> Derivatives:
    """u at the exit, with its derivatives. ``entrance`` is α·L at u = 0."""
    result = Derivatives(*(-part for part in entrance))
    first, second = np.zeros_like(entrance.gradient), np.zeros_like(entrance.hessian)
    for points, top, width, end, (alpha, gradient, hessian) in _panels(absorption, entrance.value, rule):
        tau = 1 / alpha
        relative = gradient * tau[..., None]
        tau_first = -relative * tau[..., None]
        tau_second = (2 * _outer(relative, relative) - hessian * tau[..., None, None]) * tau[..., None, None]
        integral = _weights(rule.to_integral, end) * width[:, None] / 2
        first[points] += np.einsum("pk,pkm->pm", integral, tau_first)
        second[points] += np.einsum("pk,pkmn->pmn", integral, tau_second)

        at_end = _weights(rule.to_series, end)
        end_tau = np.sum(at_end * tau, axis=1)[:, None]
        end_tau_by_u = -2 / width * np.sum(_weights(rule.to_derivative, end) * tau, axis=1)
        slope = first[points] / end_tau
        mixed = _outer(np.einsum("pk,pkm->pm", at_end, tau_first), slope)
        moved = end_tau_by_u[:, None, None] * _outer(slope, slope) + mixed + mixed.swapaxes(1, 2)
        result.value[points] = top - width * (end + 1) / 2
        result.gradient[points] = slope
        result.hessian[points] = (second[points] - moved) / end_tau[..., None]
    return result


def exit_modulation(
    absorption: Absorption, modulation: Modulation, entrance: Floats, origin: Integers, rule: DepthRule
) -> Complexes:
    """The response (case, M) of the exit's u to a sideband in each band.

    Along the cell, d(δu)/dx = −α_E(δ) − α_u(δ)·δu: the probe's own modulation drives the atoms further on.
    ``modulation`` takes the indices of cases, and case c lies at the LO point ``origin[c]``.
    """
    thin = np.flatnonzero(~(entrance[origin] > _THIN))
    by_field = modulation(thin, np.zeros((len(thin), 1)))[1][:, 0]
    result = np.zeros((len(origin), by_field.shape[1]), dtype=complex)
    result[thin] = -by_field
    to_nodes = _weights(rule.to_integral, rule.abscissae)
    for panel in _panels(absorption, entrance, rule):
        cases = np.flatnonzero(np.isin(origin, panel.points))
        rows = np.searchsorted(panel.points, origin[cases])
        width = (panel.width * (panel.end + 1) / 2)[rows]
        alpha, by_field, by_u = modulation(cases, rule.nodes(panel.top[rows], width))
        step = width[:, None] / (2 * alpha)  # dx per unit of the abscissa
        # Collocation: δu at the nodes is its value at the entrance plus the integral of its slope.
        system = np.eye(len(to_nodes)) + (step * by_u)[:, :, None] * to_nodes
        source = -step[..., None] * (by_field + by_u[..., None] * result[cases, None])
        result[cases] += _weights(rule.to_integral, np.ones(1))[0] @ np.linalg.solve(system, source)
    return result


def _panels(absorption: Absorption, entrance: Floats, rule: DepthRule) -> Iterator[_Panel]:
    """Walk down in u until each point has used up the cell. Panels that fail their check are halved."""
    top, remaining = np.zeros(len(entrance)), np.ones(len(entrance))
    latest, widest = entrance.copy(), np.full(len(entrance), rule.widest_first_panel)
    active = entrance > _THIN
    while (points := np.flatnonzero(active)).size:
        # Absorption grows as the probe weakens, so reach beyond where the latest α would end.
        width = np.minimum(widest[points], 2.2 * latest[points] * remaining[points] + _THIN)
        alpha = absorption(points, rule.nodes(top[points], width))
        series = np.abs((1 / alpha.value) @ rule.to_series.T)
        rough = (series[:, -2:].max(axis=1) > rule.tolerance * series[:, 0]) & (width > _NARROWEST_PANEL)
        widest[points] = np.where(rough, width / 2, np.maximum(widest[points], 1.5 * width))
        points, width, alpha = points[~rough], width[~rough], Derivatives(*(part[~rough] for part in alpha))

        length = (width[:, None] / (2 * alpha.value)) @ rule.to_integral.T  # a series in the abscissa
        inside = length.sum(axis=1) >= remaining[points]
        end = np.ones(len(points))
        end[inside] = _where_reached(length[inside], remaining[points][inside])
        yield _Panel(points, top[points], width, end, alpha)
        top[points] -= width
        remaining[points] -= length.sum(axis=1)
        latest[points] = alpha.value[:, -1]
        active[points] = ~inside & (top[points] > _DARKEST)


def _where_reached(series: Floats, target: Floats) -> Floats:
    """Newton's method for the abscissa at which each rising Chebyshev series reaches its target."""
    derivative = chebyshev.chebder(series.T)
    end = 2 * target / series.sum(axis=1) - 1
    for _ in range(7):
        excess = chebyshev.chebval(end, series.T, tensor=False) - target
        end = np.clip(end - excess / chebyshev.chebval(end, derivative, tensor=False), -1, 1)
    return end


def _weights(to_series: Floats, abscissa: Floats) -> Floats:
    """The weights (point, node) that take values at the nodes to a series' value at each abscissa."""
    return np.cos(np.arccos(abscissa)[:, None] * np.arange(len(to_series))) @ to_series


def _outer(left: Floats, right: Floats) -> Floats:
    return left[..., :, None] * right[..., None, :]
