"""Hyperfine and Zeeman structure, isotopes and Gaussian beams, against ElecSus, QuTiP and closed forms."""

import json
import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

import raq_qutip as raq
from benchmarks.scenarios import edited
from raq_qutip.atoms.builtin import DATA_FOLDER
from raq_qutip.physics import compression, liouvillian, reduction
from raq_qutip.physics.accuracy import EXACT
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.sublevels import SublevelAtom
from raq_qutip.receiver.validation.reference import maxwell_rule

CASES = json.loads((Path(__file__).parents[1] / "data/sublevels.json").read_text())["cases"]
slow = pytest.mark.slow


def cell(species="Rb87", control="50S1/2", bands=("50P3/2",), **edits):
    probe = {"level": "6P3/2" if species == "Cs" else "5P3/2", "rabi": "5 MHz", "waist": "0.5 mm"}
    scenario = {
        "species": species,
        "cell": {
            "model": "ideal",
            "length": "5 cm",
            "doppler": True,
            "sublevels": True,
            "transit_rate": "auto",
        },
        "probe": probe,
        "control": {"level": control, "rabi": "2 MHz"},
        "bands": [{"level": level, "lo": "0.2 V/m", "lo_max": "0.5 V/m"} for level in bands],
    }
    for path, value in edits.items():
        section, name = path.split("_", 1)
        scenario.setdefault(section, {})[name] = value
    return raq.load_scenario(scenario)


def atom(scenario):
    return SublevelAtom(LevelTree(scenario.si), scenario.si.sublevels.isotopes[0])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_optical_depths(case):
    receiver, expected = raq.Receiver(case["scenario"] | {"format": 1}), np.array(case["optical_depth"])
    if "lo_V_per_m" in case:
        found = receiver.response(raq.Quantity(np.c_[case["lo_V_per_m"]], "V/m"))
    else:
        found = receiver.spectrum(raq.Quantity(case["probe_detuning_MHz"], "MHz"))
    depth = -np.log(found.transmission)
    assert_allclose(depth, expected, rtol=0.015)
    assert_allclose(depth - depth[0], expected - expected[0], rtol=0.05)


def six_j(a, b, c, d, e, f):
    """Racah's sum."""
    triads = [(a, b, c), (a, e, f), (d, b, f), (d, e, c)]
    if any(2 * max(triad) > sum(triad) for triad in triads):
        return 0.0

    def factorial(*values):
        return math.prod(math.factorial(round(value)) for value in values)

    sums, pairs = [sum(triad) for triad in triads], [a + b + d + e, a + c + d + f, b + c + e + f]
    norm = math.prod(factorial(*(sum(t) - 2 * x for x in t)) / factorial(sum(t) + 1) for t in triads)
    return math.sqrt(norm) * sum(
        (-1) ** k * factorial(k + 1) / factorial(*(k - s for s in sums), *(p - k for p in pairs))
        for k in range(round(max(sums)), round(min(pairs)) + 1)
    )


@pytest.mark.parametrize(("species", "level"), [("Cs", "6P3/2"), ("Rb85", "5P3/2"), ("Rb87", "5P1/2")])
def test_line_strengths_follow_the_6j_formula(species, level):
    one = atom(cell(species, probe_level=level))
    ground, spin, j = one.tree.ground, one.isotope.nuclear_spin, raq.species(species).level(level).j
    squares = one.raising(one.probe) ** 2
    for f in one.hyperfine_levels(ground):
        for upper in one.hyperfine_levels(level):
            strength = (2 * upper + 1) * 2 * six_j(0.5, j, 1, upper, f, spin) ** 2
            found = one.of_f(level, upper) @ squares @ one.of_f(ground, f) / (2 * f + 1)
            assert found == pytest.approx(strength, abs=1e-12)


def test_cesium_has_its_measured_hyperfine_intervals():
    one = atom(cell("Cs"))
    ground, excited = (np.diff([*one.hyperfine_levels(level).values()]) for level in ("6S1/2", "6P3/2"))
    assert_allclose(ground / (2e6 * math.pi), [9192.63177], rtol=1e-9)
    assert_allclose(excited / (2e6 * math.pi), [151.2, 201.3, 251.1], rtol=1e-3)


