"""The accelerated method beside plain NumPy as the problem grows: python -m benchmarks.scale"""

from itertools import product

from benchmarks.harness import baseline_seconds, benchmark, duration, header, row, trial_seconds
from benchmarks.scenarios import edited

_SECONDS = 2  # to aim for in each measurement of the accelerated method


def main() -> None:
    header("Bands", "Elements", "Users a band", "NumPy", "`accelerated`", "ratio")
    for bands, elements, users in product((2, 4, 8), (5, 16, 64), (3, 16)):
        scenario = edited({"array.elements": elements, "uplink.users_per_band": users}, bands)
        trials = max(32, round(_SECONDS / trial_seconds(scenario, 16, repeats=1)))
        fast, baseline = trial_seconds(scenario, trials, repeats=1), baseline_seconds(scenario, 2)
        row(bands, elements, users, duration(baseline), duration(fast), f"{baseline / fast:,.0f}")


if __name__ == "__main__":
    with benchmark():
        main()
