from pathlib import Path

import numpy as np
import pytest

import raq_qutip as raq


@pytest.fixture
def scan(cli):
    """A probe scan with the LO off, in volts."""
    megahertz = np.linspace(-15, 15, 121)
    cell = raq.Receiver(raq.load_scenario("rubidium").replace({"control.rabi": "5 MHz"}))
    light = cell.spectrum(raq.Quantity(megahertz, "MHz"), "probe", ["0 V/m"] * 2).transmission
    volts = 2 * light + 0.01 * np.random.default_rng(0).normal(size=light.shape)
    np.savetxt("scan.csv", np.transpose([megahertz, volts]), delimiter=";", header="probe (MHz);diode (V)")
    return "fit", "rubidium", "scan.csv", "--free", "control.rabi"


@pytest.mark.slow
def test_the_fitted_scenario_goes_into_a_study(cli, scan):
    outcome = cli(*scan, "--lo", "off", "--scale", "--out", "fitted.toml", "--plot", "fit.png")
    assert (outcome.status, outcome.err) == (0, "")
    assert "probe laser" in " ".join(outcome.out.split()) and Path("fit.png").stat().st_size > 10_000
    facts = cli(
        *scan, "--lo", "off", "--scale", "--out", "fitted.toml", "--range", "-10 MHz:15 MHz", "--json"
    ).json
    assert facts["points"] == 101
    assert abs(facts["values"]["control.rabi"] - 5e6) < 3 * facts["errors"]["control.rabi"] < 2e5
    assert facts["units"]["control.rabi"] == "Hz"
    assert raq.load_scenario("fitted.toml")["control.rabi"].m == facts["values"]["control.rabi"]
    assert cli("run", "fitted.toml", "--trials", 2, "--scheme", "qsdma-noopt").status == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "Add --scale"),
        (["--range", "1 GHz:2 GHz"], "no point"),
        (["--scale", "--laser", "control"], "the trace's axis is"),
        (["--scale", "--lo", "1 V/m"], "once for each band"),
        (["--scale", "--out", "mine.toml"], "--force"),
    ],
)
def test_refusals(cli, scan, flags, cause):
    Path("mine.toml").write_text("species = 'Rb87'")
    outcome = cli(*scan, *flags)
    assert outcome.status == 2 and cause in outcome.err
