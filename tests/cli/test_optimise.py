"""``raq-qutip optimise``."""

import pytest

import raq_qutip as raq

FREE = ["--free", "readout.efficiency=50 %:90 %", "--set", "bands.1=none"]


@pytest.mark.slow
def test_the_report_and_the_files(cli, tmp_path):
    done = cli("optimise", *FREE, "--out", "best.toml", "--plot", "best.png")
    assert (done.status, done.err) == (0, "")
    row = next(line for line in done.out.splitlines() if line.startswith("readout.efficiency"))
    assert row.split() == ["readout.efficiency", "80", "%", "90", "%", "50", "%", "90", "%", "upper"]
    assert "bias resistor" in done.out and (tmp_path / "best.png").stat().st_size > 1000
    assert raq.load_scenario("best.toml")["readout.efficiency"] == 0.9
    assert cli("run", "best.toml", "--trials", 2, "--scheme", "qsdma-noopt").status == 0


def test_the_rate_as_json(cli):
    keys = ["--free", "uplink.power=0 dBm:10 dBm", "--goal", "rate", "--scheme", "csdma", "--trials", 2]
    facts = cli("optimise", *keys, "--json").json
    expected = raq.simulate("dual-band", 2, schemes="csdma").sum_rate.mean().item()
    assert facts["value"] == pytest.approx(expected) and facts["units"]["value"] == "bit/s"
    assert facts["binding"] == {"uplink.power": "upper"} and facts["noise"] == []


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--free is missing"),
        (["--free", "cell.length"], "PATH=LOW:HIGH"),
        ([*FREE, *FREE], "twice"),
        ([*FREE, "--out", "mine.toml"], "exists"),
    ],
)
def test_refusals(cli, tmp_path, flags, cause):
    (tmp_path / "mine.toml").write_text("")
    done = cli("optimise", *flags)
    assert done.status == 2 and cause in done.err
