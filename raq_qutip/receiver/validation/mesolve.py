"""The probe's transmission under any signal by ``qutip.mesolve``: the check of the compiled time domain."""

import numpy as np
import qutip

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.propagation import exit_amplitude, rings, velocity_classes
from raq_qutip.physics.time_domain import VELOCITY_NODES, depth_step
from raq_qutip.physics.vapour import Vapour


def transmission(cell: VapourCell, lo: Floats, times: Floats, envelope: Complexes) -> Floats:
    """T (time,) for one waveform (time, M) at one LO point. Each velocity class and depth is one run."""

    def slab(parameters: Floats, probe: Floats | None) -> tuple[float, Floats]:
        depth = np.zeros(len(times))
        for vapour, classes, weights in velocity_classes(cell, parameters, VELOCITY_NODES):
            depth += weights @ [
                _absorption(vapour, one, times - times[0], envelope, probe) for one in classes
            ]
        return depth[0], depth - depth[0]

    total = np.zeros(len(times))
    for weight, entrance, steady in rings(cell, lo):
        if cell.si.cell.depletion:
            change = (1 + exit_amplitude(cell, entrance, steady, slab, depth_step(cell))) ** 2
        else:
            change = np.exp(-slab(entrance, None)[1])
        total += weight * np.exp(steady) * change
    return total


def _absorption(
    vapour: Vapour, parameters: Floats, times: Floats, envelope: Complexes, probe: Floats | None
) -> Floats:
    """Im ρ21(t) of one atom, while the probe's amplitude is 1 + ``probe`` times its steady value."""
    model = vapour.model
    drives = [] if probe is None else [(model.terms[vapour.probe], parameters[vapour.probe] * probe)]
    for term, quadrature, signal in zip(model.terms, model.quadratures, envelope.T, strict=False):
        drives += [(term, signal.real), (quadrature, signal.imag)]
    driven = [
        [qutip.liouvillian(term), np.ascontiguousarray(values)] for term, values in drives if values.any()
    ]
    # QuTiP's spline takes steps that differ by under 1e-8 for equal, so count time in shortest steps.
    unit, method = float(np.diff(times).min()), "lsoda" if vapour.tree.si.cell.doppler else "adams"
    undriven = qutip.liouvillian(model.hamiltonian(parameters), model.collapse)
    generator = unit * qutip.QobjEvo([undriven, *driven], tlist=times / unit)
    return _evolve(
        generator, qutip.steadystate(undriven).to("dense"), times / unit, model.coherence, method
    ).imag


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