def test_the_full_model_is_labelled_and_its_steady_state_is_qutips():
    scenario = cell(bands=["50P1/2"], cell_doppler=False, cell_dephasing="50 kHz", probe_linewidth="20 kHz")
    receiver = raq.Receiver(scenario)
    hamiltonian, jumps, states = receiver.hamiltonian(), receiver.collapse_operators(), receiver.states
    assert len(set(states)) == hamiltonian.shape[0] == 8 + 16 + 8 + 8
    pair = states.index("50P1/2 mJ=1/2 mI=-3/2"), states.index("50S1/2 mJ=1/2 mI=-3/2")
    rabi = receiver.level_diagram().couplings[2].rabi.m_as("Hz")
    assert hamiltonian[pair] == pytest.approx(math.pi * rabi)

    generator = qutip.liouvillian(hamiltonian, jumps)
    assert abs(liouvillian.liouvillian(hamiltonian, jumps) - generator.data.as_scipy()).max() < 1e-4
    by_qutip = qutip.steadystate(generator)
    assert (receiver.steady_state() - by_qutip).norm() < 1e-8
    absorption = qutip.expect(receiver._cell.full_model.coherence, by_qutip).imag
    assert receiver.response().coherence.imag == pytest.approx(absorption, rel=1e-5)


@slow
@pytest.mark.parametrize(
    ("species", "control", "bands"),
    [
        ("Rb85", "50S1/2", ["50P1/2", "49P1/2"]),
        ("Rb87", "53D5/2", ["54P3/2"]),
        ("Cs", "47S1/2", ["47P1/2"]),  # `laboratory` has cesium with a D level and two bands
    ],
)
def test_the_reduction_meets_the_full_model(species, control, bands):
    checks = raq.Receiver(cell(species, control, bands)).validate()
    assert [check for check in checks if not check.passed] == []
    tolerances = [check.tolerance for check in checks if check.name.startswith("reduced sublevels")]
    assert tolerances == [0.01, 0.05, 0.01, 0.05, 0.05]


@slow
@pytest.mark.parametrize(
    "edits",
    [
        {"probe_from": "5S1/2 F=1", "cell_abundance": "natural", "cell_doppler": False},
        {"probe_level": "5P1/2", "probe_rabi": "30 MHz", "cell_depletion": True, "cell_profile": "gaussian"},
        {"control_detuning": "167 MHz"},
    ],
)
def test_the_reduction_gives_way_where_it_does_not_hold(edits):
    checks = raq.Receiver(cell(bands=["50P1/2"], **edits)).validate()
    assert [check for check in checks if not check.passed] == []
    assert checks[1].error < 3e-3


@pytest.mark.parametrize(
    ("edits", "lines"),
    [
        ({}, (4,)),
        ({"probe_rabi": "30 MHz"}, (2, 3, 4)),
        ({"probe_rabi": "30 MHz", "probe_level": "5P1/2", "control_level": "50D3/2"}, None),
    ],
)
def test_a_stronger_probe_keeps_more_lines_by_degrees(edits, lines):
    assert reduction.lines_to_keep(atom(cell("Rb85", "50D5/2", ["51P3/2"], **edits))) == lines


def test_with_a_dressing_laser_the_folded_model_is_qutips_full_one():
    dressed = {
        "dressing_level": "6S1/2",
        "dressing_rabi": "6 MHz",
        "cell_doppler": False,
        "cell_length": "1 mm",
    }
    receiver = raq.Receiver(cell(control="50P1/2", bands=[], cell_rydberg_loss="0.1 MHz", **dressed))
    by_qutip = qutip.steadystate(receiver.hamiltonian(), receiver.collapse_operators())
    absorption = qutip.expect(receiver._cell.full_model.coherence, by_qutip).imag
    assert receiver.response().coherence.imag == pytest.approx(absorption, rel=3e-3)
    plain = raq.Receiver(receiver.scenario.replace({"dressing.rabi": "1 kHz"}))
    assert plain.response().coherence.imag != pytest.approx(absorption, rel=0.1)


def test_the_poles_of_each_m_f_find_the_narrow_lines_of_far_detuned_lasers():
    solver = raq.Receiver(cell(bands=[], cell_transit_rate="8 kHz"))._cell
    parameters = 2e6 * math.pi * np.array([[5, 8, 0, 60], [15, 3, -40, 130], [1, 10, 90, -20]])
    found = solver.at_accuracy(EXACT).vapour.absorption(parameters)[0]
    own, shift = solver.vapour.equations, solver.vapour.model.doppler_shift
    for point, value in zip(parameters, found, strict=True):

        def coherence(velocities, point=point):
            return own.state(point + np.outer(velocities, shift)) @ own.coherence

        velocities, weights = maxwell_rule(coherence, 1e-7)
        assert value == pytest.approx(weights @ coherence(velocities), rel=1e-5)


