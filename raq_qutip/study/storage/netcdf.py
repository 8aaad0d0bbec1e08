"""Opens and writes netCDF files with Python's own input and output, so that HDF5 meets no fault.

Left to itself, HDF5 crashes the process when a write fails while it closes a file, and it refuses
file systems that have no locks.
"""

import io
import itertools
import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

_BLOCK_BYTES = 2**22


@contextmanager
def _held_interrupt() -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C back until the given function is called, or the block ends.

    Elsewhere it could be lost in a finaliser of h5py, or leave a lock of xarray held for good.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return
    pending: list[tuple[Any, ...]] = []

    def deliver() -> None:
        if pending:
            handler(*pending.pop())

    signal.signal(signal.SIGINT, lambda *arguments: pending.append(arguments))
    try:
        yield deliver
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver()


class _Source(io.BufferedReader):
    """Lets Ctrl-C through between the blocks of an array."""

    check: Callable[[], None]

    def readinto(self, buffer: Any) -> int:
        self.check()
        return super().readinto(buffer)


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """The file, for h5py or xarray to read within the block."""
    with _held_interrupt() as deliver, _Source(io.FileIO(path)) as file:
        file.check = deliver
        yield file


class _Target(io.FileIO):
    """Keeps its first fault from HDF5, and drops all that is written after it."""

    fault: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.fault:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.fault = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.fault = self.fault or error.with_traceback(None)
            return size or 0

    def raise_fault(self) -> None:
        if self.fault:
            raise self.fault


def _block_shape(shape: tuple[int, ...], item_bytes: int) -> tuple[int, ...]:
    """Blocks of equal size that follow the array's order in memory."""
    room, block = _BLOCK_BYTES // item_bytes, []
    for size in reversed(shape):
        block.append(math.ceil(size / math.ceil(size / max(room, 1))))
        room //= size
    return tuple(reversed(block))


def _has_blocks(array: Any) -> bool:
    return array.dtype.kind in "biufc" and bool(array.ndim and array.size)


class _BlockWriter:
    """Takes the place of xarray's ArrayWriter, to call ``check`` after each block."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check

    def add(self, source: Any, target: Any) -> None:
        if not _has_blocks(source):
            target[...] = np.asarray(source)
            return
        steps = zip(source.shape, _block_shape(source.shape, source.dtype.itemsize), strict=True)
        cuts = [[slice(at, min(at + step, size)) for at in range(0, size, step)] for size, step in steps]
        for block in itertools.product(*cuts):
            target[block] = np.asarray(source[block])
            self._check()


def write_netcdf(results: xr.Dataset, path: Path) -> None:
    import h5netcdf

    # Checksums turn a flipped bit into an error. HDF5 has none for text or scalars.
    encoding = {
        name: {"fletcher32": True, "chunksizes": _block_shape(variable.shape, variable.dtype.itemsize)}
        for name, variable in results.variables.items()
        if _has_blocks(variable)
    }
    with _held_interrupt() as deliver, _Target(path, "w+") as file:

        def check() -> None:
            file.raise_fault()
            deliver()

        try:
            with h5netcdf.File(file, "w") as root:
                store = xr.backends.H5NetCDFStore(root, mode="w")
                results.drop_encoding().dump_to_store(store, encoding=encoding, writer=_BlockWriter(check))
        finally:
            file.raise_fault()  # it is the cause of whatever else went wrong
