"""What the benchmarks share: a clock, Markdown tables, and the plain NumPy yardstick."""

import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits

import raq_qutip as raq
from benchmarks import numpy_baseline
from raq_qutip.schemes.builtin import PAPER_SCHEMES

simulate = partial(raq.simulate, schemes=PAPER_SCHEMES, progress=False)


@contextmanager
def benchmark() -> Iterator[None]:
    """One BLAS thread for everybody, no warnings of the model, and an empty cache of tables."""
    print(f"raq-qutip {raq.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores\n")
    with threadpool_limits(1), warnings.catch_warnings(), TemporaryDirectory() as folder:
        os.environ["RAQ_QUTIP_CACHE_DIR"] = folder
        warnings.simplefilter("ignore", raq.ModelWarning)
        yield


def keep_to_one_core() -> None:
    """Tables are built on all cores, and two threads on one physical core would inflate the CPU time."""
    if sys.platform == "linux":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def duration(time_in_seconds: float) -> str:
    factor, unit = next(
        pair
        for pair in ((1, "s"), (1e3, "ms"), (1e6, "µs"))
        if time_in_seconds * pair[0] >= 1 or pair[1] == "µs"
    )
    return f"{time_in_seconds * factor:.3g} {unit}"


def trial_seconds(scenario: raq.Scenario, trials: int, repeats: int = 3, **keywords: Any) -> float:
    """For one trial through `simulate`, with the drawing of channels and all other overhead."""
    keywords = {"workers": 1} | keywords
    simulate(scenario, 1, **keywords)  # loads the kernels and builds the tables
    return seconds(lambda: simulate(scenario, trials, **keywords), repeats) / trials


def baseline_seconds(scenario: raq.Scenario, trials: int, schemes: Sequence[str] = PAPER_SCHEMES) -> float:
    """For one trial of Algorithm 1 in plain NumPy, on the first channels of `simulate`."""
    settings = [numpy_baseline.make_setting(scenario, scheme) for scheme in schemes]
    draws = list(
        zip(raq.draw_channels(scenario, trials), numpy_baseline.starts(scenario, trials), strict=True)
    )
    for setting in settings:
        setting.cell(setting.lo)  # loads the cell model's kernel
    return (
        seconds(lambda: [numpy_baseline.algorithm1(one, *draw) for one in settings for draw in draws], 1)
        / trials
    )
