"""IF, LO fields and power under distortion: python examples/if_and_power.py [TRIALS]

It takes some minutes: off 0 Hz, strong signals go through the master equation.
"""

import sys

import raq_qutip as raq

trials = int(sys.argv[1]) if len(sys.argv) > 1 else 12
scenario = raq.load_scenario("dual-band")
values = {"readout.if_centre": "50 kHz;150 kHz;300 kHz", "uplink.power": "0 dBm:30 dBm:4"}
medians = raq.sweep(scenario, values, trials, schemes=["qsdma-opt", "qfdma-opt"]).median("trial")

for scheme in medians.scheme.values:
    print(f"\n{scheme}: median spectral efficiency in bit/s/Hz (LO fields in mV/m)")
    for centre in medians.readout_if_centre.values:
        row = medians.sel(scheme=scheme, readout_if_centre=centre)
        pairs = zip(row.spectral_efficiency.values, 1e3 * row.lo_field.values, strict=True)
        print(
            f"{centre:4.0f} kHz |", " | ".join(f"{rate:.1f} ({lo[0]:.0f}, {lo[1]:.0f})" for rate, lo in pairs)
        )
