"""What distortion costs: its set-up, and the estimate in a linear study: python -m benchmarks.distortion"""

from functools import partial
from unittest import mock

from benchmarks.harness import benchmark, duration, header, row, seconds, simulate
from benchmarks.scenarios import edited
from raq_qutip.receiver.adapter import _table_store, building
from raq_qutip.schemes.delivery import Delivery


def _set_up(preset: str) -> list[float]:
    """The first time, and from the disk."""
    run, times = partial(simulate, edited({"readout.distortion": True}, preset=preset), 1), []
    for _ in range(2):
        _table_store.cache_clear()
        building._place.cache_clear()
        times.append(seconds(run, 1))
    return times


def _estimate(preset: str, power: str) -> float:
    run = partial(simulate, edited({"uplink.power": power}, preset=preset), 4, workers=1)
    estimate, calls = Delivery.estimate, []
    with mock.patch.object(Delivery, "estimate", lambda *given: calls.append(given) or estimate(*given)):
        run()
    return seconds(lambda: [estimate(*given) for given in calls], 30 if preset == "dual-band" else 2)


if __name__ == "__main__":
    with benchmark():
        simulate(edited({"readout.distortion": True}, bands=1), 1)  # compiles
        header("Six schemes", "First set-up", "From the cache", "Estimate at 10 dBm", "at 30 dBm")
        for name in ("dual-band", "warm-cell"):
            times = [*_set_up(name), *(_estimate(name, power) for power in ("10 dBm", "30 dBm"))]
            row(f"`{name}`", *map(duration, times))
