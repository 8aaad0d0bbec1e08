import itertools
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr

import raq_qutip as raq
from benchmarks.scenarios import LINEAR
from raq_qutip.solver.solver import SchemeSolver
from tests.study.cases import watched_channels

BLOCKS = 16
KEYWORDS = {"trials": 64 * BLOCKS, "schemes": "csdma", "workers": 2, "keep_solutions": True}


def interrupt(path):
    """Leave some chunks of the study in the journal, as Ctrl-C does."""
    calls = itertools.count()

    def press_ctrl_c_late():
        if next(calls) == BLOCKS - 1:
            raise KeyboardInterrupt

    with watched_channels(press_ctrl_c_late) as scenario, pytest.raises(KeyboardInterrupt):
        raq.simulate(scenario, out=path, **KEYWORDS)
    assert not path.exists()
    return path.with_name(path.name + ".partial")


@pytest.fixture(scope="module")
def unbroken():
    with watched_channels(lambda: None) as scenario:
        return raq.simulate(scenario, **KEYWORDS)


@pytest.fixture
def solved(monkeypatch):
    """The number of trials in each chunk that is optimised."""
    counts = []

    def counted(self, channels, first_trial, *more, solve=SchemeSolver.solve):
        counts.append(len(channels))
        return solve(self, channels, first_trial, *more)

    monkeypatch.setattr(SchemeSolver, "solve", counted)
    return counts


@pytest.mark.parametrize(
    "damage",
    [lambda data: data, lambda data: data[:-9], lambda data: data[:-9] + bytes(999)],
    ids=["whole", "cut", "zeroed"],
)
def test_a_study_goes_on_from_its_finished_chunks(tmp_path, unbroken, damage, solved):
    path = tmp_path / "study.nc"
    journal = interrupt(path)
    journal.write_bytes(damage(journal.read_bytes()))
    solved.clear()
    with watched_channels(lambda: None) as scenario:
        resumed = raq.simulate(scenario, out=path, **KEYWORDS | {"workers": 1})
    assert sum(solved) < KEYWORDS["trials"]
    xr.testing.assert_identical(resumed, unbroken)
    xr.testing.assert_identical(raq.load_results(path), unbroken)
    assert list(tmp_path.iterdir()) == [path]


def test_a_finished_study_is_read_back_unless_the_code_has_changed(tmp_path, unbroken, solved):
    path = tmp_path / "study.nc"
    raq.save_results(unbroken, path)
    with watched_channels(lambda: None) as scenario:
        xr.testing.assert_identical(raq.simulate(scenario, out=path, **KEYWORDS), unbroken)
    assert solved == [4]
    with watched_channels(lambda: None, scale=0.9) as scenario, pytest.raises(raq.InputError, match="edited"):
        raq.simulate(scenario, out=path, **KEYWORDS)


def test_chunks_of_another_study_or_other_code_are_neither_used_nor_lost(tmp_path):
    path = tmp_path / "study.nc"
    journal = interrupt(path)
    before = journal.read_bytes()
    with pytest.raises(raq.InputError, match="unfinished"):
        raq.load_results(path)
    with watched_channels(lambda: None, scale=0.9) as scenario:
        with pytest.raises(raq.InputError, match="different study"):
            raq.simulate(scenario, out=path, seed=1, **KEYWORDS)
        with pytest.raises(raq.InputError, match="edited"):
            raq.simulate(scenario, out=path, **KEYWORDS)
        assert journal.read_bytes() == before
        forced = raq.simulate(scenario, out=path, force=True, **KEYWORDS)
        xr.testing.assert_identical(forced, raq.simulate(scenario, **KEYWORDS))


def test_two_runs_cannot_share_a_file(tmp_path):
    def start_another():
        raq.simulate(LINEAR, 1, schemes="csdma", out=tmp_path / "study.nc")

    with watched_channels(start_another) as scenario, pytest.raises(raq.InputError, match="Another run"):
        raq.simulate(scenario, 1, schemes="csdma", out=tmp_path / "study.nc")
    assert not list(tmp_path.iterdir())


# Its third point never ends, so the signal is sure to come in the middle of the study.
SCRIPT = """
import pathlib, signal, sys, time
import raq_qutip as raq

def draw(block, settings):
    while block.layout.elements == 4 and pathlib.Path("hold").exists():
        pathlib.Path("held").touch()
        time.sleep(1000)
    return block.gaussian()

@raq.hookimpl
def raq_channel_models():
    return [raq.ChannelModel("held", draw)]

raq.register(raq_channel_models)
signal.signal(signal.SIGINT, signal.default_int_handler)
scenario = raq.load_scenario("dual-band").replace({"uplink.channel": "held", "readout.distortion": False})
raq.sweep(scenario, {"array.elements": [2, 3, 4, 5]}, 200, schemes=["qsdma-opt", "csdma"], out="study.nc")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", pytest.param("SIGINT", marks=pytest.mark.long)])
def test_a_killed_process_resumes_to_the_same_numbers(tmp_path, name):
    expected = raq.sweep(LINEAR, {"array.elements": [2, 3, 4, 5]}, 200, schemes=["qsdma-opt", "csdma"])
    journal = tmp_path / "study.nc.partial"
    (tmp_path / "hold").touch()
    process = subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=tmp_path, stderr=subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + 300
        while not ((tmp_path / "held").exists() and journal.stat().st_size > 50_000):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
        assert process.wait(60) == -getattr(signal, name)
    finally:
        process.kill()
    assert not (tmp_path / "study.nc").exists()
    (tmp_path / "hold").unlink()
    again = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert again.returncode == 0 and "Resuming from study.nc.partial" in again.stderr, again.stderr
    xr.testing.assert_equal(raq.load_results(tmp_path / "study.nc"), expected)
    assert not journal.exists()
