"""The model beside an experiment: Jing et al., Nature Physics 16, 911 (2020).

The comparison is like for like: rms fields, an IF of 150 kHz, and the LO field that the experiment used.
"""

import math

import numpy as np
from scipy.optimize import brentq, minimize_scalar

import raq_qutip as raq

IF = "150 kHz"
MEASURED_LO = 0.3 * math.sqrt(2)  # V/m, peak: 3.0 mV/cm rms gave the largest beat

# As the paper states them. Assumed are 300 K, lasers without linewidth, and the default readout.
stated = raq.load_scenario(
    {
        "species": "Cs133",
        "cell": {
            "length": "5 cm",
            "density": "4.89e10 cm^-3",
            "doppler": True,
            "depletion": True,
            "sublevels": True,
            "profile": "gaussian",
            "transit_rate": "auto",
        },
        "probe": {"level": "6P3/2", "power": "120 uW", "diameter": "1.70 mm"},
        "control": {"level": "47D5/2", "power": "34 mW", "diameter": "2.00 mm"},
        "bands": [{"level": "48P3/2", "lo": raq.Quantity(MEASURED_LO, "V/m")}],
        # A narrow IF band, as of a spectrum analyser. No figure below depends on its width.
        "readout": {"bandwidth": "1 Hz"},
    }
)
# This leaves only shot noise and blackbody radiation.
IDEAL_READOUT = {
    "readout.bias_resistor": "1000 Gohm",
    "readout.voltage_noise": "0 V/sqrt(Hz)",
    "readout.current_noise": "0 A/sqrt(Hz)",
    "readout.rin": "0 1/Hz",
}


def beat(receiver: raq.Receiver, lo: float) -> float:
    """|g| at the IF in µS, at an LO field in V/m."""
    return abs(receiver.frequency_response(IF, raq.Quantity([lo], "V/m")).m_as("uS")[0])


def with_dephasing(megahertz: float) -> raq.Scenario:
    return stated.replace({"cell.dephasing": raq.Quantity(megahertz, "MHz")})


def slope_at_measured_lo(megahertz: float) -> float:
    """It is zero for the dephasing that puts the largest beat at the measured field."""
    receiver = raq.Receiver(with_dephasing(megahertz))
    return math.log(beat(receiver, 1.01 * MEASURED_LO) / beat(receiver, MEASURED_LO / 1.01))


def print_row(name: str, scenario: raq.Scenario) -> None:
    receiver = raq.Receiver(scenario)
    # The experiment works where the LO splits the EIT line. Below 0.1 V/m the model has other maxima.
    best = minimize_scalar(lambda lo: -beat(receiver, lo), bounds=(0.1, 0.8), options={"xatol": 0.005}).x
    sensitivities = [
        one.sensitivity(frequency=IF, rms=True).field.m_as("nV/cm/Hz**0.5")[0]
        for one in (receiver, raq.Receiver(scenario.replace(IDEAL_READOUT)))
    ]
    figures = [100 * receiver.response().transmission, receiver.bandwidth().m_as("kHz")[0], *sensitivities]
    cells = (np.format_float_positional(one, 2, fractional=False, trim="-") for one in (best, *figures))
    print(f"| {name} | {'≤ ' if best < 0.11 else ''}{' | '.join(cells)} |", flush=True)


print("All but the best LO is at the measured LO. Sensitivities are rms, in nV/cm/√Hz at 150 kHz.\n")
print("| | Best LO (V/m) | Transmission (%) | Bandwidth (kHz) | Sensitivity | with an ideal readout |")
print("|---|---|---|---|---|---|")
print(f"| measured | {MEASURED_LO:.2f} | about 8 | | 55 | |")
print_row("nothing fitted", stated)
dephasing = brentq(slope_at_measured_lo, 1, 10, xtol=0.02)
print_row(f"dephasing of {dephasing:.1f} MHz, fitted to the best LO", with_dephasing(dephasing))
print_row("no sublevels, uniform beams", stated.replace({"cell.sublevels": False, "cell.profile": "uniform"}))
