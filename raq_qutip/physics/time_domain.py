"""The photocurrent under any signal, by ``qutip.mesolve``: no linearisation and no steady-state shortcut."""

import math

import numpy as np
import qutip

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.errors import InputError
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.doppler import velocity_poles, velocity_rule

_DEEPEST_CELL = 20.0  # optical depth; each unit of it costs four runs of every velocity class
_PANEL_NODES, _REACH = 6, 4.5  # a short velocity rule: only the change from the steady state rests on it


def log_transmission(cell: VapourCell, lo: Floats, times: Floats, envelope: Complexes) -> Floats:
    """ln T(t), from the LO's steady state at ``times[0]``, under the signals ``envelope`` (time, M)."""
    steady, parameters = float(cell.log_transmission(lo).value), cell.tree.parameters(lo)
    if cell.si.cell.depletion:
        return steady + _through_thick_cell(cell, parameters, times, envelope, steady)
    absorption = _absorption(cell, parameters, times, envelope, np.zeros(len(times)))
    return steady - cell.vapour.depth_per_coherence(parameters) * (absorption - absorption[0])


def _through_thick_cell(
    cell: VapourCell, parameters: Floats, times: Floats, envelope: Complexes, steady: float
) -> Floats:
    """The change of ln T. Runge–Kutta steps carry it through the cell, with the steady ln P as the ruler."""
    if steady < -_DEEPEST_CELL:
        raise InputError(
            f"cell.depletion: the cell is opaque, with an optical depth of {-steady:.3g}, and the time "
            f"domain takes at most {_DEEPEST_CELL:g}. Lower cell.density or cell.length, or set cell.doppler."
        )

    def slope(u: float, change: Floats) -> Floats:
        inside = parameters.copy()
        inside[cell.vapour.probe] *= math.exp(u / 2)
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
    cell: VapourCell, parameters: Floats, times: Floats, envelope: Complexes, log_power: Floats
) -> Floats:
    """Im ρ21(t), averaged over velocity, while ln P of the probe is off its steady value by ``log_power``."""
    model, probe, times = cell.vapour.model, cell.vapour.probe, times - times[0]
    drives = [(model.terms[probe], parameters[probe] * np.expm1(log_power / 2))]
    for term, quadrature, signal in zip(model.terms, model.quadratures, envelope.T, strict=False):
        drives += [(term, signal.real), (quadrature, signal.imag)]
    driven = [
        [qutip.liouvillian(term), np.ascontiguousarray(values)] for term, values in drives if values.any()
    ]
    velocities: Floats = np.zeros(1)
    weights: Floats = np.ones(1)
    if cell.si.cell.doppler:
        poles = velocity_poles(cell.vapour.equations, parameters[None])
        velocities, weights, _ = velocity_rule(poles, _PANEL_NODES, _REACH)

    total = np.zeros(len(times))
    # QuTiP's spline takes steps that differ by under 1e-8 for equal, so count time in shortest steps.
    unit, method = float(np.diff(times).min()), "lsoda" if cell.si.cell.doppler else "adams"
    for velocity, weight in zip(velocities, weights, strict=True):
        moving = parameters + velocity * model.doppler_shift
        undriven = qutip.liouvillian(model.hamiltonian(moving), model.collapse)
        generator = unit * qutip.QobjEvo([undriven, *driven], tlist=times / unit)
        start = qutip.steadystate(undriven).to("dense")
        total += weight * _evolve(generator, start, times / unit, model.coherence, method).imag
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
