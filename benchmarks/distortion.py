"""What the delivered rate costs beside the linear model, in CPU time: python -m benchmarks.distortion"""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from multiprocessing.pool import Pool
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import raq_qutip as raq
from benchmarks.harness import benchmark, duration, header, keep_to_one_core, row, simulate
from benchmarks.scenarios import edited

_ON = {"readout.distortion": True}
_TRIALS = 4000
_LARGE_TRIALS = {64: 32, 256: 8, 576: 4}  # by the number of elements


def _cpu_seconds(scenario: raq.Scenario, trials: int, **keywords: Any) -> float:
    start = time.process_time()
    simulate(scenario, trials, workers=1, **keywords)
    return time.process_time() - start


def trials() -> None:
    header("A trial of `dual-band`", "linear", "delivered", "ratio")
    for name, keywords in (("six schemes", {}), ("`qsdma-opt`", {"schemes": "qsdma-opt"})):
        turns = [  # in turns, so that a busy spell of the machine meets both
            [_cpu_seconds(edited(edits), _TRIALS, **keywords) / _TRIALS for edits in ({}, _ON)]
            for _ in range(3)
        ]
        linear, delivered = map(median, zip(*turns, strict=True))
        row(name, duration(linear), duration(delivered), f"{delivered / linear:.1f}")


def _large_array(elements: int) -> tuple[float, float, float]:
    """Seconds for a linear trial and for a delivered one, and the process's peak in MB."""
    count, seconds = _LARGE_TRIALS[elements], []
    for edits in ({}, _ON):
        simulate(edited(edits), 1, schemes="qsdma-opt")  # loads the kernels and the table
        scenario = edited(edits | {"array.elements": elements})
        seconds.append(_cpu_seconds(scenario, count, schemes="qsdma-opt") / count)
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds[0], seconds[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def large_arrays(other_process: Pool) -> None:
    header("A trial of `qsdma-opt`", "linear", "delivered", "ratio", "peak memory")
    for elements in _LARGE_TRIALS:
        linear, delivered, megabytes = other_process.apply(_large_array, (elements,))
        cells = duration(linear), duration(delivered), f"{delivered / linear:.1f}", f"{megabytes:.0f} MB"
        row(f"{elements} elements", *cells)


def first_tables() -> None:
    header("The first trial of `qsdma-opt`", "linear", "delivered, with its table")
    for bands in (2, 3, 4):
        seconds = (_cpu_seconds(edited(edits, bands), 1, schemes="qsdma-opt") for edits in ({}, _ON))
        row(f"{bands} bands", *map(duration, seconds))


def first_run() -> None:
    header("`raq-qutip run`", "with compilation and tables", "again")
    for preset in ("dual-band", "laboratory"):
        with TemporaryDirectory() as folder:
            empty = dict.fromkeys(("NUMBA_CACHE_DIR", "RAQ_QUTIP_CACHE_DIR", "XDG_CACHE_HOME"), folder)
            row(f"`{preset}`", *(duration(_run_seconds(preset, os.environ | empty)) for _ in range(2)))


def _run_seconds(preset: str, environment: dict[str, str]) -> float:
    before, command = os.times(), [sys.executable, "-m", "raq_qutip", "run", preset]
    subprocess.run(command, env=environment, capture_output=True, check=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


if __name__ == "__main__":
    keep_to_one_core()
    # Started first, since a new process inherits the peak memory of its parent.
    with benchmark(), multiprocessing.get_context("spawn").Pool(1) as pool:
        simulate(edited(_ON, bands=1), 1)  # loads the kernels
        first_tables()
        trials()
        large_arrays(pool)
        first_run()
