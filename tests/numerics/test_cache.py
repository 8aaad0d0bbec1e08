"""No edit meets old machine code, and no fault of the cache ends a run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import raq_qutip
from raq_qutip._numerics import cache

PACKAGE = Path(raq_qutip.__file__).parent
FILES = {
    "pair.py": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    a: float\n    b: float\n",
    "constant.py": "SCALE = 1.0\n",
    "between.py": "from raq_qutip.constant import (\n    SCALE,\n)\n",
    "difference.py": (
        "from raq_qutip import between\nfrom raq_qutip._numerics.jit import kernel\nSCALE = between.SCALE\n"
        "@kernel\ndef difference(pair):\n    return SCALE * (pair.a - pair.b)\n"
    ),
}
RUN = """
from raq_qutip.difference import difference
from raq_qutip.pair import Pair
{}
print(difference(Pair(a=5.0, b=2.0)), "compiled" if difference.stats.cache_misses else "loaded")
"""


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "raq_qutip", ignore=shutil.ignore_patterns("__pycache__"))
    for name, source in FILES.items():
        (tmp_path / "raq_qutip" / name).write_text(source)
    return tmp_path / "raq_qutip"


def run(copy, first=""):
    folders = {"NUMBA_CACHE_DIR": str(copy.parent / "cache"), "XDG_CACHE_HOME": str(copy.parent / "cache")}
    command = [sys.executable, "-B", "-c", RUN.format(first)]
    done = subprocess.run(command, cwd=copy.parent, env=os.environ | folders, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


@pytest.mark.slow
def test_edits_are_compiled_and_the_rest_is_loaded(copy):
    assert [run(copy), run(copy)] == ["3.0 compiled", "3.0 loaded"]
    (copy / "pair.py").write_text(FILES["pair.py"].replace("a: float\n    b", "b: float\n    a"))
    assert run(copy) == "3.0 compiled"
    (copy / "constant.py").write_text("SCALE = 2.0\n")
    assert run(copy) == "6.0 compiled"
    # An edit under a running program must not file the old code under the new source.
    assert run(copy, "open('raq_qutip/constant.py', 'w').write('SCALE = 3.0')") == "6.0 compiled"
    assert run(copy) == "9.0 compiled"


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_means_compiling(copy):
    run(copy)
    (entry,) = (copy.parent / "cache").rglob("*.cache")
    entry.write_bytes(entry.read_bytes()[:1000])
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert [run(copy, full_disk), run(copy), run(copy)] == ["3.0 compiled", "3.0 compiled", "3.0 loaded"]
    assert list(entry.parent.iterdir()) == [entry]


def test_the_optimisers_digest_covers_the_records_that_it_reads():
    covered = {path.name for path in cache.imported_sources("raq_qutip.qwmmse.api")}
    assert {"problem.py", "front_end.py", "jit.py"} <= covered and "scenario.py" not in covered


@pytest.mark.slow
def test_every_module_has_a_digest():
    names = (
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in PACKAGE.rglob("*.py")
    )
    assert [name for name in names if not cache.imported_sources(name)] == []


def test_entries_are_checked_and_old_ones_go(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path / "file" / "blocked", tmp_path / "open"])
    (tmp_path / "file").touch()
    cache.store("table", "old", b"first", keep=1)
    os.utime(next((tmp_path / "open").iterdir()), (0, 0))
    cache.store("table", "new", b"second", keep=1)
    assert [cache.load("table", key) for key in ("old", "new")] == [None, b"second"]
    (entry,) = (tmp_path / "open").iterdir()
    entry.write_bytes(entry.read_bytes().replace(b"second", b"secund"))
    assert cache.load("table", "new") is None
