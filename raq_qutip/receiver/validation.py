"""The fast solver against QuTiP, on a scenario's own cell and with each effect that it turns on."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import qutip

from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver import reference
from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.cell import VapourCell
from raq_qutip.receiver.ladder import GROUND, INTERMEDIATE, PROBE_RABI, RYDBERG, Ladder
from raq_qutip.receiver.reference import STENCIL, differences
from raq_qutip.receiver.results import Check
from raq_qutip.scenario.resolved import Resolved

_STEP = 3e-3  # of each LO field
_STATE, _GRADIENT, _CURVATURE, _RESPONSE = 1e-8, 1e-5, 1e-3, 1e-6  # tolerances
# Differences lose digits. So a derivative by ln E that is below this share of the value is judged as if not.
_FLOOR = 1e-3


def validate(cell: VapourCell) -> list[Check]:
    si = cell.si
    lo = np.where(cell.lo > 0, cell.lo, cell.lo_min)  # a relative step needs a field
    slab = VapourCell(_with_cell(si, doppler=False, depletion=False))
    checks = [*_steady_states(cell, slab, lo), *_derivatives(slab, lo), *_decoherence(si), _kernel(slab, lo)]
    checks.append(_sidebands(slab, lo))
    if si.cell.doppler:
        moving = VapourCell(_with_cell(si, depletion=False))
        checks += [*_doppler(moving, lo), _sidebands(moving, lo)]
    if si.cell.depletion:
        checks += _depletion(cell, lo)
    return checks


def _steady_states(cell: VapourCell, slab: VapourCell, lo: Floats) -> Iterator[Check]:
    ladder, setting = slab.ladder, slab.ladder.settings(lo)
    detuned = setting + 2e6 * math.pi * np.array([*np.zeros(len(lo)), 0, 1.7, -2.3])
    groups = {
        "at the LO point": ladder.settings(cell.lo[None]),
        "across the LO range": ladder.settings(np.geomspace(cell.lo_min, cell.lo_max, 4)),
        "with the lasers detuned by MHz": detuned[None],
    }
    if cell.si.cell.doppler:
        groups["of moving atoms"] = setting + np.outer(
            [-2, -0.1, -1e-3, 1e-4, 0.01, 1], ladder.doppler_shift()
        )
    if cell.si.cell.depletion:
        groups["under the depleted probe"] = weakened = np.tile(setting, (2, 1))
        weakened[:, PROBE_RABI] *= np.exp(
            max(cell.at(lo).log_transmission.value, -20) * np.array([0.25, 0.5])
        )
    for name, settings in groups.items():
        expected = np.array([reference.steady_state(ladder, row) for row in settings])
        coherence = slab.vapour.coherence(settings)[0] - expected[:, INTERMEDIATE, GROUND]
        error = max(np.abs(slab.vapour.state(settings) - expected).max(), np.abs(coherence).max())
        yield _check(f"steady state {name}", error, _STATE)


def _derivatives(slab: VapourCell, lo: Floats) -> Iterator[Check]:
    """Along each field, and along each pair of neighbouring bands' fields."""
    axes = np.eye(len(lo))
    directions = np.vstack([axes, axes[1:] + axes[:-1]]) * lo
    settings = slab.ladder.settings(lo + _STEP * STENCIL[:, None] * directions[:, None])
    coherence = [
        [reference.steady_state(slab.ladder, s)[INTERMEDIATE, GROUND] for s in row] for row in settings
    ]
    yield from _slopes("{} against finite differences", slab, lo, directions, slab.depth * np.imag(coherence))


def _slopes(name: str, cell: VapourCell, lo: Floats, directions: Floats, values: Floats) -> Iterator[Check]:
    """Compare with ``values`` of ln T (direction, 5), taken on the stencil along each direction."""
    first, second = differences(values)
    value, gradient, hessian = cell.at(lo).log_transmission
    curvature, floor = np.einsum("dm,mn,dn->d", directions, hessian, directions), _FLOOR * abs(value)
    yield _compare(name.format("transconductance"), directions @ gradient, first / _STEP, _GRADIENT, floor)
    yield _compare(name.format("Jacobian"), curvature, second / _STEP**2, _CURVATURE, floor)


