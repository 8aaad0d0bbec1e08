"""Where chunks run: on threads of this process, or on a dask cluster."""

import contextlib
import math
import os
import queue
import sys
import threading
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Any

from raq_qutip.errors import InputError, whole_number
from raq_qutip.study.cluster import Cluster
from raq_qutip.study.job import Chunk
from raq_qutip.study.tasks import Task, Workers, next_item, windowed

MAX_THREADS = 1024
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


class Threads:
    """Daemon threads: unlike those of concurrent.futures, they hold up no exit after Ctrl-C."""

    chunk_factor = 1

    def __init__(self, count: int) -> None:
        self.local_threads = count

    def threads(self) -> int:
        return self.local_threads

    def run(self, tasks: Iterable[Task]) -> Generator[Chunk, None, None]:
        waiting: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        outcomes: queue.SimpleQueue[Chunk | BaseException] = queue.SimpleQueue()
        stopped = threading.Event()
        threads: list[threading.Thread] = []

        def work() -> None:
            while (task := waiting.get()) is not None and not stopped.is_set():
                try:
                    outcomes.put(task.job.run(task.first_trial, task.trials, task.channels))
                except BaseException as error:
                    outcomes.put(error)

        def start(task: Task) -> None:
            waiting.put(task)
            if len(threads) < self.local_threads:
                thread = threading.Thread(target=work, name="raq-qutip", daemon=True)
                try:
                    thread.start()
                except RuntimeError as error:
                    raise OSError(
                        f"The system cannot start thread {len(threads) + 1} of {self.local_threads}: it has "
                        "reached its limit on memory or on processes. Ask for fewer workers."
                    ) from error
                threads.append(thread)

        def collect() -> Chunk:
            outcome = next_item(outcomes)
            if isinstance(outcome, BaseException):
                raise outcome
            return outcome

        try:
            yield from windowed(tasks, start, collect, lambda: 2 * self.local_threads + 1)
        finally:
            stopped.set()
            for _ in range(len(threads) + 1):  # Ctrl-C may have come between a start and its entry
                waiting.put(None)


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # no container, or its quota is "max"
        quota, period = map(int, _CPU_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def workers_for(workers: Any) -> Workers:
    if workers is None:
        return Threads(available_cores())
    if isinstance(workers, getattr(sys.modules.get("distributed"), "Client", ())):
        return Cluster(workers)
    try:
        return Threads(whole_number(workers, "workers", 1, MAX_THREADS))
    except InputError as error:
        raise InputError(f"{error} A dask.distributed.Client works too, and None takes all cores.") from None
