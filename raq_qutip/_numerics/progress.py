"""Progress and notices on standard error."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

_NOTEBOOK_REFRESH_SECONDS = 0.5
_open_bars: list[bool] = []  # whether each was wanted
_displays: list[Any] = []  # rich's, of which a terminal can show one


def bars_wanted() -> bool:
    """For work with no ``progress`` argument, such as a table: it is quiet if the study that needs it is."""
    return not _open_bars or any(_open_bars)


def notice(text: str) -> None:
    if sys.stderr is not None:
        with suppress(OSError):  # a full log file must not end the study
            print(text, file=sys.stderr, flush=True)


class TimeLeft:
    """An estimate from the first finished chunk on, which leaves out the set-up as soon as it can."""

    def __init__(self, total: int, done: int, clock: Callable[[], float] = time.monotonic) -> None:
        self.total, self.done, self._clock = total, done, clock
        self._start = self._first = clock(), done
        self._chunks = 0

    def after(self, count: int) -> timedelta:
        """The time left, now that ``count`` more are done."""
        now, self.done, self._chunks = self._clock(), self.done + count, self._chunks + 1
        if self._chunks == 1:
            self._first = now, self.done
        # Workers finish their first chunks together, so the time between those says nothing of the speed.
        settled = self._chunks > 2 * (os.cpu_count() or 1) or now + self._start[0] > 2 * self._first[0]
        since, then = self._first if settled and self._chunks > 1 else self._start
        return timedelta(seconds=round((self.total - self.done) * (now - since) / max(self.done - then, 1)))


@contextmanager
def _terminal_row(bar: Any, total: int, done: int, what: str) -> Iterator[Callable[[int], None]]:
    row, left = bar.add_task(what, total=total, completed=done, left="-:--:--"), TimeLeft(total, done)
    try:
        yield lambda count: bar.update(row, advance=count, left=left.after(count))
        bar.refresh()
    finally:
        bar.remove_task(row)


@contextmanager
def _terminal_bar(total: int, done: int, what: str) -> Iterator[Callable[[int], None]]:
    from rich import console, progress

    for shown in _displays[:1]:
        with _terminal_row(shown, total, done, what) as advance:
            yield advance
        return
    bar = progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "{task.description}",
        "[progress.remaining]{task.fields[left]}[/] left",
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    with bar, _listed(_displays, bar), _terminal_row(bar, total, done, what) as advance:
        yield advance


@contextmanager
def _listed(items: list[Any], item: object) -> Iterator[None]:
    items.append(item)
    try:
        yield
    finally:
        items.remove(item)


@contextmanager
def _notebook_line(total: int, done: int, what: str) -> Iterator[Callable[[int], None]]:
    """One line that rewrites itself; rich's bar would need ipywidgets here."""
    shown_at, width, estimate = time.monotonic(), 0, TimeLeft(total, done)

    def advance(count: int) -> None:
        nonlocal shown_at, width
        left, now = estimate.after(count), time.monotonic()
        if now - shown_at >= _NOTEBOOK_REFRESH_SECONDS:
            line = f"{'━' * (30 * estimate.done // total):·<30} {estimate.done}/{total} {what}, {left} left"
            shown_at, width = now, max(width, len(line))
            print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)

    try:
        yield advance
    finally:
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(total: int, done: int, what: str, wanted: bool) -> Iterator[Callable[[int], None]]:
    """A function to call with each finished amount. It shows nothing in a pipe or a log file."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    with _listed(_open_bars, wanted):
        if not wanted or not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
            yield lambda count: None
            return
        with (_notebook_line if in_notebook else _terminal_bar)(total, done, what) as advance:
            yield advance


def compiling_notice() -> None:
    notice("Compiling the numerical kernels. This takes up to a minute, and later runs reuse them.")
