"""The other commands, and how every command ends on bad input."""

import io
import math
import subprocess
import sys
from pathlib import Path

import pytest

import raq_qutip as raq
from raq_qutip.cli import output, terminal
from raq_qutip.physics.vapour import Vapour

pytestmark = pytest.mark.filterwarnings("default::raq_qutip.errors.ModelWarning")
REFERENCE_DIPOLE = "--set=bands.1.dipole=1214.63 e*a0"  # that of tests/receiver/test_reference_values.py
LINEAR = "--set=readout.distortion=false"


def test_receiver_reports_the_reference_point(cli):
    table = " ".join(cli("receiver", REFERENCE_DIPOLE, "--plot", "receiver.png").out.split())
    for text in ("transconductance mS -0.6950 -0.4805", "noise temperature K 5172 515.3", "total 100.00"):
        assert text in table
    assert Path("receiver.png").stat().st_size > 10_000
    facts = cli("receiver", "--json").json
    assert facts["bands"]["transconductance"] == pytest.approx([-0.69504e-3, -0.48048e-3], rel=1e-3)
    assert facts["units"]["transconductance"] == "S"


def test_receiver_warns_of_a_bandwidth_beyond_the_atoms(cli):
    wide = "receiver", "--set", "readout.bandwidth=1 MHz"
    assert "exceeds the atoms' 3 dB bandwidth" in cli(*wide, LINEAR).err
    assert cli(*wide).err == ""  # the delivered rate has the roll-off


def test_receiver_says_when_the_best_lo_lies_on_a_bound(cli):
    outcome = cli("receiver", "--set", "bands.0.lo_min=30 mV/m")
    assert "LO point lies on bands.0.lo_min" in outcome.out and not outcome.err


def test_receiver_sweeps(cli):
    sweep = "--sweep", "bands.0.lo=20 mV/m;1 mV/cm"
    outcome = cli("receiver", REFERENCE_DIPOLE, "--set", "bands.1.lo=20 mV/m", *sweep, "--out=a.nc")
    assert "20 0.06151 1.008 -1.351 -0.8674 2025 234.0" in " ".join(outcome.out.split())
    assert raq.load_results("a.nc").bands_0_lo.values.tolist() == [20, 100]


@pytest.mark.slow
def test_validate_exits_1_if_the_solvers_disagree(cli, monkeypatch):
    assert cli("validate", LINEAR, "--json").json["passed"]
    honest = Vapour.state
    monkeypatch.setattr(Vapour, "state", lambda self, settings: honest(self, settings) + 1e-7)
    outcome = cli("validate", LINEAR)
    assert outcome.status == 1 and "FAILED" in outcome.out


@pytest.mark.parametrize("preset", ["dual-band", "warm-cell", "rubidium"])
def test_init_prints_a_file_that_loads_to_the_preset(cli, preset):
    Path("étude 1.toml").write_text(cli("init", preset).out, encoding="utf-8")
    assert raq.load_scenario("étude 1.toml") == raq.load_scenario(preset)


@pytest.mark.slow
def test_transitions_finds_a_line_and_prints_a_ladder_that_runs(cli):
    assert "48P3/2 47D5/2 6.9452 +7.2" in " ".join(
        cli("transitions", "Cs", "47d5/2", "--near=6.938 GHz").out.split()
    )
    ladder = cli("transitions", "Cs133", "--near", "6.938 GHz", "--near", "31.793 GHz", "--scenario").out
    Path("ladder.toml").write_text(ladder, encoding="utf-8")
    assert (
        'level = "47D5/2"' in ladder
        and cli("run", "ladder.toml", "--trials=2", "--scheme=qsdma-noopt").status == 0
    )


@pytest.mark.long
def test_transitions_says_what_an_offset_costs(cli):
    search = "transitions", "Rb87", "--near=1.895 GHz", "--dressing=5D5/2", "--max-n=40", "--scenario"
    gains = []
    for name, flags in (("resonant.toml", ["--on-resonance"]), ("true.toml", [])):
        outcome = cli(*search, *flags)
        Path(name).write_text(outcome.out, encoding="utf-8")
        gains.append(raq.Receiver(name).response().transconductance[0].m_as("S"))
    assert 'carrier = "1.895 GHz"' in outcome.out and '"35G' in outcome.out
    cost = f"({20 * math.log10(abs(gains[1] / gains[0])):+.1f} dB)"
    assert cost.startswith("(-") and cost in outcome.out and cost in outcome.err


def test_plugins_lists_package_and_version(cli):
    assert (
        cli("plugins", "--json").json["schemes"][0].items()
        >= {
            "name": "qsdma-opt",
            "package": "raq-qutip",
            "version": raq.__version__,
        }.items()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rnu"], "Did you mean 'run'"),
        (["transitions", "Cs", "--near=7 GHz", "--true-carriers"], "add --scenario"),
        (["run", "--trails", "3"], "Did you mean '--trials'"),
        (["run", "--trials", "many"], "whole number"),
        (["run", "dualband"], "dual-band"),
        (["run", "--scheme", "qsdma"], "qsdma-opt"),
        (["run", "--set", "cell.length=3"], "cell.length"),
        (["run", "--set", "cell.length=3", "cm"], "quotes"),
        (["run", "--set", "cell.lenght=3 cm"], "length"),
        (["run", "--sweep", "uplink.distance.0=1,500 m;2 km"], "1,500"),
        (["run", "--plot", "missing/a.png"], "does not exist"),
        (["run", "--set", "array.elements=1025"], "1024"),
        (["run", "--trials", "2000000000"], "GB"),
        (["receiver", "--out", "a.nc"], "--sweep"),
        (["validate", "--set", "bands.0.level=48S1/2"], "Δl"),
        (["figures", "--out", "figures", "--trials", "1"], "trials"),
    ],
)
def test_bad_input_exits_2_with_its_cause(cli, arguments, message):
    outcome = cli(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err.replace("1,024", "1024") and "Traceback" not in outcome.err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "raq_qutip", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--sweep" in done.stdout and "numpy" not in done.stderr


def test_an_output_in_ascii_keeps_its_tables_aligned(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr("sys.stdout", stream)
    terminal.tolerate_any_encoding()
    output.table(["name", "MHz"], [["Ω/2π", "5"]])
    lines = stream.buffer.getvalue().decode().splitlines()
    assert lines == ["name       MHz", "---------  ---", "Omega/2pi    5"]