def test_without_sublevels_the_abundance_scales_the_density():
    scenario = raq.load_scenario("rubidium").replace({"cell.model": "ideal", "cell.density": "1e10 cm^-3"})
    mixed = raq.Receiver(scenario.replace({"cell.abundance": "natural"}))
    pure = raq.Receiver(scenario.replace({"cell.density": "0.2783e10 cm^-3"}))
    assert mixed.response().transmission == pytest.approx(pure.response().transmission)
    assert mixed.sensitivity().rydberg_atoms == pytest.approx(pure.sensitivity().rydberg_atoms)


def upper_sideband(solver, parameters, offset):
    in_phase, quadrature = (
        solver.modulation(parameters[None], np.array([offset])).by_drive[0, 0, :4].reshape(2, 2)
    )
    return in_phase - 1j * quadrature


@pytest.mark.parametrize("waist", [None, "0.05 mm"])
def test_gaussian_beams_are_an_integral_over_uniform_ones(waist):
    uniform = raq.Receiver(
        edited({"control.waist": waist, "cell.transit_rate": "30 kHz", "cell.length": "2 mm"})
    )
    gaussian = raq.Receiver(uniform.scenario.replace({"cell.profile": "gaussian"}))
    solver, si = uniform._cell, uniform.scenario.si
    waists = np.array([si.probe.waist, si.control.waist or np.inf])

    def light(radius):
        parameters = solver.tree.parameters(solver.lo)
        parameters[2:4] *= np.exp(-((radius * waists[0] / waists) ** 2))
        value, gradient, _ = solver.solve(parameters)[1]
        slopes = [*gradient, *-upper_sideband(solver, parameters, 2e5 * math.pi)]
        return 4 * radius * math.exp(value - 2 * radius**2) * np.array([1, *slopes])

    transmission, *slopes = quad_vec(light, 0, 3, epsrel=1e-6, points=[0.2, 0.5, 1])[0]
    response, gains = gaussian.response(), gaussian.frequency_response(["0 Hz", "100 kHz"]).m_as("S")
    assert response.transmission == pytest.approx(transmission.real, rel=1e-3)
    scale = response.photocurrent.m_as("A") / si.cell.length / transmission.real
    assert_allclose(gains.ravel(), scale * np.array(slopes), rtol=1e-3)
    assert_allclose(response.transconductance.m_as("S"), gains[0].real, rtol=1e-8)
    steps = gaussian.response(raq.Quantity([[40.01, 40], [39.99, 40]], "mV/m")).transconductance.m_as("S")
    assert_allclose(response.jacobian.m_as("S*m/V")[:, 0], (steps[0] - steps[1]) / 2e-5, rtol=1e-4)
    assert_allclose(gaussian.adapter.kernel(np.log(solver.lo))[:2, 0], gaussian.link().gain, rtol=1e-5)


def test_a_narrow_control_beam_costs_gain():
    def gain(waist):
        scenario = edited({"cell.profile": "gaussian", "control.waist": waist}, 1, "warm-cell")
        return abs(raq.Receiver(scenario).response(["0.2 V/m"]).transconductance[0])

    assert gain("0.1 mm") < gain("0.3 mm") / 2 < gain("3 mm") / 2


def test_a_table_of_gains_finds_the_compression_that_exact_solves_do():
    receiver = raq.Receiver(edited(bands=1, preset="warm-cell"))
    lo, ratio = np.c_[[0.003, 0.01, 0.1, 0.5, 1]], np.array([0.6, 0.9, 0.5, 0.7, 0.3])
    found = compression._departure_from_gains(receiver._cell, receiver.adapter.kernel, lo, 0, ratio)
    exact = compression._departure(receiver._cell, lo, 0, ratio, 16)
    assert_allclose(found[2:4], exact[2:4], rtol=1e-3)
    assert_allclose(found, exact, atol=0.3)  # in dB, where the beat leaves the table


@slow
@pytest.mark.parametrize(("spin", "hyperfine"), [(1, "-1.2 MHz"), (0, "0 MHz")])
def test_whole_nuclear_spins_and_unresolved_lines_as_in_lithium(spin, hyperfine, tmp_path):
    text = (DATA_FOLDER / "Rb87/species.toml").read_text(encoding="utf-8").partition("[hyperfine")[0]
    text = text.replace("nuclear_spin = 1.5", f"nuclear_spin = {spin}")
    text += f'[hyperfine]\n"5S1/2" = {{A = "{152 * spin} MHz"}}\n"5P3/2" = {{A = "{hyperfine}"}}\n'
    shutil.copytree(DATA_FOLDER / "Rb87", tmp_path / "toy")
    (tmp_path / "toy/species.toml").write_text(text, encoding="utf-8")
    edits = {"cell_density": "1e9 cm^-3", "cell_doppler": not spin}
    checks = raq.Receiver(cell(str(tmp_path / "toy"), bands=["50P1/2"], **edits)).validate()
    assert all(check.passed for check in checks)
    of_other_rules = "time domain", "distortion", "fitted rules"
    assert max(check.error for check in checks if not check.name.startswith(of_other_rules)) < 1e-3


