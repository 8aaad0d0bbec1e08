"""What threads and clusters share: a task, and how to keep only a few of them under way."""

import contextlib
import queue
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from raq_qutip.study.job import Chunk, Job


class Task(NamedTuple):
    job: Job
    first_trial: int
    trials: int
    channels: np.ndarray | None


class Workers(Protocol):
    local_threads: int  # those whose scratch memory is this process's
    chunk_factor: int  # how much longer than the solver's own a chunk should be

    def threads(self) -> int: ...

    def run(self, tasks: Iterable[Task]) -> Generator[Chunk, None, None]:
        """The tasks' chunks as they finish, with only a few under way at a time."""


def next_item(items: "queue.SimpleQueue[Any]", check: Callable[[], None] = lambda: None) -> Any:
    while True:  # an endless wait would not notice Ctrl-C on Windows
        check()
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=0.2)


def windowed(
    tasks: Iterable[Task],
    start: Callable[[Task], None],
    collect: Callable[[], Chunk],
    window: Callable[[], int],
) -> Iterator[Chunk]:
    under_way = 0
    for task in tasks:
        start(task)
        under_way += 1
        while under_way >= window():
            under_way -= 1
            yield collect()
    for _ in range(under_way):
        yield collect()
