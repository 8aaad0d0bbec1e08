"""Mutual coupling between side-by-side half-wave dipoles, by the induced-EMF method."""

import numpy as np
from scipy.constants import c, mu_0
from scipy.special import sici

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.physics.blackbody import carrier_wavelengths
from raq_qutip.scenario import ScenarioLike, load_scenario
from raq_qutip.scenario.geometry import separations

_OHMS = mu_0 * c / (4 * np.pi)


def _exponential_integral(u: float | Floats) -> Complexes:
    """E(u) = Ci u − i·Si u."""
    sine, cosine = sici(u)
    return cosine - 1j * sine


SELF_IMPEDANCE = complex(_OHMS * (np.euler_gamma + np.log(2 * np.pi) - _exponential_integral(2 * np.pi)))


def mutual_impedance(distance: Floats) -> Complexes:
    """Z_12 = (η0/4π)·(2E(u0) − E(u1) − E(u2)) in Ω, at a positive distance d in wavelengths.

    u0 = 2πd, and u1, u2 = √(u0² + π²) ± π (Balanis, Antenna Theory, chapter 8: side-by-side dipoles).
    """
    u0 = 2 * np.pi * distance
    u1 = np.hypot(u0, np.pi) + np.pi
    u2 = u0**2 / u1  # hypot − π, without the cancellation
    return _OHMS * (2 * _exponential_integral(u0) - _exponential_integral(u1) - _exponential_integral(u2))


def coupling_matrices(scenario: ScenarioLike) -> Complexes:
    """The matrices C, complex (band, element, element), that turn a channel H into C·H for a dipole array.

    C = (Z_A + Z_L)(Z + Z_L·I)⁻¹ has no unit. Z is the impedance matrix of side-by-side half-wave dipoles at
    the cells' positions, in each band's wavelengths, Z_A its diagonal, and Z_L = Z_A* the matched load.

    >>> coupling_matrices("dual-band").shape
    (2, 5, 5)
    """
    si = load_scenario(scenario).si
    si.require_bands("the coupling between elements")
    pairs = np.triu_indices(si.array.elements, 1)
    # A line or a grid has few distinct distances, and the integrals are slow.
    distances, of_pair = np.unique(separations(si.array.positions)[pairs], return_inverse=True)
    mutual = mutual_impedance(distances / carrier_wavelengths(si)[:, None])[:, of_pair]
    loaded = 2 * SELF_IMPEDANCE.real
    impedance = np.full((len(si.bands), si.array.elements, si.array.elements), loaded, complex)
    impedance[:, *pairs] = impedance.mT[:, *pairs] = mutual
    return np.asarray(loaded * np.linalg.inv(impedance), complex)
