import json
import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

import raq_qutip as raq
from raq_qutip import hooks


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    hooks.registered("species")
    monkeypatch.setattr(hooks, "_plugins", list(hooks._plugins))


def names():
    return [entry.name for entry in hooks.registered("species")]


def atom(name):
    return raq.Species.deferred(name, lambda: raq.species("Cs133"))


def serving(returned):
    return SimpleNamespace(raq_species=raq.hookimpl(lambda: returned))


class Shelf:
    def __init__(self, name):
        self.name = name

    @raq.hookimpl
    def raq_species(self):
        return [atom(self.name)]


def test_built_ins_come_first_with_package_and_version():
    first = hooks.registered("species")[0]
    assert (first.name, first.package, first.version) == ("Cs133", "raq-qutip", raq.__version__)
    assert hooks.lookup("species", "Cs133") is first.item


def test_an_unknown_name_lists_the_nearest_and_the_choices():
    with pytest.raises(raq.InputError, match=r"'Rb86'.*Did you mean 'Rb8[57]'.*Cs133, Rb85, Rb87"):
        hooks.lookup("species", "Rb86")


def test_register_and_unregister():
    before, first, second = names(), Shelf("A"), Shelf("B")
    raq.register(first)
    raq.register(second)
    assert names() == [*before, "A", "B"]
    raq.unregister(first)
    assert names() == [*before, "B"]
    with pytest.raises(raq.InputError, match="not registered"):
        raq.unregister(first)


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (Shelf("Cs133"), "claimed by both.*raq-qutip.*Shelf"),
        (Shelf("cs133"), "claimed by both"),
        (serving([atom("A"), atom("A")]), "claimed by both"),
        (serving([atom("A"), "B"]), "list of raq.Species.*'B'"),
        (serving(atom("A")), "list of raq.Species, not Species"),
        (serving(None), "not NoneType"),
        (SimpleNamespace(raq_species=raq.hookimpl(lambda: 1 / 0)), "ZeroDivisionError"),
        (SimpleNamespace(raq_species=raq.hookimpl(lambda extra: [])), "extra"),
        (SimpleNamespace(raq_scheme=raq.hookimpl(lambda: [])), "Did you mean 'raq_schemes'"),
        (SimpleNamespace(raq_species=lambda: []), "@raq.hookimpl"),
        (None, "no hook"),
    ],
)
def test_a_refused_plugin_leaves_the_registry_as_it_was(plugin, message):
    before = hooks.registered("species")
    with pytest.raises(raq.InputError, match=message):
        raq.register(plugin)
    assert hooks.registered("species") == before


def test_two_plugins_cannot_share_a_name():
    raq.register(Shelf("A"))
    with pytest.raises(raq.InputError, match="claimed by both"):
        raq.register(Shelf("A"))


@pytest.mark.parametrize(
    "cell",
    [
        "@raq.hookimpl\ndef raq_species(): return [atom(name)]\nraq.register(raq_species)",
        "class P:\n  @raq.hookimpl\n  def raq_species(self): return [atom(name)]\nraq.register(P())",
        "class P:\n  @raq.hookimpl\n  def raq_species(self): return [atom(name)]\nraq.register(P)",
    ],
)
def test_running_a_notebook_cell_again_replaces_its_plugin(cell):
    before, notebook = names(), {"__name__": "__main__", "raq": raq, "atom": atom}
    for name in ("A", "A", "B"):
        notebook["name"] = name
        exec(cell, notebook)
        assert names() == [*before, name]
    notebook["name"] = "Cs133"
    with pytest.raises(raq.InputError):
        exec(cell, notebook)
    assert names() == [*before, "B"]


def test_threads_register_side_by_side():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(raq.register, [Shelf(f"T{i}") for i in range(20)]))
    assert {f"T{i}" for i in range(20)} <= set(names())


def install(folder: Path, name: str, source: str):
    (folder / f"{name}.py").write_text("import raq_qutip as raq\n" + textwrap.dedent(source))
    info = folder / f"{name}-1.2.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
    (info / "entry_points.txt").write_text(f"[raq_qutip]\n{name} = {name}\n")


def run(folder: Path, script: str):
    path = os.pathsep.join([str(folder), str(Path(raq.__file__).parents[1])])
    command = [sys.executable, "-c", textwrap.dedent(script)]
    return subprocess.run(command, env={**os.environ, "PYTHONPATH": path}, capture_output=True, text=True)


def test_installed_plugins_that_fail_warn_once_each_and_the_rest_works(tmp_path):
    install(
        tmp_path,
        "good",
        """
        BASE = raq.species("Cs133")
        @raq.hookimpl
        def raq_species():
            return [raq.Species.deferred(raq.species("Rb87").name + "b", lambda: BASE)]
        """,
    )
    install(tmp_path, "unimportable", "import no_such_module")
    install(tmp_path, "exits", "raise SystemExit(3)")
    install(tmp_path, "raises", "@raq.hookimpl\ndef raq_species(): raise OSError('no disk')")
    install(tmp_path, "mistyped", "@raq.hookimpl\ndef raq_species(): return ['Xe']")
    done = run(
        tmp_path,
        """
        import json, warnings
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            import good
            from raq_qutip import hooks
            hooks.registered("species")
            entries = {e.name: [e.package, e.version] for e in hooks.registered("species")}
        print(json.dumps([entries, [str(w.message) for w in caught]]))
        """,
    )
    assert done.returncode == 0, done.stderr
    entries, messages = json.loads(done.stdout)
    assert entries["Rb87b"] == ["good", "1.2"]
    for name in ("unimportable", "exits", "raises", "mistyped"):
        assert sum(f"'{name}'" in message for message in messages) == 1
    assert not any("'good'" in message for message in messages)


def test_two_installed_plugins_with_one_name_are_both_named(tmp_path):
    for name in ("first", "second"):
        install(tmp_path, name, "@raq.hookimpl\ndef raq_species(): return [raq.Species.deferred('X', print)]")
    error = run(tmp_path, "import raq_qutip as raq; raq.species('X')").stderr.splitlines()[-1]
    assert "InputError" in error
    assert "(from first 1.2)" in error
    assert "(from second 1.2)" in error
