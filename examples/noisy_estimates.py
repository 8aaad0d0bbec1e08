"""Solutions found on noisy estimates, scored on the true channels: python noisy_estimates.py [TRIALS]"""

import sys

import numpy as np

import raq_qutip as raq

trials = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
scenario, scheme = raq.load_scenario("dual-band"), "qsdma-opt"

true = raq.draw_channels(scenario, trials, seed=0)
strength = np.sqrt(np.mean(abs(true) ** 2, axis=(3, 4), keepdims=True))  # of each user's link
noise = np.random.default_rng(1).normal(scale=0.5**0.5, size=(*true.shape, 2)).view(complex)[..., 0]

print("Mean spectral efficiency in bit/s/Hz. The error is relative to the link's power.")
print("error (dB)  believed  true, LMMSE combiners  true, estimated combiners")
for error_db in (-40, -30, -20, -10):
    estimate = true + 10 ** (error_db / 20) * strength * noise
    found = raq.simulate(scenario, schemes=scheme, channels=estimate, keep_solutions=True)
    scored = [
        raq.evaluate(scenario, scheme, true, found.precoder, found.lo_field, combiner)
        for combiner in (None, found.combiner)
    ]
    believed, adapted, as_found = (one.spectral_efficiency.mean().item() for one in (found, *scored))
    print(f"{error_db:10}  {believed:8.2f}  {adapted:21.2f}  {as_found:25.2f}")
