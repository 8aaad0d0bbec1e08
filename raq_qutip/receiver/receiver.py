"""The receiver as users meet it: quantities in, quantities out."""

from functools import cached_property
from typing import Any

import numpy as np
import qutip
from scipy.constants import Boltzmann

from raq_qutip.errors import InputError
from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.cell import VapourCell
from raq_qutip.receiver.deafness import bounded_ratio, warn_if_deaf
from raq_qutip.receiver.results import Link, Response
from raq_qutip.scenario import load_scenario
from raq_qutip.units import Quantity, to_si_array


class Receiver:
    """A receiver."""

    def __init__(self, scenario: Any) -> None:
        self.scenario = load_scenario(scenario)
        self._cell = VapourCell(self.scenario.si)

    def __reduce__(self) -> tuple:
        return Receiver, (self.scenario,)

    @cached_property
    def adapter(self) -> TransconductanceAdapter:
        warn_if_deaf(self._cell, self._cell.lo, self._cell.at(self._cell.lo))
        return TransconductanceAdapter(self._cell)

    def hamiltonian(self, lo: Any = None) -> qutip.Qobj:
        return self._cell.ladder.hamiltonian(self._cell.ladder.settings(self._fields(lo)))

    def collapse_operators(self) -> list[qutip.Qobj]:
        return self._cell.ladder.collapse_operators()

    def steady_state(self, lo: Any = None) -> qutip.Qobj:
        return qutip.Qobj(self._cell.vapour.state(self._cell.ladder.settings(self._fields(lo)[None]))[0])

    def response(self, lo: Any = None) -> Response:
        cell, fields = self._cell, self._fields(lo)
        point = cell.at(fields)
        warn_if_deaf(cell, fields, point)
        noise = cell.readout.total_noise(point.photocurrent, point.transconductance)
        per_kelvin = (point.transconductance * cell.readout.conversion) ** 2 * Boltzmann
        return Response(
            lo=Quantity(fields, "V/m"),
            coherence=point.coherence[()],
            transmission=np.exp(point.log_transmission.value),
            photocurrent=Quantity(point.photocurrent, "A"),
            transconductance=Quantity(point.transconductance, "S"),
            jacobian=Quantity(point.jacobian, "S*m/V"),
            noise_temperature=Quantity(
                bounded_ratio(noise[..., None], per_kelvin * cell.si.readout.bandwidth), "K"
            ),
        )

    def link(self, lo: Any = None) -> Link:
        gain, electronic = self.adapter.exact(self._fields(lo))
        covariance = np.tensordot(gain**2, self.adapter.blackbody_covariance, 1)
        return Link(gain, covariance + electronic[..., None, None] * np.eye(covariance.shape[-1]))

    def _fields(self, lo: Any) -> Floats:
        if lo is None:
            return self._cell.lo.copy()
        fields = np.atleast_1d(to_si_array(lo, "field", "lo", sign="nonnegative"))
        if fields.shape[-1] != len(self._cell.lo):
            raise InputError(f"lo: got the shape {fields.shape}")
        return fields
