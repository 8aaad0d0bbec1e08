"""The photocurrent under any signal, by ``qutip.mesolve``: no linearisation and no steady-state shortcut."""

import math

import numpy as np
import qutip

from raq_qutip.errors import InputError
from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.cell import VapourCell
from raq_qutip.receiver.doppler import velocity_poles, velocity_rule
from raq_qutip.receiver.equations import Complexes
from raq_qutip.receiver.ladder import GROUND, INTERMEDIATE, PROBE_RABI

_DEEPEST_CELL = 20.0  # optical depth; each unit of it costs four runs of every velocity class
_PANEL_NODES, _REACH = 6, 4.5  # a short velocity rule: only the change from the steady state rests on it


def photocurrent(cell: VapourCell, lo: Floats, times: Floats, envelope: Complexes) -> Floats:
    """I(t) in A, from the LO's steady state at ``times[0]``, under the signals ``envelope`` (time, M)."""
    steady = float(cell.at(lo).log_transmission.value)
    setting = cell.ladder.settings(lo)
    if cell.si.cell.depletion:
        change = _through_thick_cell(cell, setting, times, envelope, steady)
    else:
        absorption = _absorption(cell, setting, times, envelope, np.zeros(len(times)))
        change = cell.depth * (absorption - absorption[0])
    return cell.readout.clear_photocurrent * np.exp(steady + change)


def _through_thick_cell(
    cell: VapourCell, setting: Floats, times: Floats, envelope: Complexes, steady: float
) -> Floats:
    """The change of ln T. Runge–Kutta steps carry it through the cell, with the steady ln P as the ruler."""
    if steady < -_DEEPEST_CELL:
        raise InputError(
            f"cell.depletion: the cell is opaque, with an optical depth of {-steady:.3g}, and the time "
            f"domain takes at most {_DEEPEST_CELL:g}. Lower cell.density or cell.length, or set cell.doppler."
        )

    def slope(u: float, change: Floats) -> Floats:
        inside = setting.copy()
        inside[PROBE_RABI] *= math.exp(u / 2)
        alpha = _absorption(cell, inside, times, envelope, change) * np.exp(-change / 2)
        return alpha / alpha[0] - 1 if alpha[0] else np.zeros(len(times))

    steps = math.ceil(-steady * (1 if cell.si.cell.doppler else 4)) or 1
    step, change = steady / steps, np.zeros(len(times))
    for u in step * np.arange(steps):
        first = slope(u, change)
        second = slope(u + step / 2, change + step / 2 * first)
        third = slope(u + step / 2, change + step / 2 * second)
        fourth = slope(u + step, change + step * third)
        change = change + step / 6 * (first + 2 * second + 2 * third + fourth)
    return change


def _absorption(
    cell: VapourCell, setting: Floats, times: Floats, envelope: Complexes, log_power: Floats
) -> Floats:
    """Im ρ21(t), averaged over velocity, while ln P of the probe is off its setting by ``log_power``."""
    ladder, times = cell.ladder, times - times[0]
    drives = [(ladder.setting_terms()[PROBE_RABI], setting[PROBE_RABI] * np.expm1(log_power / 2))]
    for band, signal in enumerate(envelope.T):
        drives += [(ladder.field_term(band, 1), signal.real), (ladder.field_term(band, 1j), signal.imag)]
    driven = [
        [qutip.liouvillian(term), np.ascontiguousarray(values)] for term, values in drives if values.any()
    ]
    velocities: Floats = np.zeros(1)
    weights: Floats = np.ones(1)
    if cell.si.cell.doppler:
        poles = velocity_poles(cell.vapour.equations, setting[None])
        velocities, weights, _ = velocity_rule(poles, _PANEL_NODES, _REACH)

    coherence = qutip.projection(ladder.levels, GROUND, INTERMEDIATE)
    collapse, total = ladder.collapse_operators(), np.zeros(len(times))
    # QuTiP's spline takes steps that differ by under 1e-8 for equal, so count time in shortest steps.
    unit, method = float(np.diff(times).min()), "lsoda" if cell.si.cell.doppler else "adams"
    for velocity, weight in zip(velocities, weights, strict=True):
        moving = setting + velocity * ladder.doppler_shift()
        undriven = qutip.liouvillian(ladder.hamiltonian(moving), collapse)
        generator = unit * qutip.QobjEvo([undriven, *driven], tlist=times / unit)
        start = qutip.steadystate(undriven).to("dense")
        total += weight * _evolve(generator, start, times / unit, coherence, method).imag
    return total


def _evolve(
    generator: qutip.QobjEvo, state: qutip.Qobj, times: Floats, observable: qutip.Qobj, method: str
) -> Complexes:
    """One run for each stretch of similar steps, so that the solver cannot stride over a short pulse."""
    steps, values = np.diff(times), np.empty(len(times), dtype=complex)
    first = 0
    while first < len(steps):
        unlike = np.abs(np.log2(steps[first:] / steps[first])) > 1
        last = first + int(np.argmax(unlike)) if unlike.any() else len(steps)
        options = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**9, "method": method, "store_final_state": True}
        options["max_step"] = float(steps[first:last].max())
        run = qutip.mesolve(generator, state, times[first : last + 1], e_ops=[observable], options=options)
        values[first : last + 1], state, first = run.expect[0], run.final_state, last
    return values
