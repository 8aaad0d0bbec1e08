"""The variables of a MATLAB file of version 5 to 7, in the layout of MathWorks' "MAT-File Format".

SciPy's `whosmat` fails on MATLAB objects and does not look inside structs, and `loadmat` reads a struct only
as a whole. So the file's elements are followed here.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

import numpy as np

from raq_qutip.channels.files.variables import (
    StoredArray,
    joined,
    matlab_container,
    matlab_object,
    matlab_sparse,
)

HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _FUNCTION, _OBJECT = 1, 2, 3, 4, 5, 16, 17
_NUMBERS = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_PIECE_BYTES = 2**20


class _Variable:
    """The bytes of one variable, unpacked piece by piece."""

    def __init__(self, file: IO[bytes], order: str, start: int) -> None:
        self.order, self.position, self._file = order, 0, file
        self.reopen: Callable[[], _Variable] = partial(_Variable, file, order, start)
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        self.end = start + 8 + size
        self._unpacker = zlib.decompressobj() if kind == _COMPRESSED else None
        if self._unpacker is None:
            file.seek(start)

    def _piece(self, most: int) -> bytes:
        left = self.end - self._file.tell()
        if self._unpacker is None:
            return self._file.read(min(most, left))
        while not self._unpacker.eof:
            packed = self._unpacker.unconsumed_tail or self._file.read(min(2**14, left))
            left = self.end - self._file.tell()
            if (piece := self._unpacker.decompress(packed, most)) or not packed:
                return piece
        return b""

    def _pieces(self, size: int) -> Iterator[bytes]:
        stop = self.position + size
        while self.position < stop:
            if not (piece := self._piece(min(stop - self.position, _PIECE_BYTES))):
                raise EOFError("a variable ends too early")
            self.position += len(piece)
            yield piece

    def read(self, size: int) -> bytes:
        return b"".join(self._pieces(size))

    def skip_to(self, position: int) -> None:
        for _ in self._pieces(position - self.position):
            pass

    def verify(self) -> None:
        """Unpack the rest, because zlib tests its checksum only at the end."""
        while self._unpacker and self._piece(_PIECE_BYTES):
            pass

    def tag(self) -> tuple[int, int]:
        """The type and size of the next element, which starts at a multiple of 8 bytes."""
        self.skip_to(self.position + -self.position % 8)
        (word,) = struct.unpack(f"{self.order}I", self.read(4))
        if word >> 16:  # the short form, for up to 4 bytes
            return word & 0xFFFF, word >> 16
        return word, struct.unpack(f"{self.order}I", self.read(4))[0]

    def text(self) -> str:
        return self.read(self.tag()[1]).decode(errors="replace")

    def numbers(self) -> np.ndarray:
        kind, size = self.tag()
        if kind not in _DATA_TYPES:
            raise ValueError(f"numbers have the unknown type {kind}")
        return np.frombuffer(self.read(size), self.order + _DATA_TYPES[kind])


def _read(reopen: Callable[[], _Variable], start: int, shape: tuple[int, ...], parts: int) -> np.ndarray:
    variable = reopen()
    variable.skip_to(start)
    real, *imaginary = (variable.numbers().reshape(shape, order="F") for _ in range(parts))
    variable.verify()
    return joined(real, *imaginary) if imaginary else real


def _members(variable: _Variable, names: Iterator[str]) -> Iterator[tuple[str, StoredArray]]:
    for name in names:
        size = variable.tag()[1]
        end = variable.position + size
        yield from _entries(variable, name) if size else [(name, StoredArray((0, 0), "empty"))]
        variable.skip_to(end)


def _field_names(variable: _Variable) -> list[str]:
    width = int(variable.numbers()[0])
    names = variable.read(variable.tag()[1])
    starts = range(0, len(names), max(width, 1))
    return [names[start : start + width].split(b"\0")[0].decode(errors="replace") for start in starts]


def _entries(variable: _Variable, name: str | None = None) -> Iterator[tuple[str, StoredArray]]:
    """The array that starts here, or each field if it is a struct. Only a whole variable stores its name."""
    flags = int(variable.numbers()[0])
    kind = flags & 0xFF
    shape = () if kind == _OBJECT else tuple(variable.numbers().tolist())
    own_name = variable.text()
    name = own_name if name is None else name
    if not name:  # MATLAB's own store of the objects' data
        return
    if kind == _STRUCT and math.prod(shape) == 1:
        yield from _members(variable, (f"{name}.{field}" for field in _field_names(variable)))
    elif kind in (_CELL, _STRUCT):
        count = math.prod(shape) * (1 if kind == _CELL else len(_field_names(variable)))
        inside = _members(variable, (name for _ in range(count)))
        hides_matrix = any(one.is_matrix for _, one in inside)
        yield name, matlab_container("cell" if kind == _CELL else "struct", hides_matrix)
    elif kind in (_OBJECT, _OLD_OBJECT):
        if kind == _OBJECT:
            variable.text()  # the type system, such as MCOS
        yield name, matlab_object(variable.text())
    elif flags & _LOGICAL_FLAG:
        yield name, matlab_object("logical")
    elif kind == _SPARSE:
        yield name, matlab_sparse()
    elif kind in _NUMBERS:
        is_complex = bool(flags & _COMPLEX_FLAG)
        read = partial(_read, variable.reopen, variable.position, shape, 1 + is_complex)
        contents = "complex" if is_complex else "real"
        yield name, StoredArray(shape, contents, read, is_complex, from_matlab=True)
    else:
        yield name, matlab_object({_CHAR: "char", _FUNCTION: "function_handle"}.get(kind, "unknown"))


def matlab_5_arrays(file: IO[bytes]) -> dict[str, StoredArray]:
    order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
    start, size = HEADER_BYTES, file.seek(0, os.SEEK_END)
    arrays: dict[str, StoredArray] = {}
    while start < size:
        variable = _Variable(file, order, start)
        if variable.end > size:
            raise EOFError(f"it has {size:,} bytes, and should have at least {variable.end:,}")
        if variable.tag()[0] != _MATRIX:
            raise ValueError(f"no variable starts at byte {start:,}")
        arrays.update(_entries(variable))
        start = variable.end
    return arrays
