"""The rules that make a real cell fast, against the exact ones, closed forms and the integrator."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import wofz

import raq_qutip as raq
from benchmarks.scenarios import edited
from raq_qutip.link.plan import BandPlan
from raq_qutip.physics import doppler, intermodulation, series, time_domain, volterra
from raq_qutip.physics.accuracy import COARSE, EXACT
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.chains import Slabs
from raq_qutip.physics.propagation import velocity_classes
from raq_qutip.physics.skeleton import Damping, Skeleton


@pytest.mark.parametrize("seed", range(5))
def test_the_velocity_rule_averages_lorentzians_as_faddeevas_function_does(seed):
    random = np.random.default_rng(seed)
    poles = random.normal(size=6) + 1j * 10 ** random.uniform(-5, 0, 6)
    nodes, weights = doppler.fitted_rule(poles, np.ones(6), 1e-4)
    expected = 1j * math.sqrt(math.pi / 2) * wofz(poles / math.sqrt(2))
    assert len(nodes) < 50 and weights.sum() == pytest.approx(1, abs=1e-4)
    assert_allclose(weights @ (1 / (nodes[:, None] - poles)), expected, atol=1e-3)


def test_a_skeleton_interpolates_resolvents_that_it_has_not_seen():
    omega, poles = np.linspace(-10, 10, 201), np.array([-1.3, -7.7, -25 + 8j, -25 - 8j, -400])
    skeleton = Skeleton(omega, Damping(1.0, 20.0), 1e-3)

    def function(at):
        return (poles / (1j * np.c_[at] - poles)).sum(axis=1)

    found = skeleton.weights(omega) @ skeleton.parts(function(skeleton.nodes))
    assert len(skeleton.nodes) <= 6
    assert_allclose(found, function(omega), atol=1e-3 * len(poles))


def random_cell(seed):
    random = np.random.default_rng(seed)
    species, n = [("Cs133", 6), ("Rb85", 5), ("Rb87", 5)][seed % 3]
    size = 10 ** random.uniform([0.3, -0.3, -0.7, -0.2], [1.3, 0.8, 0.1, 0.5])
    cell = {"length": "3 cm", "doppler": True, "depletion": True, "sublevels": True, "profile": "gaussian"}
    cell |= {"transit_rate": "auto", "atomic_noise": True, "rydberg_loss": "auto" if seed % 4 else "0 Hz"}
    probe = {"level": f"{n}P3/2", "rabi": f"{size[0]} MHz", "waist": f"{size[2]} mm"}
    control = {"level": "50D5/2", "rabi": f"{size[1]} MHz", "waist": f"{size[2] * size[3]} mm"}
    control["detuning"] = f"{random.normal() * 3 * (seed % 2)} MHz"
    band = {"level": "51P3/2", "lo": f"{10 ** random.uniform(-1.3, 0)} V/m"}
    return {"species": species, "cell": cell, "probe": probe, "control": control, "bands": [band]}


@pytest.mark.parametrize("seed", [2, *(pytest.param(n, marks=pytest.mark.long) for n in (0, 1, 3, 4, 5, 8))])
def test_fitted_rules_meet_the_exact_ones_in_random_cells(seed):
    cell = VapourCell(raq.load_scenario(random_cell(seed)).si)
    frequency = np.linspace(0, 2e5, 9)
    found, expected = (
        cell.signals(cell.lo, frequency),
        cell.at_accuracy(EXACT).signals(cell.lo, frequency[3:4]),
    )
    assert found.log_transmission == pytest.approx(expected.log_transmission, rel=3e-3)
    assert found.upper[3, 0] == pytest.approx(expected.upper[0, 0], rel=0.01)
    assert found.atomic_noise[3] == pytest.approx(expected.atomic_noise[0], rel=0.01)


@pytest.mark.filterwarnings("ignore::raq_qutip.ModelWarning")
@pytest.mark.parametrize(
    "edits",
    [
        {"probe.detuning": "60 MHz"},
        {"probe.detuning": "-300 MHz"},
        {"probe.detuning": "600 MHz"},
        {"probe.detuning": "45 MHz", "cell.rydberg_loss": "300 MHz"},
    ],
)
def test_fitted_rules_hold_beside_the_peak_and_under_a_wide_loss(edits):
    cell = VapourCell(edited(edits | {"cell.sublevels": False}, 1, "laboratory").si)
    found, expected = (one.signals(cell.lo, np.array([5e4])) for one in (cell, cell.at_accuracy(EXACT)))
    assert found.log_transmission == pytest.approx(expected.log_transmission, rel=3e-3)
    assert found.upper[0, 0] == pytest.approx(expected.upper[0, 0], rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("line", "probe", "control", "cell", "lo"),
    [
        pytest.param(3, (0.9, -0.9), (0.4, 0), {"rydberg_loss": "0.1 MHz"}, 1.2, id="weak lasers"),
        pytest.param(
            3, (0.5, 0.3), (19, 0), {"rydberg_loss": "0 Hz"}, 1.2, id="light shifts across the beam"
        ),
        pytest.param(3, (0.5, -26), (0.3, 2), {"rydberg_loss": "0.4 MHz"}, 2.8, id="narrow and off the peak"),
        pytest.param(1, (0.6, 0), (0.4, 0), {"sublevels": True}, 1.2, id="a line in the Maxwell tail"),
        pytest.param(1, (0.6, 36), (0.5, 0), {"sublevels": True}, 2.8, id="gain from the probe's own line"),
    ],
)
def test_fitted_rules_hold_in_narrow_cells(line, probe, control, cell, lo):
    def laser(level, megahertz, waist):
        return {
            "level": level,
            "rabi": f"{megahertz[0]} MHz",
            "detuning": f"{megahertz[1]} MHz",
            "waist": waist,
        }

    scenario = {
        "species": "Rb87",
        "cell": {"length": "1 cm", "sublevels": False} | cell,
        "probe": laser(f"5P{line}/2", probe, "0.5 mm"),
        "control": laser(f"50D{line + 2}/2", control, "1 mm"),
        "bands": [{"level": "51P3/2"}],
    }
    fitted, fields = VapourCell(raq.load_scenario(scenario).si), lo * np.array([[0.3], [0.6], [1]])
    exact = fitted.at_accuracy(EXACT)
    exact.rings = fitted.rings
    found, expected = (one.signals(fields, np.array([5e4])) for one in (fitted, exact))
    assert_allclose(found.log_transmission, expected.log_transmission, rtol=3e-3)
    assert_allclose(found.upper, expected.upper, rtol=0.01)
    assert_allclose(found.atomic_noise, expected.atomic_noise, rtol=0.01)


@pytest.mark.parametrize(("species", "line"), [("Rb85", 3), ("Rb87", 1)])
def test_the_rings_find_the_gain_at_the_edge_of_a_pumping_probe(species, line):
    scenario = {
        "species": species,
        "cell": {"length": "2 cm", "depletion": False},
        "probe": {"level": f"5P{line}/2", "rabi": "30 MHz", "waist": "0.4 mm"},
        "control": {"level": f"50D{line + 2}/2", "rabi": "2 MHz", "waist": "0.5 mm"},
        "bands": [{"level": "51P3/2"}],
    }
    cell = VapourCell(raq.load_scenario(scenario).si)
    abscissae, weights = np.polynomial.legendre.leggauss(40)
    radii = 1.5 * (abscissae + 1)  # over the probe's waist
    parameters = np.tile(cell.tree.parameters(cell.lo), (len(radii), 1))
    parameters[:, list(cell.tree.rabi_index.values())] *= np.exp(-(np.outer(radii, [1, 0.8]) ** 2))
    rays = cell.along_ray(parameters, order=1)[1]
    light = weights * radii * np.exp(-2 * radii**2 + rays.value)
    expected = light @ rays.gradient / light.sum()
    assert_allclose(cell.log_transmission(cell.lo).gradient, expected, rtol=0.01)


def test_a_point_does_not_depend_on_its_neighbours_or_on_earlier_calls():
    lo = raq.Quantity([[0.9], [0.2], [0.21]], "V/m")
    scenario = edited({}, 1, "laboratory")
    together, alone = raq.Receiver(scenario).response(lo), raq.Receiver(scenario).response(lo[2])
    assert_allclose(together.transconductance[2].m, alone.transconductance.m, rtol=1e-12)


def test_chains_give_the_kernels_of_the_eigendecomposition():
    cell = VapourCell(edited({}, preset="laboratory").si).plain
    cell = cell.at_accuracy(COARSE._replace(interpolation_error=1e-4))
    plan = BandPlan.of(np.zeros((2, 3), int), np.ones(1)).with_sub_bands()
    tuples, parameters = (
        intermodulation.lattice_for(cell, plan, cell.lo).tuples,
        cell.tree.parameters(cell.lo),
    )
    probe = 0.3 * np.random.default_rng(0).normal(size=2 * tuples.size).view(complex)
    slabs = Slabs.of(cell, tuples.omega / (2 * math.pi))
    found = slabs.at(parameters).terms(tuples, slabs.weights(tuples), probe)
    expected = volterra._absorption(next(velocity_classes(cell, parameters, np.zeros(0))), tuples, probe)[1]
    for ours, theirs in zip(tuples.by_order(found), tuples.by_order(expected), strict=True):
        assert np.linalg.norm(ours - theirs) < 2e-3 * np.linalg.norm(theirs)


@pytest.mark.parametrize(
    "edits",
    [{"cell.sublevels": False, "cell.density": "1e10 cm^-3"}, pytest.param({}, marks=pytest.mark.slow)],
)
def test_the_series_follows_the_integrator_and_gives_way_to_strong_signals(edits):
    cell = VapourCell(edited(edits, 1, "laboratory").si)
    step, lo = 1e-6, cell.lo[None]
    times = step * np.arange(120)
    rise = np.sin(np.pi * np.minimum(times / 6e-5, 0.5)) ** 2
    envelope = (0.03 * rise * np.exp(2j * np.pi * np.outer(times, [3e4, 7e4])).sum(axis=1))[None, :, None]
    light = time_domain.transmission(
        cell.coarse, lo.repeat(2, 0), times, np.vstack([envelope, 1e-3 * envelope]), step
    )
    strong, weak = light - light[:, :1]
    found, holds = series.distortion(cell, lo, envelope, step, np.zeros(0))
    expected = (strong - 1e3 * weak)[40:-1]
    assert holds.all() and np.linalg.norm(found[0, 40:-1] - expected) < 0.08 * np.linalg.norm(expected)
    assert not series.distortion(cell, lo, 10 * envelope, step, np.zeros(0))[1].any()


@pytest.mark.parametrize("laser", ["probe", "control"])
@pytest.mark.parametrize("cell", [{}, {"cell.temperature": "1 mK", "cell.density": "1e8 cm^-3"}], ids=str)
def test_a_fine_scan_is_the_spline_of_a_coarse_one(laser, cell):
    narrowest = {"cell.rydberg_loss": "1.2 MHz", "cell.transit_rate": "50 kHz", "cell.profile": "uniform"}
    weak = {"probe.rabi": "0.5 MHz", "control.rabi": "0.5 MHz", "bands": None}
    receiver = raq.Receiver(edited(narrowest | weak | cell, 1, "laboratory"))
    scan = raq.Quantity(np.linspace(-3, 3, 121), "MHz")
    fine, solved = (np.log(receiver.spectrum(points, laser).transmission) for points in (scan, scan[3::9]))
    assert_allclose(fine[3::9], solved, atol=2e-3 * np.ptp(solved), rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "edits", "error"),
    [
        ("dual-band", {"cell.doppler": True}, 1e-5),
        ("dual-band", {"cell.doppler": True, "bands.1.detuning": "3 MHz"}, 1e-5),
        ("laboratory", {"cell.sublevels": False, "cell.depletion": False}, 3e-3),
    ],
)
def test_a_map_over_the_lo_fields_meets_its_points_solved_alone(preset, edits, error):
    receiver, fields = raq.Receiver(edited(edits, 2, preset)), np.geomspace(3e-3, 1, 80)
    grid = raq.Quantity(np.stack(np.meshgrid(fields, fields, indexing="ij"), axis=-1), "V/m")
    for lo, some in ((grid, np.s_[1::13, 2::11]), (grid[7], np.s_[1::9])):
        whole, alone = receiver.response(lo), receiver.response(lo[some])
        assert_allclose(whole.coherence[some], alone.coherence, rtol=error)
        assert_allclose(whole.transconductance.m[some], alone.transconductance.m, rtol=error)
        largest = np.abs(alone.jacobian.m).max(axis=(-1, -2), keepdims=True)
        assert_allclose(whole.jacobian.m[some] / largest, alone.jacobian.m / largest, atol=30 * error)
