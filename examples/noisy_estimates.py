"""How many symbols of a block should be pilots? python noisy_estimates.py [TRIALS]"""

import sys

import numpy as np

import raq_qutip as raq

trials = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
scenario, schemes = raq.load_scenario("dual-band"), ["qsdma-opt", "csdma"]

known = raq.simulate(scenario, trials, schemes=schemes).spectral_efficiency.mean("trial")
blocks = scenario.replace({"uplink.coherence": 1000})
# Six users with four antennas each need at least 24 pilots.
study = raq.sweep(blocks, {"uplink.pilots": [24, 48, 96, 192, 384]}, trials, schemes=schemes)

rates = study.spectral_efficiency.mean("trial").to_pandas()
rates.loc["known channels"] = known
print("Mean spectral efficiency in bit/s/Hz, in blocks of 1,000 symbols:", rates.round(2), sep="\n")
error = 10 * np.log10(study.channel_nmse.mean(["trial", "band", "user"]))
print("\nNormalised error of the estimates in dB:", error.to_pandas().round(1), sep="\n")
