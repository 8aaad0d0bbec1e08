"""Result files: written atomically, never over another study, and read back with the cause of any fault."""

import errno
import glob
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from raq_qutip import __version__
from raq_qutip.errors import InputError, is_system_fault
from raq_qutip.limits import format_bytes, require_memory
from raq_qutip.study.storage.netcdf import opened
from raq_qutip.study.storage.provenance import FORMAT, PACKAGE, altered_text, current_stamp
from raq_qutip.study.storage.writers import FORMATS, MAX_MAT_BYTES
from raq_qutip.units import shown

HOW_TO_OVERWRITE = "Name another file, or overwrite it with force=True (--force)."
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in a failure: an OSError if the system is at fault, an InputError if the path is."""
    try:
        yield
    except OSError as error:
        message = f"{str(path)!r} cannot be written: {error.strerror or error}."
        raise (OSError(error.errno, message) if is_system_fault(error) else InputError(message)) from error


def _raise_if_system_fault(error: Exception, path: Path) -> None:
    """A file that the system fails to read may well be sound."""
    if isinstance(error, MemoryError):
        raise error
    if isinstance(error, OSError) and is_system_fault(error):
        raise OSError(error.errno, f"{str(path)!r} cannot be read: {error.strerror}.") from error


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"The result file is {shown(path)}; give a path such as 'study.nc'.")
    return Path(os.path.expanduser(path))


def checked_force(force: Any) -> bool:
    if not isinstance(force, bool | np.bool_):
        raise InputError(f"force is {shown(force)}; give True or False.")
    return bool(force)


def writable_target(path: Any) -> Path:
    """The path, once it is known that results can be written there."""
    target = _as_path(path)
    if target.suffix.lower() not in FORMATS:
        raise InputError(f"The result file {str(target)!r} must end in one of {', '.join(FORMATS)}.")
    with writing(target):
        folder = Path(os.path.realpath(target)).parent
        if not folder.is_dir():
            raise InputError(f"{str(target)!r} cannot be written: the folder {str(folder)!r} does not exist.")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise InputError(f"{str(target)!r} cannot be written: it is read-only, or no ordinary file.")
        tempfile.TemporaryFile(dir=folder).close()
    return target


def _require_fits_format(target: Path, variable_bytes: Mapping[Any, int]) -> None:
    for name, size in variable_bytes.items():
        if target.suffix.lower() == ".mat" and size > MAX_MAT_BYTES:
            raise InputError(
                f"{name} takes {format_bytes(size)}, and a .mat file holds {format_bytes(MAX_MAT_BYTES)} a "
                "variable. Write .nc, which MATLAB reads with ncread."
            )


def require_room(target: Path, variable_bytes: Mapping[str, int], journal_bytes: int) -> None:
    """The journal and the finished file stand side by side for a moment."""
    _require_fits_format(target, variable_bytes)
    needed, free = 2 * sum(variable_bytes.values()) - journal_bytes, shutil.disk_usage(target.parent).free
    if needed > free:
        raise OSError(
            errno.ENOSPC,
            f"Writing {str(target)!r} needs {format_bytes(needed)} of disk, "
            f"and {format_bytes(free)} is free.",
        )


def holds_study(target: Path, stamp: str) -> bool:
    """False if there is nothing to lose at the path, True if the file's stamp starts so, else a refusal."""
    if not target.exists() or not target.stat().st_size:
        return False
    try:
        found = FORMATS[target.suffix.lower()].read_stamp(target)
    except Exception as error:  # whatever its reader cannot read is not ours
        _raise_if_system_fault(error, target)
        found = ""
    if found.startswith(stamp) or (found.count("-") == 2 and stamp.startswith(f"{found}-")):  # an older stamp
        return True
    holds = (
        "holds a different study" if found.startswith("raq-") else "is damaged or no result file of raq-qutip"
    )
    raise InputError(f"{str(target)!r} exists, and {holds}. {HOW_TO_OVERWRITE}")


def _temporary_prefix(target: Path) -> str:
    real = Path(os.path.realpath(target))  # write through a link, and leave it one
    return str(real.with_name(f".{real.name[:100]}.raq-"))


def remove_leftovers(target: Path) -> None:
    """Remove what a run that was killed while writing has left."""
    for leftover in glob.glob(glob.escape(_temporary_prefix(target)) + "[0-9a-f]" * 12):
        Path(leftover).unlink(missing_ok=True)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to. Once it is whole it takes the target's place, so a fault loses no earlier file."""
    temporary = Path(_temporary_prefix(target) + uuid.uuid4().hex[:12])
    try:
        with writing(target):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(os.path.realpath(target))
    finally:
        with suppress(OSError):  # it would hide the first fault
            temporary.unlink()


