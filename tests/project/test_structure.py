"""Imports run one way, importing changes nothing, and every public name is packaged and documented."""

import ast
import graphlib
import inspect
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import raq_qutip as raq
from raq_qutip import study

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "raq_qutip"
# A part imports only those before it.
ORDER = [
    *("errors", "arrays", "limits", "migrations", "_numerics", "link"),
    *("units", "text_files", "hooks", "atoms", "scenario", "physics", "receiver"),
    *(
        "channels",
        "qwmmse",
        "schemes",
        "front_ends",
        "designers",
        "solver",
        "waveform",
        "study",
        "plots",
        "paper",
        "testing",
        "cli",
        "__main__",
    ),
]
PUBLIC = (raq, study, raq.qwmmse, raq.waveform, raq.plots, raq.testing)


def imports_of(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ("." * node.level + f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"} == set(ORDER)
    for place, part in enumerate(ORDER):
        used = {name.split(".")[1] for name in imports_of(part) if name.startswith(("raq_qutip.", "."))}
        assert used <= {*ORDER[: place + 1], "__version__"}, part


def test_no_two_modules_import_each_other():
    parts = [path.relative_to(PACKAGE).with_suffix("") for path in PACKAGE.rglob("*.py")]
    modules = {".".join(("raq_qutip", *part.parts)): part for part in parts if part.name != "__init__"}
    graph = {
        module: {found for name in imports_of(part) for found in (name, name.rpartition(".")[0])}
        & modules.keys()
        for module, part in modules.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == modules.keys()


def test_the_optimiser_knows_no_physics_and_no_units():
    forbidden = (
        "qutip",
        "pint",
        *(f"raq_qutip.{part}" for part in ORDER[ORDER.index("units") : ORDER.index("qwmmse")]),
    )
    assert [name for name in imports_of("qwmmse") if name.startswith(forbidden)] == []


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in PACKAGE.rglob("*.py")}
    assert set(listed) == found | {"raq_qutip.atom_data"}


IMPORT_EVERYTHING = """
import warnings, matplotlib, numba, pint, pluggy, pydantic, qutip, scipy.special, xarray

def state():
    registry = pint.get_application_registry().get()
    registry.Quantity(1, "m")
    units = registry.autoconvert_offset_to_baseunit, registry.formatter.default_format, "ea0" in registry
    return registry, units, dict.copy(matplotlib.rcParams), list(warnings.filters), warnings.showwarning

before = state()
import raq_qutip as raq
[getattr(raq, name) for name in raq.__all__]
assert state() == before
"""


@pytest.mark.slow
def test_importing_prints_nothing_and_changes_no_global_state():
    done = subprocess.run([sys.executable, "-c", IMPORT_EVERYTHING], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def public_objects():
    for module in PUBLIC:
        for name in module.__all__:
            item = getattr(module, name)
            if (inspect.isclass(item) or inspect.isfunction(item)) and item.__module__.startswith(
                "raq_qutip"
            ):
                yield name, item
                members = vars(item) if inspect.isclass(item) else {}
                for key in members:
                    if not key.startswith("_") and inspect.isroutine(getattr(item, key)):
                        yield f"{name}.{key}", getattr(item, key)


def test_every_public_docstring_has_an_example():
    assert [name for name, item in public_objects() if ">>>" not in (item.__doc__ or "")] == []


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_the_api_page_names_everything_public(module):
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if f"`{name}`" not in page and f".{name}`" not in page] == []