def test_the_probed_line_is_read_shown_and_stored():
    scenario = cell("Cs", probe_from="6S1/2 F=3")
    assert (scenario["probe.from"], scenario["probe.level"]) == ("6S1/2 F=3", "6P3/2")
    assert scenario == cell("Cs", probe_from="6s (F = 3)", probe_level="6P3/2, F'=4") != cell("Cs")
    assert cell("Cs", probe_level="6P3/2 F=2")["probe.from"] == "6S1/2 F=3"
    assert pickle.loads(pickle.dumps(scenario)) == raq.scenario.loads(scenario.to_toml()) == scenario
    shares = {one.name: one.share for one in cell(cell_abundance="90 %").si.sublevels.isotopes}
    assert shares == pytest.approx({"Rb87": 0.9, "Rb85": 0.1})


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"probe_level": "5P3/2 F=3", "cell_sublevels": False}, r"probe\.level.*needs cell\.sublevels"),
        ({"probe_level": "5P3/2 F=4"}, r"probe\.level.*F = 0, 1, 2, 3"),
        ({"probe_level": "5P3/2 F=3 mF=3"}, "none can be named"),
        ({"probe_level": "5P3/2 F=3", "probe_from": "5S1/2 F=1"}, "forbidden"),
        ({"probe_from": "5P1/2"}, r"probe\.from.*ground level"),
        ({"control_level": "50S1/2 F=2"}, r"control\.level.*only probe\.from and probe\.level"),
        ({"probe_polarization": "sigma+"}, r"probe\.polarization.*linear"),
        ({"cell_magnetic_field": "1 G"}, r"cell\.magnetic_field.*not modelled"),
        ({"cell_hyperfine": True}, r"cell\.sublevels = true"),
        ({"cell_abundance": 1.2}, r"cell\.abundance"),
        ({"cell_abundance": "naturel"}, r"cell\.abundance.*'natural'"),
        ({"cell_profile": "flat"}, r"cell\.profile.*gaussian"),
        ({"species": "Rb"}, r"ambiguous.*cell\.abundance"),
    ],
)
def test_refusals_name_the_cause(edits, message):
    with pytest.raises(raq.InputError, match=message):
        cell(**edits)


def test_a_species_without_nuclear_data_is_told_what_to_add(tmp_path):
    for file in (DATA_FOLDER / "Rb87").iterdir():
        text = file.read_text(encoding="utf-8").replace('hyperfine."5P3/2"', 'hyperfine."50P3/2"')
        (tmp_path / file.name).write_text(text, encoding="utf-8")
    with pytest.raises(raq.InputError, match=r'cell\.sublevels.*Add a line such as hyperfine\."5P3/2"'):
        cell(str(tmp_path))


def test_a_mixture_with_no_other_isotope_warns():
    with pytest.warns(raq.ModelWarning, match="rest of the vapour counts as transparent"):
        cell("Cs", cell_abundance=0.5)


def test_sublevels_without_transit_warn():
    with pytest.warns(raq.ModelWarning, match="no fresh atom"):
        cell(cell_transit_rate="0 Hz")


@pytest.mark.long
def test_the_laboratory_is_valid_and_its_linear_model_runs_on_its_table_alone(monkeypatch):
    assert [check for check in raq.Receiver("laboratory").validate() if not check.passed] == []
    linear = edited({"readout.distortion": False}, preset="laboratory")
    adapter = raq.Receiver(linear).adapter
    points = np.random.default_rng(0).uniform(np.log(adapter.lo_min), np.log(adapter.lo_max), (12, 2))
    exact, found = np.column_stack(adapter.exact(np.exp(points))), adapter.kernel(points)[..., 0]
    assert_allclose(found, exact, rtol=5e-3)
    monkeypatch.setattr(type(adapter), "_rows_and_slopes", lambda *_: pytest.fail("an exact solve"))
    results = raq.simulate(linear, 50)
    assert raq.study.outside_linear_range(results).sel(scheme="qsdma-noopt") < 0.5
    rates = results.spectral_efficiency.mean("trial")
    assert rates.sel(scheme="qsdma-opt") > rates.sel(scheme="qsdma-noopt") > 0
