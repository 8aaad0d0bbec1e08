"""Tells a channel file's format, and lists its arrays by their headers, so that sizes are known early."""

import os
import re
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import IO

import numpy as np

from raq_qutip.channels.files.matlab5 import HEADER_BYTES, matlab_5_arrays
from raq_qutip.channels.files.variables import StoredArray, UnsupportedFormatError, typed_array

SUPPORTED_FORMATS = ".npy, .npz, .mat (v5 to v7.3) or HDF5"

_NPY_MAGIC = b"\x93NUMPY"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_IN_OCTAVE = "In Octave, save it with save -v7."
_IN_PYTHON = "Load it in Python, and save the channels with numpy.save."
_UNPACK = "Unpack it first."
_OTHER_FORMATS = (
    (rb"\Z", "empty", "Save or copy it again."),
    (rb"[#%] (Created by Octave|name: )", "in Octave's text format", _IN_OCTAVE),
    (rb"Octave-1-[LB]", "in Octave's binary format", _IN_OCTAVE),
    (rb"\x1f\x8b", "compressed with gzip", _UNPACK),
    (rb"BZh\d|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", "an archive", _UNPACK),
    (rb"\x80[\x02-\x05]", "a Python pickle", _IN_PYTHON),
    (rb"CDF[\x01\x02\x05]", "in the NetCDF-3 format", "Convert it with nccopy -k nc4."),
    (rb"\x0e\x03\x13\x01", "in the HDF4 format", "Convert it with h4toh5."),
    (rb"PAR1", "a Parquet table", _IN_PYTHON),
    (rb"version https://git-lfs", "only a Git LFS pointer to the data", "Fetch the data with git lfs pull."),
    (
        rb"([\x00-\x34]\0\0\0.{8}[\0\1]\0\0\0[\x02-\x40]\0\0\0|\0\0[\x03\x04].{9}\0\0\0[\0\1]\0\0\0.)[A-Za-z]",
        "in MATLAB's version 4 format",
        "In MATLAB or Octave, save it with save -v7.",
    ),
    (rb"([^\x00-\x08\x0e-\x1f]+\Z|\xff\xfe|\xfe\xff)", "text, such as CSV, JSON or Touchstone", _IN_PYTHON),
)


def _numpy_entry(open_stream: Callable[[], IO[bytes]]) -> StoredArray:
    stream = open_stream()
    version = np.lib.format.read_magic(stream)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(stream)
    if dtype.hasobject:
        return StoredArray(shape, "pickled Python objects", opaque=True)
    return typed_array(shape, dtype, lambda: np.lib.format.read_array(open_stream(), allow_pickle=False))


def _rewound(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    return file


def _npz_arrays(file: IO[bytes], stack: ExitStack) -> dict[str, StoredArray]:
    archive = stack.enter_context(zipfile.ZipFile(file))
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
    members = [name for name in names if name.endswith(".npy")]
    if names and not members:
        if any(name.endswith("data.pkl") for name in names):
            raise UnsupportedFormatError(
                "a PyTorch file", "Save the tensor with numpy.save(path, H.numpy())."
            )
        if "[Content_Types].xml" in names:
            raise UnsupportedFormatError("an Excel or other Office file", _IN_PYTHON)
        raise UnsupportedFormatError("a ZIP archive without NumPy arrays", _UNPACK)
    try:
        return {name.removesuffix(".npy"): _numpy_entry(partial(archive.open, name)) for name in members}
    except RuntimeError:
        raise UnsupportedFormatError("a ZIP archive with a password or a rare compression", _UNPACK) from None


def _is_hdf5(file: IO[bytes]) -> bool:
    """HDF5 starts at byte 0, or behind a block of the user's at byte 512, 1024, 2048 and so on."""
    size = file.seek(0, os.SEEK_END)
    for start in (0, *(1 << power for power in range(9, size.bit_length()))):
        file.seek(start)
        if file.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC:
            return True
    return False


def list_arrays(file: IO[bytes], stack: ExitStack) -> dict[str, StoredArray]:
    """The file's arrays by their dotted names, readable while ``stack`` is open."""
    if not file.seekable():
        raise UnsupportedFormatError("a pipe", "Save its data to a file first.")
    head = file.read(512)
    if head.startswith(_NPY_MAGIC):
        return {"": _numpy_entry(partial(_rewound, file))}
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return _npz_arrays(_rewound(file), stack)
    if head[HEADER_BYTES - 4 : HEADER_BYTES] in (b"\0\1IM", b"\1\0MI"):
        return matlab_5_arrays(_rewound(file))
    if (from_matlab := head.startswith(b"MATLAB 7.3")) or _is_hdf5(file):
        from raq_qutip.channels.files.hdf5 import hdf5_arrays  # h5py is slow to import

        return hdf5_arrays(_rewound(file), stack, from_matlab)
    if head.startswith(b"MATLAB 5.0"):
        raise EOFError("its MATLAB header is not complete")
    for pattern, what, remedy in _OTHER_FORMATS:
        if re.match(pattern, head, re.DOTALL):
            raise UnsupportedFormatError(what, remedy)
    raise UnsupportedFormatError(
        "in an unknown format", "Save the channels again from the program that made them."
    )
