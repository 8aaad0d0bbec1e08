"""Writes any file safely: its path is checked before the work, and it appears complete or not at all."""

import glob
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from raq_qutip.errors import InputError, is_system_fault
from raq_qutip.units import shown

FilePath = str | os.PathLike[str]


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in a failure: an OSError if the system is at fault, an InputError if the path is."""
    try:
        yield
    except OSError as error:
        message = f"{str(path)!r} cannot be written: {error.strerror or error}."
        raise (OSError(error.errno, message) if is_system_fault(error) else InputError(message)) from error


def as_path(path: FilePath, what: str, example: str) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"{what} is {shown(path)}; give a path such as {example!r}.")
    return Path(os.path.expanduser(path))


def writable_path(path: FilePath, what: str, endings: Sequence[str]) -> Path:
    """The path, after checking that it has one of the endings and that a file can be written there."""
    target = as_path(path, what, f"study{endings[0]}")
    if target.suffix.lower() not in endings:
        raise InputError(f"{what} {str(target)!r} must end in one of {', '.join(endings)}.")
    with writing(target):
        folder = Path(os.path.realpath(target)).parent
        if not folder.is_dir():
            raise OSError(f"the folder {str(folder)!r} does not exist")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError("it is read-only, or not an ordinary file")
        tempfile.TemporaryFile(dir=folder).close()
    return target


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
