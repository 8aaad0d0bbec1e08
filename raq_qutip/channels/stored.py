"""What is known of a variable in a channel file before its numbers are read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_MATLAB_WITHOUT_NUMBERS = {
    *("char", "string", "logical", "function_handle", "datetime", "duration", "categorical"),
}
_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"))


class UnreadFormatError(Exception):
    """A file that may well be sound, in a format that is not read: (what it is, the cure)."""


@dataclass(frozen=True)
class StoredArray:
    shape: tuple[int, ...]  # as the program that saved it shows it
    holds: str
    read: Callable[[], np.ndarray] | None = None  # None for all but numbers
    is_complex: bool = False
    from_matlab: bool = False
    hides_matrix: bool = False  # a container that is not read, with a matrix inside
    opaque: bool = False  # its contents cannot be seen
    cure: str = "Save the channels as one plain array of numbers."
    units: str = ""
    dims: tuple[str, ...] = ()  # the file's own names for the axes
    coords: Mapping[str, Callable[[], np.ndarray]] = field(default_factory=dict)

    @property
    def is_matrix(self) -> bool:
        """Scalars and vectors beside the channels are a carrier frequency or the like."""
        return self.hides_matrix or (self.read is not None and is_matrix(self.shape))


def is_matrix(shape: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in shape) > 1


def is_matlab_number(matlab_class: str) -> bool:
    return matlab_class in _MATLAB_NUMBERS


def matlab_object(matlab_class: str) -> StoredArray:
    if matlab_class in _MATLAB_WITHOUT_NUMBERS:
        return StoredArray((), f"a MATLAB {matlab_class}")
    cure = "In MATLAB, copy its numbers into a plain array, as in H = c.coeff, and save that."
    return StoredArray((), f"a MATLAB {matlab_class} object", opaque=True, cure=cure)


def matlab_container(kind: str, hides_matrix: bool) -> StoredArray:
    """A cell array or a struct array."""
    cure = "In MATLAB, join its arrays with cat, and save the result."
    return StoredArray((), f"a MATLAB {kind} array", hides_matrix=hides_matrix, cure=cure)


def matlab_sparse() -> StoredArray:
    return StoredArray((), "a sparse matrix", hides_matrix=True, cure="In MATLAB, save full(H).")


def part_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields (real, imaginary), if this is a record type that stands for complex numbers."""
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in _PART_NAMES:
        if len(dtype.names or ()) == 2 and fields.keys() == {real, imaginary}:
            return fields[real], fields[imaginary]
    return None


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """real + i·imaginary, with the masks of both."""
    array = np.empty(real.shape, complex)
    array.real, array.imag = real, imaginary
    mask = np.ma.getmask(real) | np.ma.getmask(imaginary)
    return np.ma.masked_array(array, mask) if mask.any() else array


def typed_array(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], np.ndarray]) -> StoredArray:
    """An array of a NumPy type, which is readable if the type is one of numbers."""
    if parts := part_fields(dtype):

        def read_parts() -> np.ndarray:
            records = read()
            return joined(records[parts[0]], records[parts[1]])

        return StoredArray(shape, "complex", read_parts, is_complex=True)
    if dtype.kind in "iufc":
        return StoredArray(shape, "complex" if dtype.kind == "c" else "real", read, dtype.kind == "c")
    holds = {"b": "booleans", "S": "text", "U": "text", "V": "records"}.get(dtype.kind, str(dtype))
    return StoredArray(shape, holds, opaque=dtype.kind in "VO")
