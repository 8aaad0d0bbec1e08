"""These tests need the package installed: they find it through its entry point."""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from raq_qutip_alkalis import storage

import raq_qutip as raq


def write_toy_tables(name, arc_class, out):
    folder = Path(out, name)
    folder.mkdir()
    (folder / "species.toml").write_text('mass = "23 u"')
    (folder / "levels.csv").write_text("level,energy_GHz\n3S1/2,0\n3P3/2,508848\n")
    (folder / "dipoles.csv").write_text("lower,upper,dipole_ea0\n3S1/2,3P3/2,2\n")


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """An empty cache, and the list of builds, for which toy tables stand in."""
    calls = []
    monkeypatch.setenv("RAQ_QUTIP_ALKALIS_CACHE", str(tmp_path))
    monkeypatch.setattr(storage, "_run_arc", lambda *args: (calls.append(args), write_toy_tables(*args)))
    return calls


@pytest.mark.parametrize(
    ("text", "name"),
    [("sodium", "Na23"), ("K", "K39"), ("potassium-41", "K41"), ("lithium 7", "Li7"), ("6Li", "Li6")],
)
def test_names(text, name):
    assert raq.species(text).name == name
    assert pickle.loads(pickle.dumps(raq.species(text))).name == name


def test_isotopes_are_found_without_a_build(builds):
    assert [other.name for other in raq.species("K").other_isotopes] == ["K40", "K41"]
    assert not builds


def test_listing_neither_imports_arc_nor_builds(builds, tmp_path):
    script = "import sys, raq_qutip as raq; print(raq.species('Na'), 'arc' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "<Species Na23> False"
    assert not list(tmp_path.iterdir())


def test_threads_share_one_build(builds):
    start = threading.Barrier(6)

    def load(_):
        start.wait()
        return storage.cached_species("Na23", "Sodium")

    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(load, range(6)))) == 1
    assert len(builds) == 1


def test_damaged_tables_are_built_again(builds):
    first = storage.cached_species("Na23", "Sodium")
    (first.folder / "levels.csv").write_text("")
    assert storage.cached_species("Na23", "Sodium") == first
    assert len(builds) == 2


def test_a_cache_that_cannot_be_written_names_the_way_out(builds, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("RAQ_QUTIP_ALKALIS_CACHE", str(tmp_path / "file"))
    with pytest.raises(raq.InputError, match="RAQ_QUTIP_ALKALIS_CACHE"):
        storage.cached_species("Na23", "Sodium")


@pytest.mark.slow
def test_processes_share_one_real_build_of_sodium(tmp_path, monkeypatch):
    monkeypatch.setenv("RAQ_QUTIP_ALKALIS_CACHE", str(tmp_path))
    command = [sys.executable, "-c", "import raq_qutip as raq; print(raq.species('Na').ground)"]
    workers = [
        subprocess.Popen(command, env=os.environ, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        for _ in range(3)
    ]
    outputs = [worker.communicate() for worker in workers]
    assert [out.strip() for out, _ in outputs] == ["3S1/2"] * 3, outputs
    assert sum("Computing" in err for _, err in outputs) == 1

    sodium = raq.species("Na")
    raq.testing.check_species(sodium)
    # The yellow D2 line: 589.158 nm in vacuum, and a lifetime of 16.2 ns.
    assert sodium.transition("3S1/2", "3P3/2").wavelength.m_as("nm") == pytest.approx(589.158, abs=0.01)
    assert sodium.lifetime("3P3/2").m_as("ns") == pytest.approx(16.2, rel=0.01)
    assert sodium.transition("3S1/2", "4P3/2").wavelength.m_as("nm") == pytest.approx(330.33, abs=0.01)
    assert (sodium.nuclear_spin, sodium.abundance) == (1.5, 1)
    assert 2 * sodium.hyperfine("3S1/2").A.m_as("MHz") == pytest.approx(1771.626, abs=1e-3)
    scenario = raq.load_scenario(raq.find_ladders(sodium, ["10 GHz", "28 GHz"])[0].to_dict())
    assert 0.01 < raq.Receiver(scenario).response().transmission < 0.99
