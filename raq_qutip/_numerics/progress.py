"""Progress and notices on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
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


@contextmanager
def _terminal_bar(total: int, done: int, what: str) -> Iterator[Callable[[int], None]]:
    from rich import console, progress

    for shown in _displays[:1]:
        row = shown.add_task(what, total=total, completed=done)
        try:
            yield partial(shown.advance, row)
        finally:
            shown.remove_task(row)
        return
    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        "{task.description}",
        progress.TimeRemainingColumn(),
        "left",
    )
    with progress.Progress(
        *columns,
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        speed_estimate_period=3600,  # one chunk of a large array can take minutes
    ) as bar:
        task = bar.add_task(what, total=total, completed=done)
        with _listed(_displays, bar):
            yield partial(bar.advance, task)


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
    shown_at = time.monotonic()
    first: tuple[float, int] | None = None  # the set-up before the first chunk says nothing of the speed
    width = 0

    def advance(count: int) -> None:
        nonlocal done, shown_at, first, width
        done, now = done + count, time.monotonic()
        first = first or (now, done)
        if now - shown_at >= _NOTEBOOK_REFRESH_SECONDS and done > first[1]:
            left = timedelta(seconds=round((total - done) * (now - first[0]) / (done - first[1])))
            line = f"{'━' * (30 * done // total):·<30} {done}/{total} {what}, {left} left"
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
