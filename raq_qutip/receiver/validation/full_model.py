"""Slow answers from every sublevel of an atom, with no mirror symmetry and no reduction."""

import numpy as np
import qutip
from scipy import sparse

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip._numerics.threads import in_parallel
from raq_qutip.physics.equations import Equations
from raq_qutip.physics.operators import AtomModel
from raq_qutip.physics.vapour import Vapour


def lindblad_residual(model: AtomModel, parameters: Floats, state: Complexes) -> float:
    """The largest element of dρ/dt, by QuTiP's operator products, over that of the jumps' part alone."""
    rho, hamiltonian = qutip.Qobj(state).to("csr"), model.hamiltonian(parameters)
    arrivals = sum(jump @ rho @ jump.dag() for jump in model.collapse)
    loss = sum(jump.dag() @ jump for jump in model.collapse)
    change = -1j * qutip.commutator(hamiltonian, rho) + arrivals - qutip.commutator(loss, rho, "anti") / 2
    return float(np.abs(change.full()).max() / np.abs(qutip.Qobj(arrivals).full()).max())


def absorption(vapour: Vapour, full: Equations, parameters: Floats, offset: float) -> tuple[float, Complexes]:
    """α·L at one point (P,), and its response (M,) to a sideband ``offset`` rad/s above each LO.

    ``vapour`` gives the density and the velocity classes, and ``full`` all else.
    """
    from scipy.sparse.linalg import splu

    def affine(start: sparse.csr_array, values: Floats) -> sparse.csc_array:
        return sum((value * term for value, term in zip(values, full.terms, strict=True)), start).tocsc()

    at_rest, motion = affine(full.fixed, parameters), affine(0 * full.fixed, full.model.doppler_shift)
    drives, observable = full.sideband_drives(vapour.probe)[:-1], full.coherence.imag

    def of_class(velocity: float) -> Complexes:
        matrix = at_rest + velocity * motion
        factors = splu(matrix)
        state = factors.solve(full.right_side)
        if offset:
            factors = splu((matrix - 1j * offset * full.evolving).tocsc())
        adjoint = factors.solve(observable.astype(complex if offset else float), trans="T")
        return np.array([observable @ state, *(-adjoint @ (drive @ state) for drive in drives)])

    velocities, weights = vapour.velocity_classes(parameters, offset)
    mean = weights @ np.array(in_parallel(of_class, velocities, "velocity classes of the full model"))
    mean *= vapour.depth_per_coherence(parameters)
    return mean[0].real, mean[1:]
