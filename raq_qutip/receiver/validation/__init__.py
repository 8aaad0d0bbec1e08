"""The fast solver against QuTiP, on a scenario's own cell and with each effect that it turns on."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import qutip
from scipy.constants import elementary_charge

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.physics import series, time_domain
from raq_qutip.physics.accuracy import EXACT
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.levels import LOST, LevelTree
from raq_qutip.physics.operators import atom_model
from raq_qutip.physics.propagation import DEEPEST_CELL
from raq_qutip.physics.vapour import Vapour
from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.noise import light_noise, light_sources
from raq_qutip.receiver.readout import ReadoutChain
from raq_qutip.receiver.results import Check
from raq_qutip.receiver.validation import floquet, reference, weak_tone
from raq_qutip.receiver.validation.mesolve import large_signal_checks
from raq_qutip.receiver.validation.reference import STENCIL, differences
from raq_qutip.scenario.resolved import Resolved

_STEP = 3e-3  # of each LO field
_STATE, _GRADIENT, _CURVATURE, _RESPONSE = 1e-8, 1e-5, 1e-3, 1e-6  # tolerances
_ROUGH, _ROUGH_CURVATURE = 1e-3, 1e-2  # those of the beam rings, and of the shorter rules for sublevels
_REDUCED_DEPTH, _REDUCED_GAIN = 0.01, 0.05  # those of the reduction of sublevels
_TIME_DOMAIN = 3e-3
_FITTED = 0.01
_FITTED_DEPTH = 3e-3
_COUNTING = 1e-3
_FLOQUET = 0.05  # the shifts are of the second order, and leave out a faint line that is near
_SERIES = 0.1  # of the distortion itself
_UNDER_THE_NOISE = 0.01  # of the shot noise: so small a distortion changes no rate
_STRONG = 0.03  # of the LO field, for each tone of that check
_WEAK = 1e-3  # of those tones: what they give is linear
_BEATS = 8
_SAMPLES_PER_PERIOD = 16
_MOST_SAMPLES = 2000
_FAINTEST = 1e-8  # a smaller response of ln T to a weak tone is lost in the rounding of T
# Differences lose digits. So a derivative by ln E that is below this share of the value is judged as if not.
_FLOOR = 1e-3


def validate(cell: VapourCell) -> list[Check]:
    """The exact rules are checked against QuTiP, and the fitted ones against those."""
    lo = np.where(cell.lo > 0, cell.lo, cell.lo_min)  # a relative step needs a field
    exact = cell if cell.accuracy.is_exact else cell.at_accuracy(EXACT)
    checks = [*_exact_rules(exact, lo), *(_shifts(cell, lo) if cell.si.cell.other_lines else ())]
    return checks if cell.fitted is exact else [*checks, *_fitted_rules(cell.fitted, exact, lo)]


def _exact_rules(cell: VapourCell, lo: Floats) -> list[Check]:
    si = cell.si
    if si.cell.profile != "uniform":
        return [*_exact_rules(_variant(si, profile="uniform"), lo), *_rings(cell, lo)]
    slab = _variant(replace(si, sublevels=None), doppler=False, depletion=False, sublevels=False)
    noise = [*_decoherence(slab.si), *([_atomic_noise(slab, lo)] if si.cell.atomic_noise else [])]
    if si.sublevels:
        checks = [*_sublevels(cell, lo), *noise, *(_depletion(cell, lo) if si.cell.depletion else ())]
        if cell.lines is not None:  # all sublevels, or a thick cell of them, would take far too long in time
            thin = _variant(si, depletion=False)
            checks += [_weak_tone(thin, lo), *([_series(thin, lo)] if si.readout.distortion else [])]
        return checks
    checks = [*_steady_states(cell, slab, lo), *_derivatives(slab, lo), *noise, _kernel(slab, lo)]
    checks += [*_sidebands(slab, lo), *large_signal_checks(slab, lo)]
    if si.cell.doppler:
        moving = _variant(si, depletion=False)
        checks += [*_doppler(moving, lo), *_sidebands(moving, lo)]
    if si.cell.depletion:
        checks += _depletion(cell, lo)
    return [*checks, _weak_tone(cell, lo)]


def _fitted_rules(cell: VapourCell, exact: VapourCell, lo: Floats) -> Iterator[Check]:
    """In the middle of the IF band, which the fitted cell interpolates between other IFs."""
    readout = cell.si.readout
    frequency = readout.if_centre + readout.bandwidth * np.linspace(-0.5, 0.5, 9)
    found, expected = cell.signals(lo, frequency), exact.signals(lo, frequency[4:5])
    name, depth = "fitted rules against the exact ones", expected.log_transmission
    yield _compare(f"{name}: optical depth", found.log_transmission, depth, _FITTED_DEPTH)
    yield _compare(f"{name}: gain", found.upper[4] * lo, expected.upper[0] * lo, _FITTED, _FLOOR * abs(depth))
    if light_sources(cell.si):
        noises = light_noise(cell.si, found)[4].sum(), light_noise(cell.si, expected)[0].sum()
        yield _compare(
            f"{name}: noise of atoms and lasers",
            noises[0],
            noises[1],
            _FITTED,
            _FLOOR * _shot_noise(cell, depth),
        )


def _shifts(cell: VapourCell, lo: Floats) -> Iterator[Check]:
    for band, field in enumerate(lo.tolist()):
        found, expected = floquet.level_shifts(cell, band, field)
        name = f"other lines: the shift by bands.{band} against QuTiP's Floquet states"
        yield _compare(name, found, expected, _FLOQUET)


def _shot_noise(cell: VapourCell, log_transmission: Floats) -> float:
    """As a density of ln T: 2e/I."""
    return 2 * elementary_charge / max(float(ReadoutChain(cell.si).photocurrent(log_transmission)), 1e-300)


def _atomic_noise(slab: VapourCell, lo: Floats) -> Check:
    frequency, point = slab.si.readout.if_centre, slab.tree.parameters(lo)
    of_one_atom = reference.counting_noise(slab.vapour.model, point, 2 * math.pi * frequency)
    cell = slab.si.cell
    atoms = cell.abundance * cell.density * cell.length * slab.ring_areas[0]
    expected = slab.vapour.depth_per_coherence(point) ** 2 * of_one_atom / atoms if atoms else 0.0
    found = slab.signals(lo, np.array([frequency])).atomic_noise[0]
    return _compare("atomic noise against QuTiP's counting statistics", found, expected, _COUNTING)


def _series(cell: VapourCell, lo: Floats) -> Check:
    """Two tones in each band, at the IF band's quarters."""
    cell, readout = cell.coarse, cell.si.readout
    step = 1 / (_SAMPLES_PER_PERIOD * readout.upper_edge)
    times = step * np.arange(min(_MOST_SAMPLES, math.ceil(_BEATS / (readout.bandwidth * step))))
    tones = np.exp(
        2j * np.pi * np.outer(times, readout.if_centre + readout.bandwidth * np.array([-1, 1]) / 4)
    )
    rise = np.sin(np.pi * np.minimum(2 * times / times[-1], 0.5)) ** 2
    envelope = np.outer(rise * tones.sum(axis=1), _STRONG * np.fmin(lo, cell.tree.typical_lo))[None].astype(
        complex
    )
    both = np.vstack([envelope, _WEAK * envelope])
    light = time_domain.transmission(cell, np.array([lo, lo]), times, both, step)
    strong, weak = light - light[:, :1]
    found, late = (
        series.distortion(cell, lo[None], envelope, step, np.zeros(0))[0][0],
        slice(len(times) // 2, -1),
    )
    name = "distortion: the Volterra series against the time domain"
    steady = cell.log_transmission(lo).value
    shot_noise = math.exp(steady) * math.sqrt(_shot_noise(cell, steady) * readout.bandwidth)
    floor = _FLOOR * np.ptp(strong) + _UNDER_THE_NOISE * shot_noise
    return _compare(name, found[late], (strong - weak / _WEAK)[late], _SERIES, floor)


def _steady_states(cell: VapourCell, slab: VapourCell, lo: Floats) -> Iterator[Check]:
    tree, model = slab.tree, slab.vapour.model
    parameters = tree.parameters(lo[None])
    detuned = parameters.copy()
    for index, megahertz in zip(tree.detuning_index.values(), (1.7, -2.3, 1.1), strict=False):
        detuned[:, index] += 2e6 * math.pi * megahertz
    groups = {
        "at the LO point": tree.parameters(cell.lo[None]),
        "across the LO range": tree.parameters(np.geomspace(cell.lo_min, cell.lo_max, 4)),
        "with the lasers detuned by MHz": detuned,
    }
    if cell.si.cell.doppler:
        groups["of moving atoms"] = parameters + np.outer(
            [-2, -0.1, -1e-3, 1e-4, 0.01, 1], model.doppler_shift
        )
    if cell.si.cell.depletion:
        exit_power = max(float(cell.log_transmission(lo).value), -20)
        groups["under the depleted probe"] = cell.weakened(parameters, exit_power * np.array([[0.5, 1]]))
    for name, points in groups.items():
        expected = np.array([reference.steady_state(model, row) for row in points])
        coherence = slab.vapour.absorption(points)[0] - reference.coherence(model, expected)
        error = max(np.abs(slab.vapour.state(points) - expected).max(), np.abs(coherence).max())
        yield _check(f"steady state {name}", error, _STATE)


def _derivatives(slab: VapourCell, lo: Floats) -> Iterator[Check]:
    """Along each field, and along each pair of neighbouring bands' fields."""
    axes, model = np.eye(len(lo)), slab.vapour.model
    directions = np.vstack([axes, axes[1:] + axes[:-1]]) * lo
    points = slab.tree.parameters(lo + _STEP * STENCIL[:, None] * directions[:, None])
    states = np.array([[reference.steady_state(model, point) for point in row] for row in points])
    values = -slab.vapour.depth_per_coherence(points) * reference.coherence(model, states).imag
    yield from _slopes("{} against finite differences", slab, lo, directions, values)


def _slopes(name: str, cell: VapourCell, lo: Floats, directions: Floats, values: Floats) -> Iterator[Check]:
    """Compare with ``values`` of ln T (direction, 5), taken on the stencil along each direction."""
    first, second = differences(values)
    value, gradient, hessian = cell.log_transmission(lo)
    curvature, floor = np.einsum("dm,mn,dn->d", directions, hessian, directions), _FLOOR * abs(value)
    of_gradient, of_curvature = (_ROUGH, _ROUGH_CURVATURE) if cell.atoms else (_GRADIENT, _CURVATURE)
    yield _compare(name.format("transconductance"), directions @ gradient, first / _STEP, of_gradient, floor)
    yield _compare(name.format("Jacobian"), curvature, second / _STEP**2, of_curvature, floor)


def _decoherence(si: Resolved) -> Iterator[Check]:
    """Each effect's collapse operators against the change of ρ that defines the effect."""
    tree = LevelTree(si)
    levels = atom_model(tree).operators.labels
    phases = 1 + 1j * np.arange(len(levels))
    state = np.outer(phases, phases.conj()) / np.vdot(phases, phases)
    refill = np.diag(np.isin(levels, tree.ground)) - state
    is_rydberg = np.isin(levels, tree.rydberg_levels).astype(float)
    loss = np.diag(np.isin(levels, LOST)) * (is_rydberg @ state.diagonal())
    loss -= state * (is_rydberg[:, None] + is_rydberg) / 2

    def across(chosen: list[str]) -> Any:
        inside = np.isin(levels, chosen)
        return -state * (inside[:, None] != inside)

    def change(scenario: Resolved) -> Any:
        dissipator = qutip.liouvillian(qutip.qzero(len(state)), atom_model(LevelTree(scenario)).collapse)
        return dissipator(qutip.Qobj(state)).full()

    effects = [("transit", "cell", "transit_rate", refill), ("Rydberg loss", "cell", "rydberg_loss", loss)]
    effects.append(("dephasing", "cell", "dephasing", across(tree.rydberg_levels)))
    effects.append(("self-broadening", "cell", "line_broadening", across([si.probe.level]) / 2))
    for laser in tree.lasers:
        name = laser.section
        effects.append((f"{name} linewidth", name, "linewidth", math.pi * across(tree.beyond(laser))))
    for name, section, key, per_rate in effects:
        if rate := getattr(getattr(si, section), key):
            doubled = change(replace(si, **{section: replace(getattr(si, section), **{key: 2 * rate})}))
            error = np.abs(doubled - change(si) - rate * per_rate).max() / np.abs(doubled).max()
            yield _check(f"{name}: collapse operators against their rate equation", error, 1e-12)


def _kernel(slab: VapourCell, lo: Floats) -> Check:
    adapter = TransconductanceAdapter(slab)
    rows, (gain, noise) = adapter.kernel(np.log(lo))[:, 0], adapter.exact(lo)
    error = max(_relative(rows[:-1], gain), _relative(rows[-1], noise))
    return _check("the optimiser's compiled gains and noise", error, 1e-6)


def _sidebands(cell: VapourCell, lo: Floats) -> Iterator[Check]:
    frequency, point = cell.si.readout.upper_edge, cell.tree.parameters(lo)
    atoms = reference.MovingAtoms(cell.vapour.model, point)
    noisy = [index for index, laser in enumerate(cell.tree.lasers) if laser.linewidth]

    def response(velocities: Floats) -> Any:
        of_coherence = atoms.sideband_response(velocities, 2 * math.pi * frequency, noisy)
        return -cell.vapour.depth_per_coherence(point) * of_coherence

    doppler = cell.si.cell.doppler
    velocities, weights = reference.maxwell_rule(response, 1e-7) if doppler else (np.zeros(1), np.ones(1))
    by_signal, by_detuning = np.split(weights @ response(velocities), [cell.bands])
    found, average = cell.signals(lo, np.array([frequency])), "Doppler average: " if doppler else ""
    floor = _FLOOR * abs(found.log_transmission)
    yield _compare(
        f"{average}IF response at the band's edge", found.upper[0] * lo, by_signal * lo, _RESPONSE, floor
    )
    if noisy:
        name, per_rate = (
            f"{average}response to the lasers' frequency noise",
            found.by_laser[0, noisy] / (2 * math.pi),
        )
        yield _compare(name, per_rate, by_detuning, _RESPONSE, floor / cell.si.probe.decay)


def _weak_tone(cell: VapourCell, lo: Floats) -> Check:
    """`time_response` against `frequency_response`, in the middle of the IF band."""
    frequency, depth = cell.si.readout.if_centre, -float(cell.log_transmission(lo).value)
    if depth >= DEEPEST_CELL:  # no light is left to carry the tone, so a thin slice of the cell stands in
        cell = _variant(cell.si, depletion=False)
        length = cell.si.cell.length / -float(cell.log_transmission(lo).value)
        cell, depth = _variant(cell.si, length=length), 1.0
    found = weak_tone.response(cell, lo, frequency)
    expected = cell.sideband_response(lo, np.array([frequency]))[0]
    name = "time domain: a weak tone in the middle of the IF band against the IF response"
    return _compare(name, found * lo, expected * lo, _TIME_DOMAIN, _FLOOR * depth + _FAINTEST)


def _doppler(cell: VapourCell, lo: Floats) -> Iterator[Check]:
    direction = _mixed_direction(lo)
    points = cell.tree.parameters(lo + _STEP * STENCIL[:, None] * direction)
    atoms = [reference.MovingAtoms(cell.vapour.model, point) for point in points]
    velocities, weights = reference.maxwell_rule(atoms[2].coherence, 1e-10)
    averages = np.array([weights @ each.coherence(velocities) for each in atoms])
    yield _compare(
        "Doppler average: ρ21 against adaptive quadrature", cell.solve(points[2])[0], averages[2], _STATE
    )
    yield from _slopes(
        "Doppler average: {}",
        cell,
        lo,
        direction[None],
        -cell.vapour.depth_per_coherence(points) * averages.imag[None],
    )


def _depletion(cell: VapourCell, lo: Floats) -> Iterator[Check]:
    """March through the cell in x, with the local absorption that the other checks compare with QuTiP."""
    from scipy.integrate import solve_ivp

    direction = _mixed_direction(lo)
    points = cell.tree.parameters(lo + _STEP * STENCIL[:, None] * direction)

    def slope(_: float, log_power: Floats) -> Floats:
        return -cell.absorption(cell.weakened(points, np.minimum(log_power, 0)[:, None]))[1].value

    of_march, of_value, of_slope = (1e-7, _ROUGH, _ROUGH) if cell.atoms else (1e-11, 1e-6, _GRADIENT)
    march = solve_ivp(slope, (0, 1), np.zeros(len(STENCIL)), method="DOP853", rtol=of_march, atol=1e-14)
    values, point = march.y[:, -1], cell.log_transmission(lo)
    yield _compare("depletion: ln T against a march through the cell", point.value, values[2], of_value)
    yield from _slopes("depletion: {}", cell, lo, direction[None], values[None])
    slow = cell.sideband_response(lo, np.zeros(1))[0]
    floor = _FLOOR * abs(point.value)
    yield _compare("depletion: IF response at 0 Hz", slow * lo, point.gradient * lo, of_slope, floor)


def _sublevels(cell: VapourCell, lo: Floats) -> Iterator[Check]:
    """The model that studies run on against that of all sublevels, and that against its master equation."""
    si, point, model = cell.si, cell.tree.parameters(lo), cell.full_model
    state = cell.full_equations.density_matrix(cell.full_equations.state(point[None]))[0]
    residual = reference.lindblad_residual(model, point, state)
    yield _check(f"sublevels: the steady state of all {len(state)} in the master equation", residual, _STATE)

    exit_power = max(float(cell.log_transmission(lo).value), -20) if si.cell.depletion else 0.0
    other = cell.weakened(cell.tree.parameters(cell.lo_max[None] / 2), np.array([[exit_power]]))[0]
    edge = 2 * math.pi * si.readout.upper_edge
    cases = {
        "at the LO point": (point, 0.0),
        f"at half of lo_max{', under the depleted probe' if si.cell.depletion else ''}": (other, 0.0),
        "at the IF band's edge": (point, edge),
    }
    full = [Vapour(cell.tree, atom.full(), atom.isotope.share, EXACT) for atom in cell.atoms]
    beyond = (peak for peak in cell.peaks if peak.is_near_scenario and not peak.is_in_full_model)
    full += [vapour for peak in beyond for vapour in peak.vapours]
    name = "unreduced sublevels" if cell.lines is None else "reduced sublevels"
    for where, (at, offset) in cases.items():
        slab = at[None], np.array([offset])
        found = cell.modulation(*slab)
        parts = zip(*(vapour.modulation(*slab) for vapour in full), strict=True)
        depth, response, _, noise = (np.sum(part, axis=0) for part in parts)
        if not offset:
            yield _compare(f"{name}: optical depth {where}", found.depth, depth, _REDUCED_DEPTH)
        gains = (one[0, 0, : cell.bands] * at[: cell.bands] for one in (found.by_drive, response))
        yield _compare(
            f"{name}: gain {where}", next(gains), next(gains), _REDUCED_GAIN, _FLOOR * abs(depth[0])
        )
        if offset and si.cell.atomic_noise:
            yield _compare(f"{name}: atomic noise {where}", found.noise, noise, _REDUCED_GAIN)
    if si.cell.doppler:
        own, shift = cell.vapour.equations, model.doppler_shift

        def coherence(velocities: Floats) -> Complexes:
            return own.state(point + np.outer(velocities, shift)) @ own.coherence

        velocities, weights = reference.maxwell_rule(coherence, 1e-6)
        averaged, expected = cell.vapour.absorption(point[None])[0], weights @ coherence(velocities)
        yield _compare("Doppler average: ρ21 against adaptive quadrature", averaged, expected, 1e-5)


def _rings(cell: VapourCell, lo: Floats) -> Iterator[Check]:
    """Against a finer rule in the radius itself, on panels that reach from the narrowest beam outward."""
    waists = [beam.waist for beam in cell.si.lasers.values() if beam.waist]
    edges = np.append(0, np.unique(np.outer(waists, [0.4, 0.8, 1.5, 2.1, 2.8]) / waists[0]))
    abscissae, weights = np.polynomial.legendre.leggauss(5 if cell.atoms else 16)
    widths = np.diff(edges[edges <= 3])[:, None]
    radii = (edges[: len(widths), None] + widths * (abscissae + 1) / 2).ravel()  # over the probe's waist
    power = (widths * weights / 2).ravel() * 4 * radii * np.exp(-2 * radii**2)
    parameters = np.tile(cell.tree.parameters(lo), (len(radii), 1))
    for name, beam in cell.si.lasers.items():
        width = (beam.waist or math.inf) / waists[0]
        parameters[:, cell.tree.rabi_index[name]] *= np.exp(-((radii / width) ** 2))
    rays, found = cell.along_ray(parameters)[1], cell.log_transmission(lo)
    light = power * np.exp(rays.value - rays.value.max())
    value, slope = rays.value.max() + math.log(light.sum()), light @ rays.gradient / light.sum()
    yield _compare("Gaussian beams: ln T against an integral over the radius", found.value, value, _ROUGH)
    floor = _FLOOR * abs(value)
    yield _compare("Gaussian beams: transconductance", found.gradient * lo, slope * lo, 5 * _ROUGH, floor)


def _mixed_direction(lo: Floats) -> Floats:
    return lo / np.arange(1, len(lo) + 1)


def _variant(si: Resolved, **changes: Any) -> VapourCell:
    return VapourCell(replace(si, cell=replace(si.cell, **changes)), EXACT)


def _relative(found: Any, expected: Any, floor: Any = 0.0) -> float:
    return float(
        np.max(np.abs(found - expected)) / max(np.max(np.abs(expected)), floor, np.finfo(float).tiny)
    )


def _compare(name: str, found: Any, expected: Any, tolerance: float, floor: Any = 0.0) -> Check:
    return _check(name, _relative(found, expected, floor), tolerance)


def _check(name: str, error: float, tolerance: float) -> Check:
    return Check(name, float(error), tolerance, bool(error <= tolerance))
