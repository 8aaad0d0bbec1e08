"""The atoms at one place in the cell: the fast solver, its check, and the average over velocity."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from raq_qutip.errors import InputError
from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver import programs
from raq_qutip.receiver.doppler import velocity_poles, velocity_rule
from raq_qutip.receiver.equations import Complexes, Equations, density_matrix
from raq_qutip.receiver.interpreter import run, run_weighted
from raq_qutip.receiver.ladder import Ladder
from raq_qutip.receiver.tape import Program
from raq_qutip.scenario.resolved import Resolved

Solver = Callable[[Floats], Floats]

_MATRIX_ENTRIES_AT_ONCE = 200_000


class Slopes(NamedTuple):
    """A real function of the LO fields: its value (...), gradient (..., M) and Hessian (..., M, M)."""

    value: Floats
    gradient: Floats
    hessian: Floats


class Vapour:
    """Solves for batches of settings (point, M + 3), averaged over velocity if the cell has Doppler on."""

    def __init__(self, si: Resolved) -> None:
        _refuse_dark_levels(si)
        self.ladder = Ladder(si)
        self.equations = Equations(self.ladder)
        self._doppler = si.cell.doppler
        self._batch = max(1, _MATRIX_ENTRIES_AT_ONCE // self.equations.size**2)
        self.equations.require_unique(self.ladder.settings(np.array([[band.lo for band in si.bands]])))

    @cached_property
    def slopes_program(self) -> Program:
        return programs.slopes_program(self.equations)

    @cached_property
    def _state_program(self) -> Program:
        return programs.state_program(self.equations)

    @cached_property
    def _modulation_program(self) -> Program:
        return programs.modulation_program(self.equations)

    def state(self, settings: Floats) -> Complexes:
        """The steady state ρ (point, level, level)."""
        unknowns = self._solve(self._state_program, self.equations.state, settings)
        return density_matrix(unknowns, self.ladder.levels)

    def coherence(self, settings: Floats) -> tuple[Complexes, Slopes]:
        """ρ21 (point,), and Im ρ21 with its derivatives by the LO fields."""
        bands = self.ladder.bands
        out = self._solve(self.slopes_program, self.equations.slopes, settings)
        hessian = out[:, 2 + bands :].reshape(-1, bands, bands)
        return out[:, 0] + 1j * out[:, 1], Slopes(out[:, 1], out[:, 2 : 2 + bands], hessian)

    def modulation(self, settings: Floats, offsets: Floats) -> tuple[Floats, Complexes]:
        """Im ρ21 (point,), and its response (point, M + 1) at the angular frequencies ``offsets`` (point,).

        The response is per V/m of a sideband in each band, then per rad/s of the probe's Rabi frequency.
        """
        inputs = np.column_stack([settings, offsets])
        out = self._solve(self._modulation_program, self.equations.modulation, inputs)
        real, imaginary = np.split(out[:, 1:], 2, axis=1)
        return out[:, 0], real + 1j * imaginary

    def _solve(self, program: Program, pivoted: Solver, inputs: Floats) -> Floats:
        if self._doppler and len(inputs):
            return self._in_batches(lambda batch: self._average(program, pivoted, batch), inputs)
        out = run(program, inputs)
        doubtful = _doubtful(out)
        if doubtful.size:
            out[doubtful, :-2] = self._in_batches(
                lambda batch: pivoted(self._unique(batch)), inputs[doubtful]
            )
        return out[:, :-2]

    def _average(self, program: Program, pivoted: Solver, inputs: Floats) -> Floats:
        settings, offsets = np.split(inputs, [len(self.equations.terms)], axis=1)
        try:
            poles = velocity_poles(self.equations, settings, offsets[:, 0] if offsets.size else None)
        except np.linalg.LinAlgError:
            self._unique(inputs)
            raise
        nodes, weights, starts = velocity_rule(poles)
        direction = np.append(self.ladder.doppler_shift(), np.zeros(offsets.shape[1]))
        out = run_weighted(program, inputs, direction, nodes, weights, starts)
        for point in _doubtful(out):
            own = slice(starts[point], starts[point + 1])
            classes = self._unique(inputs[point : point + 1]) + nodes[own, None] * direction
            each = run(program, classes)
            doubtful = _doubtful(each)
            if doubtful.size:
                each[doubtful, :-2] = self._in_batches(pivoted, classes[doubtful])
            out[point, :-2] = weights[own] @ each[:, :-2]
        return out[:, :-2]

    def _unique(self, inputs: Floats) -> Floats:
        self.equations.require_unique(inputs[:, : len(self.equations.terms)])
        return inputs

    def _in_batches(self, solve: Solver, inputs: Floats) -> Floats:
        return np.vstack([solve(inputs[i : i + self._batch]) for i in range(0, len(inputs), self._batch)])


def _doubtful(out: Floats) -> np.ndarray:
    """The points whose error estimate is too large, or no number."""
    return np.flatnonzero(~(out[:, -2:] >= 0).all(axis=1))


def _refuse_dark_levels(si: Resolved) -> None:
    keys = [f"bands.{index}.decay" for index, band in enumerate(si.bands) if band.decay == 0]
    if len(keys) > 1 and si.cell.transit_rate == 0:
        raise InputError(
            f"{', '.join(keys)}: got 0 for each. Two band levels that never decay hold a dark superposition, "
            "so the ladder has no unique steady state, or one that hangs on the last digit of their "
            "detunings. Give all but one a decay such as '1 kHz', or set cell.transit_rate."
        )
