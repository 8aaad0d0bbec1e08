"""QuTiP's Liouvillian as real linear equations, and their solution by pivoted, dense algebra.

The unknowns x are ρ laid out as a real matrix: populations on the diagonal, Re ρ_ij below it and
Im ρ_ij at the mirrored place. The ground population's equation is redundant and gives way to tr ρ = 1.
"""

import numpy as np
import qutip
from numpy.typing import NDArray

from raq_qutip.errors import InputError
from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.ladder import GROUND, INTERMEDIATE, PROBE_RABI, Ladder

Complexes = NDArray[np.complex128]

TRACE_ROW = 0
_SINGULAR_CONDITION = 1e15


def density_matrix(unknowns: Floats, levels: int) -> Complexes:
    """ρ (..., level, level) from the real unknowns (..., level²)."""
    square = unknowns.reshape(*unknowns.shape[:-1], levels, levels)
    lower = np.tril(square, -1) + 1j * np.tril(square.swapaxes(-1, -2), -1)
    return lower + lower.conj().swapaxes(-1, -2) + square * np.eye(levels)


class Equations:
    """(fixed + Σ setting_k·terms_k)·x = trace_weight·e_0, for the steady state x.

    Its three solvers answer as the programs of the same names in ``programs`` do, slowly and stably.
    """

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        self.bands = ladder.bands
        self.size = ladder.levels**2
        self.real_part = INTERMEDIATE * ladder.levels + GROUND  # where ρ21 stands among the unknowns
        self.imaginary_part = GROUND * ladder.levels + INTERMEDIATE
        basis = density_matrix(np.eye(self.size), ladder.levels)
        to_vector = basis.swapaxes(1, 2).reshape(self.size, self.size).T  # QuTiP stacks columns
        from_vector = to_vector.conj().T / np.sum(np.abs(to_vector) ** 2, axis=0)[:, None]

        def real_form(hamiltonian: qutip.Qobj, *collapse: qutip.Qobj) -> Floats:
            liouvillian = qutip.liouvillian(hamiltonian, list(collapse)).to("csr").data.as_scipy()
            matrix = (from_vector @ (liouvillian @ to_vector)).real.copy()
            matrix[TRACE_ROW] = 0
            return matrix

        self.fixed = real_form(ladder.fixed_term(), *ladder.collapse_operators())
        self.trace_weight = ladder.si.probe.rabi + ladder.si.probe.decay  # of the other rows' size
        self.fixed[TRACE_ROW] = self.trace_weight * np.eye(ladder.levels).ravel()
        self.terms = np.array([real_form(term) for term in ladder.setting_terms()])
        # What a modulation exp(iδt) drives: a single sideband in each band, then the probe's amplitude.
        quadratures = np.array([real_form(ladder.field_term(band, 1j)) for band in range(self.bands)])
        self.drives = np.array([*(self.terms[: self.bands] - 1j * quadratures), self.terms[PROBE_RABI]])
        self.evolving = np.diag((np.arange(self.size) != TRACE_ROW).astype(float))

    def matrix(self, settings: Floats) -> Floats:
        """The equations' matrix (point, size, size) at settings (point, M + 3)."""
        matrix = np.tensordot(settings, self.terms, 1)
        matrix += self.fixed
        return matrix

    def require_unique(self, settings: Floats) -> None:
        """Refuse settings (point, M + 3) at which rounding alone would pick the steady state."""
        matrix = self.matrix(settings)
        if not np.isfinite(matrix).all():
            raise InputError("lo: a Rabi frequency overflows. Give fields such as '40 mV/m'.")
        with np.errstate(all="ignore"):
            matrix /= np.maximum(np.abs(matrix).max(axis=2, keepdims=True), np.finfo(float).tiny)
            singular = ~(np.linalg.cond(matrix, 1) < _SINGULAR_CONDITION)
        if singular.any():
            raise self._no_steady_state(settings[np.argmax(singular), : self.bands])

    def _no_steady_state(self, lo: Floats) -> InputError:
        si = self.ladder.si
        decays = {"probe.decay": si.probe.decay, "control.decay": si.control.decay}
        decays |= {f"bands.{index}.decay": band.decay for index, band in enumerate(si.bands)}
        slowest = [key for key, rate in decays.items() if rate <= 10 * min(decays.values())]
        return InputError(
            f"{', '.join(slowest)}: the ladder has no unique steady state at the LO fields "
            f"{', '.join(f'{field:g}' for field in lo)} V/m, because population can stay in a level that "
            "decays too slowly, or never, beside the fields and detunings. Give that level a decay such as "
            "'1 kHz', or set cell.transit_rate."
        )

    def state(self, settings: Floats) -> Floats:
        return self._steady(np.linalg.inv(self.matrix(settings)))

    def slopes(self, settings: Floats) -> Floats:
        inverse = np.linalg.inv(self.matrix(settings))
        state, adjoint = self._steady(inverse), inverse[:, self.imaginary_part]
        fields = self.terms[: self.bands]
        first = -inverse @ (fields @ state.T).T
        half = -(adjoint @ fields).swapaxes(0, 1) @ first
        second = (half + half.swapaxes(1, 2)).reshape(len(settings), -1)
        coherence = state[:, [self.real_part, self.imaginary_part]]
        return np.hstack([coherence, first[:, self.imaginary_part], second])

    def modulation(self, settings_and_offset: Floats) -> Floats:
        settings, offset = settings_and_offset[:, :-1], settings_and_offset[:, -1]
        state = self.state(settings)
        inverse = np.linalg.inv(self.matrix(settings) - 1j * offset[:, None, None] * self.evolving)
        response = -np.einsum("pi,dip->pd", inverse[:, self.imaginary_part], self.drives @ state.T)
        return np.hstack([state[:, [self.imaginary_part]], response.real, response.imag])

    def _steady(self, inverse: Floats) -> Floats:
        return self.trace_weight * inverse[:, :, TRACE_ROW]
