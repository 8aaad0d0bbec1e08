"""QuTiP's Liouvillian as sparse, real, linear equations, and their solution with pivoting.

The unknowns x are the populations and the real and imaginary parts of the coherences. Those that the
Liouvillian does not connect to a population stay zero, and are left out.
"""

from typing import Any

import numpy as np
import qutip
from numpy.typing import NDArray
from scipy import sparse

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats, Integers
from raq_qutip._numerics.pivoted import MatrixFamily
from raq_qutip.physics.operators import AtomModel

TRACE_ROW = 0  # one population's equation follows from the others, and gives way to tr ρ = 1
_SINGULAR_CONDITION = 1e15


class Equations:
    """E·dx/dt = A·x − b, with A = fixed + Σ parameter_k·terms_k. E is 1 but for a zero in the trace's row.

    ρ21 is coherence·x. The methods `state`, `derivatives` and `modulation` give what the functions of the
    same names in ``programs`` record, slowly and stably.
    """

    def __init__(self, model: AtomModel) -> None:
        self.model, self.bands, self._states = model, len(model.quadratures), model.fixed.shape[0]
        basis = _real_basis(self._states)
        dual = basis.conj().T.multiply(1 / abs(basis).sum(axis=0)[:, None]).tocsr()
        generators = [qutip.liouvillian(model.fixed, model.collapse)]
        generators += [qutip.liouvillian(term) for term in (*model.terms, *model.quadratures)]
        matrices = [(dual @ _sparse(generator) @ basis).real for generator in generators]
        kept = _connected(sum(abs(matrix) for matrix in matrices), np.eye(self._states, dtype=bool).ravel())
        self._basis, self.size = basis[:, kept], len(kept)

        self.evolving = sparse.diags_array((np.arange(self.size) != TRACE_ROW).astype(float)).tocsr()  # E
        fixed, *terms = (self.evolving @ matrix[kept][:, kept] for matrix in matrices)
        self.terms, self.quadratures = terms[: len(model.terms)], terms[len(model.terms) :]
        self.right_side = np.zeros(self.size)  # b
        self.right_side[TRACE_ROW] = abs(fixed).max() or 1.0  # the trace's row gets the size of the others
        trace = self.functional(qutip.qeye_like(model.fixed)).real
        self.fixed = fixed + sparse.csr_array(self.right_side[:, None]) @ sparse.csr_array(trace[None])
        self.coherence = self.functional(model.coherence)
        self._family = MatrixFamily([self.fixed, *self.terms, self.evolving])

    def functional(self, operator: qutip.Qobj) -> Complexes:
        """The vector c for which tr(operator·ρ) = c·x."""
        return self._basis.T @ operator.full().ravel()

    def density_matrix(self, unknowns: Floats) -> Complexes:
        """ρ (point, state, state) from x (point, size)."""
        return (self._basis @ unknowns.T).reshape(self._states, self._states, -1).T

    def solve(
        self, parameters: Floats, right: NDArray[Any], offset: Floats | None = None, transposed: bool = False
    ) -> NDArray[Any]:
        """(A − iδ·E)⁻¹·right, of shape (point, size, n), at parameters (point, P) and offsets δ (point,)."""
        return self._family.solve(self._coefficients(parameters, offset), right, transposed)

    def is_singular(self, parameters: Floats) -> Booleans:
        """Whether rounding alone would pick the steady state, for each point."""
        with np.errstate(all="ignore"):
            return ~(self._family.condition(self._coefficients(parameters)) < _SINGULAR_CONDITION)

    def sideband_drives(self, probe: int) -> list[sparse.csr_array]:
        """What exp(iδt) adds to A: as a single sideband in each band, then in the parameter ``probe``."""
        pairs = zip(self.terms, self.quadratures, strict=False)
        return [*(term - 1j * quadrature for term, quadrature in pairs), self.terms[probe]]

    def state(self, parameters: Floats) -> Floats:
        return self.solve(parameters, self.right_side[:, None])[..., 0]

    def derivatives(self, parameters: Floats) -> Floats:
        state, fields, absorption = self.state(parameters), self.terms[: self.bands], self.coherence.imag
        first = -self.solve(parameters, _applied(fields, state))
        adjoint = self.solve(parameters, absorption[:, None], transposed=True)[..., 0]
        half = -_applied([field.T for field in fields], adjoint).mT @ first
        second = (half + half.mT).reshape(len(parameters), self.bands**2)
        return np.column_stack([state @ self.coherence.real, state @ absorption, absorption @ first, second])

    def modulation(self, parameters_and_offset: Floats, probe: int) -> Floats:
        parameters, offset = parameters_and_offset[:, :-1], parameters_and_offset[:, -1]
        state, absorption = self.state(parameters), self.coherence.imag
        response = -absorption @ self.solve(parameters, _applied(self.sideband_drives(probe), state), offset)
        return np.column_stack([state @ absorption, response.real, response.imag])

    def _coefficients(self, parameters: Floats, offset: Floats | None = None) -> NDArray[Any]:
        ones = np.ones(len(parameters))
        return np.column_stack([ones, parameters, 0 * ones if offset is None else -1j * offset])


def _applied(matrices: list[sparse.csr_array], vectors: Floats) -> NDArray[Any]:
    """Each matrix times each vector (point, size), as (point, size, matrix)."""
    products = np.array([matrix @ vectors.T for matrix in matrices])
    return products.reshape(len(matrices), *vectors.T.shape).T


def _sparse(operator: qutip.Qobj) -> sparse.csr_array:
    return sparse.csr_array(operator.to("csr").data.as_scipy())


def _real_basis(states: int) -> sparse.csr_array:
    """From a real square matrix, row by row, to ρ with its columns stacked as QuTiP does.

    The real matrix has the populations on its diagonal, Re ρ_ij below it, and Im ρ_ij at the mirrored place.
    """
    row, column = np.indices((states, states)).reshape(2, -1)
    own, mirrored = column * states + row, row * states + column
    at_own = np.select([row > column, row < column], [1, -1j], 0.5)
    entries = np.append(at_own, at_own.conj()), (np.append(own, mirrored), np.tile(mirrored, 2))
    return sparse.csr_array(entries)


def _connected(pattern: sparse.csr_array, reached: Booleans) -> Integers:
    """The unknowns that are driven, however indirectly, by those in ``reached``."""
    while ((more := reached | (pattern @ reached > 0)) != reached).any():
        reached = more
    return np.flatnonzero(reached)