def save_results(results: xr.Dataset, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write results as netCDF (.nc), for spreadsheets (.csv) or for MATLAB (.mat), by the path's ending.

    The file appears whole or not at all. One that holds anything but these very results is replaced only with
    ``force``. CSV has a row for each point, scheme and trial, and leaves out what ``keep_solutions`` adds.

    >>> import tempfile, raq_qutip as raq
    >>> results = raq.simulate("dual-band", trials=4, schemes="csdma")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_results(results, f"{folder}/study.csv")
    """
    if not isinstance(results, xr.Dataset):
        raise InputError(f"results is a {type(results).__name__}; give the xarray.Dataset of a study.")
    if results.attrs.get("package") != PACKAGE:
        raise InputError(
            "results has lost the attributes that say where it came from; restore them with "
            "results.assign_attrs(original.attrs), or write it with xarray's to_netcdf."
        )
    target = writable_target(path)
    _require_fits_format(target, {name: array.nbytes for name, array in results.items()})
    results = results.assign_attrs(stamp=current_stamp(results))
    if not checked_force(force):
        holds_study(target, results.attrs["stamp"])
    with replacing(target) as temporary:
        FORMATS[target.suffix.lower()].write(results, temporary)


def _require_netcdf(source: Path, name: str) -> None:
    try:
        with source.open("rb") as file:
            head = file.read(len(_HDF5_MAGIC))
    except OSError as error:
        _raise_if_system_fault(error, source)
        unfinished = source.with_name(source.name + ".partial").exists() if source.name else False
        hint = " Its study is unfinished: run it again to go on." if unfinished else ""
        raise InputError(f"{name} cannot be opened: {error.strerror}.{hint}") from None
    if head != _HDF5_MAGIC:
        if _HDF5_MAGIC.startswith(head):
            raise InputError(f"{name} is truncated: it has only {len(head)} bytes.")
        raise InputError(
            f"{name} is no result file of raq-qutip, which reads back only its netCDF-4 (.nc) files."
        )


def _require_known_format(attrs: Mapping[str, Any], name: str) -> None:
    if str(attrs.get("package")) != PACKAGE or not isinstance(attrs.get("format"), Integral):
        raise InputError(f"{name} is no result file of raq-qutip: another program wrote it.")
    if attrs["format"] > FORMAT:
        raise InputError(
            f"{name} has format {attrs['format']}, from the newer raq-qutip {attrs.get('version')}. "
            f"This is {__version__}, which reads up to format {FORMAT}: upgrade raq-qutip."
        )


def load_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a .nc result file into memory. A truncated, foreign or newer file is an InputError that says so.

    >>> import tempfile, raq_qutip as raq
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results = raq.simulate("dual-band", trials=4, schemes="csdma", out=f"{folder}/study.nc")
    ...     load_results(f"{folder}/study.nc").identical(results)
    True
    """
    import h5py

    source = _as_path(path)
    name = repr(str(source))
    _require_netcdf(source, name)
    try:
        # Before xarray, which may not follow a foreign or newer layout.
        with opened(source) as file, h5py.File(file, "r") as root:
            attrs = {key: root.attrs.get(key, "") for key in ("package", "version", "format")}
        _require_known_format({key: _plain(value) for key, value in attrs.items()}, name)
        with (
            opened(source) as file,
            xr.open_dataset(file, engine="h5netcdf", decode_timedelta=False) as stored,
        ):
            require_memory(stored.nbytes, f"Loading {name}", "Read parts of it with xarray.open_dataset.")
            results = stored.load().drop_encoding()
    except InputError:
        raise
    except Exception as error:  # HDF5 and xarray raise many unrelated types
        _raise_if_system_fault(error, source)
        cause = "truncated" if "truncated" in str(error) else "truncated or damaged"
        raise InputError(f"{name} is {cause}; copy it or run its study again. ({error!s:.200})") from error
    results = results.assign_attrs({key: _plain(value) for key, value in results.attrs.items()})
    if altered := altered_text(results):
        raise InputError(
            f"{name} is damaged or edited: its {altered} do not match its stamp. Copy it or run its study "
            "again, with force=True (--force); xarray.open_dataset reads it as it is."
        )
    return results


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
