"""The model beside an experiment: Jing et al., Nature Physics 16, 911 (2020). Nothing is fitted.

The first row is the model with the assumptions below. Each further row changes some of them.
"""

import math

import numpy as np
from scipy.constants import Boltzmann

import raq_qutip as raq

reported = raq.load_scenario(
    {
        "species": "Cs133",
        "cell": {"length": "5 cm", "temperature": "25 degC", "doppler": True, "depletion": True},
        "probe": {"level": "6P3/2", "rabi": "5.7 MHz", "power": "120 uW"},
        "control": {"level": "47D5/2", "rabi": "0.97 MHz"},
        "bands": [{"level": "48P3/2"}],
    }
)

# Assumed: "room temperature" is 25 °C, the vapour is saturated, the lasers are ideal, the readout is the
# package's default, and an atom stays for the beam's diameter over its mean speed across the beam.
si = reported.si
speed = math.sqrt(math.pi * Boltzmann * si.cell.temperature / (2 * si.mass))
scenario = reported.replace({"cell.transit_rate": raq.Quantity(speed / (2 * si.probe.waist), "1/s")})
print(f"Waist {scenario['probe.waist'].m_as('mm'):.2f} mm, from the power and the Rabi frequency.")
print(f"Transit rate 2π × {scenario['cell.transit_rate'].m_as('kHz'):.1f} kHz.\n")

half_density, broadened = {"cell.density": scenario["cell.density"] / 2}, {"cell.dephasing": "1 MHz"}
CHANGES = {
    "model": {},
    "no depletion": {"cell.depletion": False},
    "half the density": half_density,
    "ten times the transit rate": {"cell.transit_rate": 10 * scenario["cell.transit_rate"]},
    "both lasers 100 kHz wide": {"probe.linewidth": "100 kHz", "control.linewidth": "100 kHz"},
    "dephasing of 1 MHz": broadened,
    "half the density, and that dephasing": half_density | broadened,
}
fields = raq.Quantity(np.geomspace(3e-3, 3, 400)[:, None], "V/m")

# The experiment works where the Autler-Townes splitting lowers the transmission, so where g < 0.
print("| | Best LO with g < 0 (V/m) | Transmission | Sensitivity (nV/cm/√Hz) | Sensitivity at 3 mV/m |")
print("|---|---|---|---|---|")
print("| measured | about 0.42 | about 8 % | 55 | |")
for name, edits in CHANGES.items():
    receiver = raq.Receiver(scenario.replace(edits))
    response = receiver.response(fields)
    sensitivity = receiver.sensitivity(fields).field.m_as("nV/cm/Hz**0.5")[:, 0]
    best = np.argmin(np.where(response.transconductance.magnitude[:, 0] < 0, sensitivity, np.inf))
    print(
        f"| {name} | {fields[best, 0].magnitude:.2f} | {100 * response.transmission[best]:.2g} % "
        f"| {sensitivity[best]:.1f} | {sensitivity[0]:.1f} |"
    )
