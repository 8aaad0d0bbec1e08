"""The physics of one atom, as QuTiP operators in rad/s. Every solver takes its terms from here.

Index 0 is the ground level, 1 the intermediate level, 2 the Rydberg level and 3 + m the level of band m.
"""

import math
from collections.abc import Iterable

import numpy as np
import qutip
from scipy.constants import Boltzmann, hbar

from raq_qutip.gain_kernel import Floats
from raq_qutip.scenario.resolved import Resolved

GROUND, INTERMEDIATE, RYDBERG, FIRST_BAND = 0, 1, 2, 3

# A setting is a vector: the LO field of each band in V/m, then these three in rad/s.
PROBE_RABI, PROBE_DETUNING, CONTROL_DETUNING = -3, -2, -1


class Ladder:
    """The Hamiltonian, which is affine in the setting, and the collapse operators."""

    def __init__(self, si: Resolved) -> None:
        self.si = si
        self.bands = len(si.bands)
        self.levels = FIRST_BAND + self.bands

    def settings(self, lo: Floats) -> Floats:
        """The settings (..., M + 3) of an atom at rest at the cell's entrance, for LO fields (..., M)."""
        settings = np.empty((*lo.shape[:-1], self.bands + 3))
        settings[..., : self.bands] = lo
        settings[..., self.bands :] = self.si.probe.rabi, self.si.probe.detuning, self.si.control.detuning
        return settings

    def doppler_shift(self) -> Floats:
        """The change of the setting for an atom that moves with the probe at sqrt(kT/m)."""
        speed = math.sqrt(Boltzmann * self.si.cell.temperature / self.si.mass)
        shift = np.zeros(self.bands + 3)
        shift[PROBE_DETUNING] = -2 * math.pi * speed / self.si.probe.wavelength
        shift[CONTROL_DETUNING] = 2 * math.pi * speed / self.si.control.wavelength
        return shift

    def hamiltonian(self, setting: Floats) -> qutip.Qobj:
        terms = zip(setting, self.setting_terms(), strict=True)
        return sum((float(value) * term for value, term in terms), self.fixed_term())

    def fixed_term(self) -> qutip.Qobj:
        """The part of the Hamiltonian that no setting changes: the control beam and the RF detunings."""
        term = self._coupling(RYDBERG, INTERMEDIATE, self.si.control.rabi)
        for level, band in enumerate(self.si.bands, FIRST_BAND):
            term -= (band.detuning if band.above else -band.detuning) * self._projector([level])
        return term

    def setting_terms(self) -> list[qutip.Qobj]:
        """The derivative of the Hamiltonian by each entry of the setting."""
        return [
            *(self.field_term(band, 1) for band in range(self.bands)),
            self._coupling(INTERMEDIATE, GROUND, 1),
            -self._projector(range(INTERMEDIATE, self.levels)),
            -self._projector(range(RYDBERG, self.levels)),
        ]

    def field_term(self, index: int, envelope: complex) -> qutip.Qobj:
        """What the RF field Re[envelope·exp(iωt)], in V/m and at the LO's frequency ω, adds."""
        band = self.si.bands[index]
        # The part of the field that turns as exp(-iωt) is the one that lifts the atom.
        amplitude = envelope.conjugate() if band.above else envelope
        return self._coupling(FIRST_BAND + index, RYDBERG, amplitude * band.dipole / hbar)

    def collapse_operators(self) -> list[qutip.Qobj]:
        si = self.si
        excited, rydberg = range(INTERMEDIATE, self.levels), range(RYDBERG, self.levels)
        processes = [
            (si.probe.decay, self._jump(GROUND, INTERMEDIATE)),
            (si.control.decay, self._jump(INTERMEDIATE, RYDBERG)),
            *((band.decay, self._jump(GROUND, level)) for level, band in enumerate(si.bands, FIRST_BAND)),
            *((si.cell.transit_rate, self._jump(GROUND, level)) for level in range(self.levels)),
            (2 * math.pi * si.probe.linewidth, self._projector(excited)),
            (2 * math.pi * si.control.linewidth, self._projector(rydberg)),
            (2 * si.cell.dephasing, self._projector(rydberg)),
        ]
        return [math.sqrt(rate) * operator for rate, operator in processes if rate > 0]

    def _jump(self, to: int, start: int) -> qutip.Qobj:
        return qutip.projection(self.levels, to, start)

    def _projector(self, levels: Iterable[int]) -> qutip.Qobj:
        return qutip.qdiags(np.isin(np.arange(self.levels), list(levels)).astype(float), 0).to("csr")

    def _coupling(self, row: int, column: int, rabi: complex) -> qutip.Qobj:
        half = rabi / 2 * self._jump(row, column)
        return half + half.dag()
