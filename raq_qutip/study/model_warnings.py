"""Gathers the model warnings of many points, chunks and threads, so that a study shows each once."""

import re
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from raq_qutip._numerics.threads import Shared
from raq_qutip.errors import ModelWarning, warn

# A number with its unit, unless it is the index in a path such as bands.0.lo.
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d.,]*(?:e[-+]?\d+)?(?: [^\W\d]+)?")

_this_thread = threading.local()


@Shared
@contextmanager
def diverted() -> Iterator[None]:
    """Send model warnings to the `recording` of the thread that raises them, if it has one."""
    show = warnings.showwarning

    def route(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        texts = getattr(_this_thread, "texts", None)
        if texts is not None and issubclass(category, ModelWarning):
            texts.append(str(message))
        else:
            show(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = route
        yield


@contextmanager
def recording() -> Iterator[list[str]]:
    """The texts of this thread's model warnings, while they are `diverted`."""
    outer, _this_thread.texts = getattr(_this_thread, "texts", None), []
    try:
        yield _this_thread.texts
    finally:
        _this_thread.texts = outer


class WarningLog:
    """Of warnings that differ only in their numbers, keeps those of the first point that has any."""

    def __init__(self, points: int, label: Callable[[int], str]) -> None:
        self._points, self._label = points, label
        self._by_pattern: dict[str, dict[int, set[str]]] = {}

    def add(self, point: int, texts: Iterable[str]) -> None:
        for text in texts:
            self._by_pattern.setdefault(_NUMBER.sub("#", text), {}).setdefault(point, set()).add(text)

    @contextmanager
    def at(self, *points: int) -> Iterator[None]:
        with diverted, recording() as texts:
            yield
        for point in points:
            self.add(point, texts)

    def texts(self) -> list[str]:
        kept: list[str] = []
        for by_point in self._by_pattern.values():
            point = min(by_point)
            first, others = by_point[point], len(by_point) - 1
            if len(by_point) == self._points and all(texts == first for texts in by_point.values()):
                kept += first
            else:
                where = self._label(point) + (f", and likewise at {others} more" if others else "")
                kept += [f"At {where}: {text}" for text in first]
        return sorted(kept)


@contextmanager
def each_once(points: int = 1, label: Callable[[int], str] = str) -> Iterator[WarningLog]:
    """A log whose warnings are shown at the end of the block."""
    log = WarningLog(points, label)
    yield log
    for text in log.texts():
        warn(text)
