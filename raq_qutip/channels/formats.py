"""Lists the arrays in .npy, .npz and .mat files by their headers, so that sizes are known before reading."""

import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

_NPY_MAGIC = b"\x93NUMPY"
_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"))


@dataclass(frozen=True)
class StoredArray:
    shape: tuple[int, ...]  # as the program that saved it shows it
    holds: str
    read: Callable[[], np.ndarray] | None  # None for all but numbers
    from_matlab: bool = False


def _numpy_entry(open_stream: Callable[[], IO[bytes]]) -> StoredArray:
    stream = open_stream()
    version = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(stream)
    if dtype.kind not in "iufc":
        return StoredArray(shape, "pickled Python objects" if dtype.hasobject else str(dtype), None)
    return StoredArray(shape, str(dtype), lambda: np.lib.format.read_array(open_stream(), allow_pickle=False))


def _rewound(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    return file


def _npz_arrays(file: IO[bytes], stack: ExitStack) -> dict[str, StoredArray]:
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): _numpy_entry(partial(archive.open, name)) for name in members}


def _matlab_5_arrays(file: IO[bytes]) -> dict[str, StoredArray]:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> np.ndarray:
        return loadmat(_rewound(file), variable_names=[name])[name]

    arrays: dict[str, StoredArray] = {}
    for name, shape, holds in whosmat(file):
        reader = partial(read, name) if holds in _MATLAB_NUMBERS else None
        arrays.setdefault(name, StoredArray(shape, holds, reader, from_matlab=True))
    return arrays


def _read_matlab_73(dataset: Any) -> np.ndarray:
    stored = dataset[...]
    if stored.dtype.names:
        parts, stored = stored, np.empty(stored.shape, complex)
        stored.real, stored.imag = (parts[name] for name in parts.dtype.names)
    return stored.T  # MATLAB writes column-major, which HDF5 shows as reversed axes


def _matlab_73_arrays(file: IO[bytes], stack: ExitStack) -> dict[str, StoredArray]:
    import h5py

    top = stack.enter_context(h5py.File(file, "r"))
    arrays = {}
    for name in top:
        # Links and outside storage would read other files, and MATLAB writes neither.
        if name.startswith("#") or not isinstance(top.get(name, getlink=True), h5py.HardLink):
            continue
        node = top[name]
        holds = node.attrs.get("MATLAB_class", "double" if isinstance(node, h5py.Dataset) else "struct")
        holds = holds.decode(errors="replace") if isinstance(holds, bytes) else str(holds)
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            arrays[name] = StoredArray((), holds, None)
        elif node.attrs.get("MATLAB_empty", 0) or node.shape is None:
            arrays[name] = StoredArray((0, 0), "empty", None)
        else:
            numeric = holds in _MATLAB_NUMBERS and (
                node.dtype.kind in "iufc" or node.dtype.names in _COMPLEX_FIELDS
            )
            reader = partial(_read_matlab_73, node) if numeric else None
            arrays[name] = StoredArray(node.shape[::-1], holds, reader, from_matlab=True)
    return arrays


def list_arrays(file: IO[bytes], stack: ExitStack) -> dict[str, StoredArray] | None:
    """The file's arrays by name, readable while ``stack`` is open; None if the format is none of ours."""
    head = file.read(128)
    file.seek(0)
    if head.startswith(_NPY_MAGIC):
        return {"": _numpy_entry(partial(_rewound, file))}
    if head.startswith(b"PK"):
        return _npz_arrays(file, stack)
    if head.startswith(b"MATLAB 7.3"):
        return _matlab_73_arrays(file, stack)
    if head[126:] in (b"IM", b"MI"):
        return _matlab_5_arrays(file)
    return None
