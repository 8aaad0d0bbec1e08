"""A trial's results are the same to the last bit, whichever trials share its chunk."""

import numpy as np
import pytest
import xarray as xr

import raq_qutip as raq
from benchmarks.scenarios import LINEAR, VARIANTS, edited
from raq_qutip import qwmmse
from raq_qutip.receiver.adapter import _tables, building
from raq_qutip.solver.solver import SchemeSolver


def assert_chunks_do_not_matter(monkeypatch, scenario, trials, **keywords):
    whole = raq.simulate(scenario, trials, workers=1, **keywords)
    monkeypatch.setattr(SchemeSolver, "chunk_trials", 1)
    xr.testing.assert_identical(raq.simulate(scenario, trials, workers=1, **keywords), whole)


def test_a_trial_is_not_rounded_by_a_neighbour_with_more_streams():
    # In a few of these 2,000 trials a user has three streams, in some two, and in most one.
    scenario = edited({"uplink.power": "0 dBm"})
    one, two = (raq.simulate(scenario, 2000, schemes="qsdma-opt", workers=count) for count in (1, 2))
    xr.testing.assert_identical(two, one)


@pytest.mark.parametrize("method", ["accelerated", "qwmmse"])
def test_every_variable_is_the_same_alone_and_in_a_chunk(monkeypatch, method):
    keywords = {"method": method, "keep_solutions": True, "capacity": True}
    assert_chunks_do_not_matter(monkeypatch, edited({"uplink.power": "0 dBm"}), 13, **keywords)


@pytest.mark.long
@pytest.mark.parametrize("power", ["-10 dBm", "20 dBm"])
@pytest.mark.parametrize("name", VARIANTS)
def test_chunks_do_not_matter_in_other_scenarios(monkeypatch, name, power):
    edits, bands = VARIANTS[name]
    scenario = edited(edits | {"uplink.power": power}, bands)
    capacity = "uplink.weights" not in edits
    assert_chunks_do_not_matter(monkeypatch, scenario, 30, keep_solutions=True, capacity=capacity)


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["cell.doppler", "cell.depletion"])
def test_a_shared_table_does_not_remember_which_point_built_it(monkeypatch, tmp_path, effect):
    def forget(folder):
        monkeypatch.setenv(building.FOLDER_VARIABLE, str(tmp_path / folder))
        _tables.clear()
        building._in_memory.clear()

    scenario = edited({effect: True, "cell.density": "1e9 cm^-3"}, bands=1)
    other = scenario.replace({"bands.0.lo": "25 mV/m", "array.elements": 2})
    forget("first")
    raq.simulate(other, 1, schemes="qsdma-opt")
    second = raq.simulate(scenario, 20, schemes="qsdma-opt")
    forget("second")
    monkeypatch.setattr(SchemeSolver, "chunk_trials", 1)
    xr.testing.assert_identical(raq.simulate(scenario, 20, schemes="qsdma-opt"), second)


def test_a_plugins_solve_meets_the_same_chunks_with_any_workers():
    def from_a_random_start(channels, problem, scenario):
        return qwmmse.solve(channels, problem, method="qwmmse", max_iterations=2)

    scheme = raq.Scheme(
        "mine",
        lambda scenario: [raq.Slot([raq.Slice([0])])],
        front_end="classical",
        solve=from_a_random_start,
    )
    one, three = (raq.simulate(LINEAR, 150, schemes=scheme, workers=count) for count in (1, 3))
    assert np.ptp(one.spectral_efficiency.values) > 0
    xr.testing.assert_identical(three, one)
