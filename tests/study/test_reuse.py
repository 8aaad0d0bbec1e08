"""Stored work is used only while it is the work that is asked for."""

from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import xarray as xr

import raq_qutip as raq
from benchmarks.scenarios import LINEAR
from raq_qutip import hooks, qwmmse
from raq_qutip.channels.model import AXES
from raq_qutip.solver.solver import SchemeSolver
from raq_qutip.study import rerun
from raq_qutip.study.storage import result_files
from raq_qutip.study.storage.provenance import current_stamp
from tests.study.cases import edited

TRIALS = 150
USERS = {"uplink.users_per_band": [1, 2, 3]}


@contextmanager
def plugins(data):
    """A scheme for each way in, and a channel model. Each change in ``data`` shows at the last point only."""

    def change(name, users):
        return data.get(name, 0) if users == 3 else 0

    def slots(scenario):
        users = scenario.si.uplink.users_per_band
        return [raq.Slot([raq.Slice([0, 1], users=range(users - change("slots", users)))])]

    def front_end(scenario):
        gain = 1 + 1e-5 * change("front end", scenario.si.uplink.users_per_band)
        return qwmmse.FrontEnd.fixed([gain, 1], 1e-15 * np.eye(5))

    def solve(channels, problem, scenario):
        precoder = qwmmse.solve(channels, problem).precoder.copy()
        if len(channels) < 64:  # in the study's last trial alone
            precoder[-1] /= 1 + change("solve", channels.shape[2])
        return qwmmse.evaluate(channels, problem, precoder)

    def draw(block, settings):
        fading = block.gaussian()
        fading[20, 1, 0] *= 1 + change("channel", block.layout.users)
        return fading

    @raq.hookimpl
    def raq_schemes():
        return [
            raq.Scheme("described", slots, front_end=front_end),
            raq.Scheme("solved", slots, front_end="classical", solve=solve),
        ]

    @raq.hookimpl
    def raq_channel_models():
        return [raq.ChannelModel("drawn", draw)]

    for hook in (raq_schemes, raq_channel_models):
        raq.register(hook)
    try:
        yield
    finally:
        for hook in (raq_schemes, raq_channel_models):
            hooks.unregister(hook)


def study(schemes=("csdma", "described", "solved"), **keywords):
    return raq.sweep(edited({"uplink.channel": "drawn"}), USERS, TRIALS, schemes=schemes, **keywords)


def leave_unfinished(monkeypatch, run):
    def press_ctrl_c(*arguments, **keywords):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(result_files, "save_results", press_ctrl_c)
        run()


@pytest.mark.slow
@pytest.mark.parametrize("finished", [True, False], ids=["finished", "interrupted"])
@pytest.mark.parametrize("part", ["slots", "front end", "solve", "channel"])
def test_a_plugin_that_computes_something_else_never_gives_stale_numbers(
    tmp_path, monkeypatch, part, finished
):
    data, path = {}, tmp_path / "study.nc"
    schemes = ["csdma", "solved" if part == "solve" else "described"]
    with plugins(data):
        old = study(schemes, out=path if finished else None)
        if not finished:
            leave_unfinished(monkeypatch, lambda: study(schemes, out=path))
        (stored,) = tmp_path.iterdir()
        before, data[part] = stored.read_bytes(), 1
        new = study(schemes)
        assert not new.equals(old) and new.isel(uplink_users_per_band=[0, 1]).equals(
            old.isel(uplink_users_per_band=[0, 1])
        )
        with pytest.raises(raq.InputError, match=r"edited.*force"):
            study(schemes, out=path)
        assert stored.read_bytes() == before
        xr.testing.assert_identical(study(schemes, out=path, force=True), new)
        xr.testing.assert_identical(raq.load_results(path), new)


@pytest.mark.parametrize("keep_solutions", [False, True])
def test_unchanged_plugins_keep_their_stored_work(tmp_path, monkeypatch, capsys, keep_solutions):
    keywords = {"out": tmp_path / "study.nc", "keep_solutions": keep_solutions}
    with plugins({}):
        expected = study(keep_solutions=keep_solutions)
        leave_unfinished(monkeypatch, lambda: study(workers=3, **keywords))
        for notice in ("450 of 450 trials are done", "already contains this study"):
            xr.testing.assert_identical(study(workers=1, **keywords), expected)
            assert notice in capsys.readouterr().err


def test_an_edit_of_the_package_shows_at_any_point(tmp_path, monkeypatch):
    def solve(self, channels, first_trial, *more, solve=SchemeSolver.solve):
        return solve(self, channels * (2 if channels.shape[2] == 2 else 1), first_trial, *more)

    raq.sweep(LINEAR, USERS, 8, schemes="csdma", out=tmp_path / "study.nc")
    monkeypatch.setattr(SchemeSolver, "solve", solve)
    with pytest.raises(raq.InputError, match="edited"):
        raq.sweep(LINEAR, USERS, 8, schemes="csdma", out=tmp_path / "study.nc")


def test_a_rerun_says_that_a_plugin_has_changed():
    data = {}
    with plugins(data):
        old = study()
        xr.testing.assert_identical(rerun(old), old)
        data["channel"] = 1
        with pytest.warns(match="now computes something different"):
            xr.testing.assert_identical(rerun(old), study())


@pytest.fixture(scope="module")
def lengths():
    return raq.sweep(LINEAR, {"cell.length": "2 cm;4 cm"}, 2, schemes="csdma")


@pytest.mark.parametrize("name", ["scenario", "sweep", "schemes", "method", "seed", "trials", "fingerprint"])
def test_the_stamp_covers_what_was_computed(tmp_path, lengths, name):
    path, value = tmp_path / "study.nc", lengths.attrs[name]
    changed = lengths.assign_attrs({name: value + (" " if isinstance(value, str) else 1)})
    changed.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(raq.InputError, match="scenario or settings do not match"):
        raq.load_results(path)
    raq.save_results(changed, path, force=True)
    assert raq.load_results(path).attrs["stamp"].startswith("raq-edited-")


def test_no_attribute_of_a_study_is_outside_the_stamp():
    channels = xr.DataArray(raq.draw_channels(LINEAR, 2), {"trial": [5, 8]}, AXES)
    results = raq.simulate(LINEAR, schemes="csdma", channels=channels, tolerance=0.1, max_iterations=9)
    for name in results.attrs.keys() - {"stamp"}:
        assert current_stamp(results.assign_attrs({name: "other"})).startswith("raq-edited-"), name


@pytest.mark.parametrize(("text", "flipped"), [(b'"2 cm"', b'"3 cm"'), (b"csdma\0", b"bsdma\0")])
def test_a_flipped_bit_in_the_text_is_found(tmp_path, lengths, text, flipped):
    path = tmp_path / "study.nc"
    raq.save_results(lengths, path)
    path.write_bytes(path.read_bytes().replace(text, flipped))
    for use in (raq.load_results, rerun):
        with pytest.raises(raq.InputError, match="do not match its stamp"):
            use(path)


def test_a_changed_unit_is_found_but_notes_and_selections_open(tmp_path, lengths):
    path = tmp_path / "study.nc"
    part = lengths.isel(trial=[0]).assign_attrs(note="for figure 2")
    part.to_netcdf(path, engine="h5netcdf")
    xr.testing.assert_identical(raq.load_results(path), part)
    raq.save_results(lengths, path, force=True)
    with h5py.File(path, "r+") as file:
        file["cell_length"].attrs["units"] = "km"
    with pytest.raises(raq.InputError, match="labels or units"):
        raq.load_results(path)
