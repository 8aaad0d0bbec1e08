"""Accelerated mean rates over Algorithm 1's, on the same channels: python -m benchmarks.quality"""

import numpy as np

from benchmarks.harness import benchmark, header, row, simulate
from benchmarks.scenarios import VARIANTS, edited

_TRIALS = 200
_POWERS = ("-10 dBm", "10 dBm", "30 dBm", "60 dBm")


def main() -> None:
    header("Scenario", *_POWERS, "`-opt` below `-noopt`")
    for name, (edits, bands) in VARIANTS.items():
        spans, below = [], 0
        for power in _POWERS:
            scenario = edited(edits | {"uplink.power": power}, bands)
            fast, slow = (
                simulate(scenario, _TRIALS, method=method).spectral_efficiency.values
                for method in ("accelerated", "qwmmse")
            )
            ratios = fast.mean(axis=1) / slow.mean(axis=1)
            spans.append(f"{ratios.min():.3f} to {ratios.max():.3f}")
            below += np.count_nonzero(fast[[0, 2]] < fast[[1, 3]])
        row(name, *spans, below)
    results = simulate(edited({"uplink.power": "30 dBm"}), _TRIALS, capacity=True)
    header("Below capacity at 30 dBm (bit/s/Hz)", *results.scheme.values)
    for method in ("accelerated", "qwmmse"):
        rates = simulate(edited({"uplink.power": "30 dBm"}), _TRIALS, method=method).spectral_efficiency
        row(f"`{method}`", *(f"{gap:.2f}" for gap in (results.capacity - rates).mean("trial").values))


if __name__ == "__main__":
    with benchmark():
        main()
