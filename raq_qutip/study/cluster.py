"""Chunks on a dask cluster. Tasks carry all that they need, so those of a lost worker can be repeated."""

import pickle
import queue
import threading
import time
import uuid
from collections.abc import Generator, Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from raq_qutip import __version__
from raq_qutip.errors import InputError
from raq_qutip.study.job import Chunk, Job, single_threaded_blas
from raq_qutip.study.model_warnings import diverted, recording
from raq_qutip.study.workers import Task, next_item, windowed

_RECOUNT_SECONDS = 5  # clusters grow and shrink while a study runs
_unpacking = threading.Lock()


@lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Job:
    """Cached, so that a worker process sets each point up once and not once per chunk."""
    try:
        with recording():  # the client has shown the scenario's warnings already
            return pickle.loads(packed)  # from the user's own client, like every dask task
    except ImportError as error:
        raise InputError(f"A dask worker cannot load the study: {error}. Install that there too.") from error


def _run_on_worker(
    version: str, packed: bytes, first_trial: int, trials: int, channels: np.ndarray | None
) -> Chunk:
    if version != __version__:
        raise InputError(
            f"A dask worker has raq-qutip {__version__}, and the client {version}; install one version."
        )
    with diverted, single_threaded_blas:
        with _unpacking:
            job = _unpacked(packed)
        return job.run(first_trial, trials, channels)


def _pack(job: Job) -> bytes:
    import cloudpickle  # it sends what a notebook has defined by value

    try:
        return cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"A scheme or channel model cannot be sent to the dask workers: {error}.") from error


class Cluster:
    local_threads = 0
    chunk_factor = 4  # the scheduler spends milliseconds on each task

    def __init__(self, client: Any) -> None:
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise InputError(f"workers is a dask Client that is {state}; give a running, synchronous one.")
        self._client = client
        self._threads, self._counted_at = 1, -np.inf

    def threads(self) -> int:
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._threads, self._counted_at = max(1, sum(self._client.nthreads().values())), time.monotonic()
        return self._threads

    def run(self, tasks: Iterable[Task]) -> Generator[Chunk, None, None]:
        under_way: set[Any] = set()
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        packed: dict[int, bytes] = {}

        def start(task: Task) -> None:
            if task.job.point not in packed:
                packed.clear()
                # Unpickling ignores the suffix. It keeps a later study from finding this one in the cache.
                packed[task.job.point] = _pack(task.job) + uuid.uuid4().bytes
            arguments = (__version__, packed[task.job.point], task.first_trial, task.trials, task.channels)
            future = self._client.submit(_run_on_worker, *arguments, key=f"raq_qutip-{uuid.uuid4().hex}")
            under_way.add(future)
            future.add_done_callback(done.put)

        def collect() -> Chunk:
            future = next_item(done)
            chunk = future.result()
            under_way.discard(future)
            future.release()
            return chunk

        try:
            yield from windowed(tasks, start, collect, lambda: 3 * self.threads() + 8)
        finally:
            if under_way and self._client.status == "running":
                self._client.cancel(list(under_way))