def _decoherence(si: Resolved) -> Iterator[Check]:
    """Each effect's collapse operators against the change of ρ that defines the effect."""
    levels = np.arange(Ladder(si).levels)
    state = np.outer(1 + levels * 1j, 1 - levels * 1j)
    state /= np.trace(state)
    refill = np.diag(levels == GROUND) - state

    def across(level: int) -> Any:
        return -state * ((levels[:, None] >= level) != (levels >= level))

    def change(scenario: Resolved) -> Any:
        dissipator = qutip.liouvillian(qutip.qzero(len(levels)), Ladder(scenario).collapse_operators())
        return dissipator(qutip.Qobj(state)).full()

    effects = [
        ("transit", "cell", "transit_rate", refill),
        ("dephasing", "cell", "dephasing", across(RYDBERG)),
    ]
    effects.append(("probe linewidth", "probe", "linewidth", math.pi * across(INTERMEDIATE)))
    effects.append(("control linewidth", "control", "linewidth", math.pi * across(RYDBERG)))
    for name, section, key, per_rate in effects:
        if rate := getattr(getattr(si, section), key):
            without = dataclasses.replace(
                si, **{section: dataclasses.replace(getattr(si, section), **{key: 0})}
            )
            full = change(si)
            error = np.abs(full - change(without) - rate * per_rate).max() / np.abs(full).max()
            yield _check(f"{name}: collapse operators against their rate equation", error, 1e-12)


def _kernel(slab: VapourCell, lo: Floats) -> Check:
    steady = dataclasses.replace(slab.si, readout=dataclasses.replace(slab.si.readout, if_rolloff=False))
    adapter = TransconductanceAdapter(VapourCell(steady))
    rows, (gain, noise) = adapter.kernel(np.log(lo))[:, 0], adapter.exact(lo)
    error = max(_relative(rows[:-1], gain), _relative(rows[-1], noise))
    return _check("the optimiser's compiled gains and noise", error, 1e-6)


def _sidebands(cell: VapourCell, lo: Floats) -> Check:
    frequency, atoms = cell.si.readout.bandwidth, reference.MovingAtoms(cell.ladder, cell.ladder.settings(lo))

    def response(velocities: Floats) -> Any:
        return cell.depth * atoms.sideband_response(velocities, 2 * math.pi * frequency)

    doppler = cell.si.cell.doppler
    velocities, weights = reference.maxwell_rule(response, 1e-7) if doppler else (np.zeros(1), np.ones(1))
    found, floor = (
        cell.sideband_response(lo, np.array([frequency]))[0],
        abs(cell.at(lo).log_transmission.value),
    )
    name = f"{'Doppler average: ' if doppler else ''}IF response at the band's edge"
    return _compare(name, found * lo, weights @ response(velocities) * lo, _RESPONSE, _FLOOR * floor)


def _doppler(cell: VapourCell, lo: Floats) -> Iterator[Check]:
    direction = _mixed_direction(lo)
    settings = cell.ladder.settings(lo + _STEP * STENCIL[:, None] * direction)
    atoms = [reference.MovingAtoms(cell.ladder, setting) for setting in settings]
    velocities, weights = reference.maxwell_rule(atoms[2].coherence, 1e-10)
    averages = np.array([weights @ each.coherence(velocities) for each in atoms])
    yield _compare(
        "Doppler average: ρ21 against adaptive quadrature", cell.at(lo).coherence, averages[2], _STATE
    )
    yield from _slopes("Doppler average: {}", cell, lo, direction[None], cell.depth * averages.imag[None])


def _depletion(cell: VapourCell, lo: Floats) -> Iterator[Check]:
    """March through the cell in x, with the local absorption that the other checks hold to QuTiP."""
    from scipy.integrate import solve_ivp

    direction = _mixed_direction(lo)
    settings = cell.ladder.settings(lo + _STEP * STENCIL[:, None] * direction)

    def slope(_: float, log_power: Floats) -> Floats:
        amplitude, inside = np.exp(np.clip(log_power, -40, 0) / 2), settings.copy()
        inside[:, PROBE_RABI] *= amplitude
        return cell.depth / amplitude * cell.vapour.coherence(inside)[1].value

    values = solve_ivp(slope, (0, 1), np.zeros(len(STENCIL)), method="DOP853", rtol=1e-11, atol=1e-14).y[
        :, -1
    ]
    point = cell.at(lo).log_transmission
    yield _compare("depletion: ln T against a march through the cell", point.value, values[2], 1e-6)
    yield from _slopes("depletion: {}", cell, lo, direction[None], values[None])
    slow = cell.sideband_response(lo, np.zeros(1))[0]
    floor = _FLOOR * abs(point.value)
    yield _compare("depletion: IF response at 0 Hz", slow * lo, point.gradient * lo, _GRADIENT, floor)


def _mixed_direction(lo: Floats) -> Floats:
    return lo / np.arange(1, len(lo) + 1)


def _with_cell(si: Resolved, **changes: Any) -> Resolved:
    return dataclasses.replace(si, cell=dataclasses.replace(si.cell, **changes))


def _relative(found: Any, expected: Any, floor: Any = 0.0) -> float:
    return float(
        np.max(np.abs(found - expected)) / max(np.max(np.abs(expected)), floor, np.finfo(float).tiny)
    )


def _compare(name: str, found: Any, expected: Any, tolerance: float, floor: Any = 0.0) -> Check:
    return _check(name, _relative(found, expected, floor), tolerance)


def _check(name: str, error: float, tolerance: float) -> Check:
    return Check(name, float(error), tolerance, bool(error <= tolerance))
