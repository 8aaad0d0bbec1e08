"""Tables on disk, each built once however many threads and processes ask for it.

ARC runs in a child process: it keeps a database connection that works in one thread only, and importing it
takes seconds.
"""

import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from importlib import metadata
from pathlib import Path

import platformdirs

import raq_qutip as raq

_LONGEST_WAIT_S = 1800
_REVISION = 2  # raise it when the tables' content changes, so that older ones are built again


def cache_folder() -> Path:
    """Where tables are kept. A new release of ARC or raq-qutip gets new ones."""
    try:
        arc_version = metadata.version("ARC-Alkali-Rydberg-Calculator")
    except metadata.PackageNotFoundError:
        raise raq.InputError("This species needs ARC: pip install ARC-Alkali-Rydberg-Calculator") from None
    root = os.environ.get("RAQ_QUTIP_ALKALIS_CACHE") or platformdirs.user_cache_dir("raq-qutip-alkalis")
    return Path(root).expanduser() / f"arc-{arc_version}-raq-{raq.__version__}-{_REVISION}"


def cached_species(name: str, arc_class: str) -> raq.Species:
    folder = cache_folder() / name
    with suppress(raq.InputError):  # tables that are missing or damaged get built below
        return raq.Species.from_folder(folder)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with _locked(folder.with_suffix(".lock")):
            with suppress(raq.InputError):  # another worker may have built them during the wait
                return raq.Species.from_folder(folder)
            with tempfile.TemporaryDirectory(dir=folder.parent, prefix=f".{name}-") as scratch:
                _run_arc(name, arc_class, scratch)
                shutil.rmtree(folder, ignore_errors=True)
                os.replace(Path(scratch, name), folder)  # readers see all of the tables or none
    except (OSError, sqlite3.Error) as error:
        raise raq.InputError(
            f"The tables of {name} cannot be cached in {folder.parent} ({error}). "
            "Set RAQ_QUTIP_ALKALIS_CACHE to a folder that can be written."
        ) from error
    return raq.Species.from_folder(folder)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """SQLite's lock holds between threads and processes on every platform, and ends with its process."""
    with closing(sqlite3.connect(path, timeout=_LONGEST_WAIT_S, isolation_level=None)) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        yield


def _run_arc(name: str, arc_class: str, out: str) -> None:
    print(f"Computing the tables of {name} with ARC, once; this takes a minute or two.", file=sys.stderr)
    command = [sys.executable, "-P", "-m", "raq_qutip.atoms.build", arc_class, "--out", out]
    same_packages = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    done = subprocess.run(
        command, env=same_packages, input="", capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        raise RuntimeError(f"ARC failed to compute the tables of {name}:\n{done.stderr[-2000:]}")
