"""The manual's code blocks and the examples run, its links lead somewhere, and its output is today's."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from raq_qutip.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_PAGES = [*ROOT.glob("plugins/*/README.md"), ROOT / "atom_data/README.md"]
RUN_BY_CI_ITSELF = ("make run", "make test", "pip install .")
TOO_LONG_FOR_CI = {"optimise.md", "tutorial.md", "best_cell.py", "blockers.py", "cell_length.py"}
TOO_LONG_FOR_CI |= {"if_and_power.py", "jing_2020.py", "overview.py"}


def cases(paths):
    return [
        pytest.param(path, id=path.name, marks=[pytest.mark.long] if path.name in TOO_LONG_FOR_CI else [])
        for path in paths
    ]


def blocks(page, languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if language in languages]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", cases(page for page in PAGES if blocks(page, ["python", "sh"])))
def test_a_pages_code_blocks_run_in_their_order(page, tmp_path):
    script = ["import subprocess"]
    for language, code in blocks(page, ["python", "sh"]):
        if language == "sh":
            lines = [
                line for line in code.splitlines() if line.partition("#")[0].strip() not in RUN_BY_CI_ITSELF
            ]
            code = f"subprocess.run(['bash', '-ec', {os.linesep.join(lines)!r}], check=True)"
        script.append(code)
    (tmp_path / "page.py").write_text("\n".join(script), encoding="utf-8")
    run([sys.executable, "page.py"], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("example", cases(sorted(ROOT.glob("examples/*.py"))))
def test_an_example_runs(example, tmp_path):
    printed = run([sys.executable, example, "16"], tmp_path)
    assert re.search(r"\d\.\d", printed) and "nan" not in printed.lower().split()


def test_ci_runs_the_commands_that_the_pages_test_leaves_out():
    scripts = "".join(path.read_text() for path in (ROOT / ".ci").iterdir())
    assert all(command in scripts for command in RUN_BY_CI_ITSELF)


@pytest.mark.slow
def test_the_tutorial_shows_todays_output(capsys):
    def numbers(text):
        return [float(number) for number in re.findall(r"\d+\.\d+", text)]

    main(["run", "--trials", "200"])
    shown = blocks(ROOT / "docs/tutorial.md", ["text"])[0][1]
    assert numbers(shown) == pytest.approx(numbers(capsys.readouterr().out), rel=0.01, abs=0.011)


def test_each_plugin_of_the_guide_has_under_40_lines():
    lengths = [len(code.splitlines()) for _, code in blocks(ROOT / "docs/plugins.md", ["python"])]
    assert len(lengths) >= 3 and max(lengths) < 40


@pytest.mark.parametrize("page", PAGES + OTHER_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


def test_the_architecture_page_names_files_that_exist():
    names = re.findall(r"`(\w+/[\w/]*\.py)`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    assert len(names) > 20 and [name for name in names if not (ROOT / "raq_qutip" / name).exists()] == []
