"""Both compiled methods beside plain NumPy, on the six schemes of the preset: python -m benchmarks.speed"""

from statistics import median

from benchmarks.harness import baseline_seconds, benchmark, duration, header, row, trial_seconds
from benchmarks.scenarios import edited


def main() -> None:
    header("Power", "NumPy", "`qwmmse`", "ratio", "`accelerated`", "ratio", "two cores over one")
    for power in ("-10 dBm", "10 dBm", "30 dBm"):
        scenario = edited({"uplink.power": power})
        compiled = trial_seconds(scenario, 256, repeats=1, method="qwmmse")
        # In turns, so that a busy spell of the machine meets all. The baseline is slow at high power.
        baselines, turns = [], []
        for turn in range(5):
            if power == "-10 dBm" or not turn:
                baselines.append(baseline_seconds(scenario, 16))
            turns.append([trial_seconds(scenario, 30_000, 1, workers=workers) for workers in (1, 2)])
        baseline, (one, two) = median(baselines), map(median, zip(*turns, strict=True))
        cells = [cell for time in (compiled, one) for cell in (duration(time), f"{baseline / time:,.0f}")]
        row(power, duration(baseline), *cells, f"{one / two:.2f}")


if __name__ == "__main__":
    with benchmark():
        main()
