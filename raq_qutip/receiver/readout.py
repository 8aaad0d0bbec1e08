"""From the light that leaves the cell to the converter's samples: gains and electronic noise."""

import math

import numpy as np
from scipy.constants import Boltzmann, Planck, elementary_charge, mu_0, speed_of_light

from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver import blackbody
from raq_qutip.scenario.resolved import Resolved


class ReadoutChain:
    """The photodiode, its bias resistor, the amplifier and the converter, in SI units."""

    def __init__(self, si: Resolved) -> None:
        readout = si.readout
        assert si.probe.power is not None  # a scenario derives it where it is not written
        photons_per_second = si.probe.power * si.probe.wavelength / (Planck * speed_of_light)
        self.clear_photocurrent = readout.efficiency * elementary_charge * photons_per_second
        loop = readout.bias_resistor + readout.input_impedance
        self.divider = readout.bias_resistor / loop  # K_c
        samples_per_ampere = readout.transimpedance / readout.reference_voltage
        wavelengths = blackbody.carrier_wavelengths(si)
        self.field_per_root_watt = math.sqrt(8 * math.pi * mu_0 * speed_of_light) / wavelengths
        self.conversion = samples_per_ampere / 2 * self.divider * si.cell.length * self.field_per_root_watt
        self.blackbody_power = blackbody.noise_power(si)
        self.variance_per_density = samples_per_ampere**2 * readout.bandwidth / 2

        # Each source's single-sided density at the amplifier's input is factor·photocurrent**power.
        passed = self.divider**2
        self.sources = {
            "shot": (passed * 2 * elementary_charge, 1),
            "laser intensity": (passed * readout.rin, 2),
            "bias resistor": (passed * 4 * Boltzmann * si.ambient_temperature / readout.bias_resistor, 0),
            "amplifier current": (readout.current_noise**2, 0),
            "amplifier voltage": ((readout.voltage_noise / loop) ** 2, 0),
        }
        self.noise_polynomial = np.zeros(3)  # σe² in rising powers of the photocurrent
        for factor, power in self.sources.values():
            self.noise_polynomial[power] += self.variance_per_density * factor

    def electronic_noise(self, photocurrent: Floats) -> Floats:
        """σe²."""
        constant, linear, quadratic = self.noise_polynomial
        return constant + photocurrent * (linear + quadratic * photocurrent)

    def electronic_noise_slope(self, photocurrent: Floats) -> Floats:
        """dσe²/dI, in 1/A."""
        return self.noise_polynomial[1] + 2 * self.noise_polynomial[2] * photocurrent

    def total_noise(self, photocurrent: Floats, transconductance: Floats) -> Floats:
        """The noise variance of one cell's samples, C_tot[0, 0]."""
        gain = transconductance * self.conversion
        return self.electronic_noise(photocurrent) + gain**2 @ self.blackbody_power
