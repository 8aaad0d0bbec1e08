"""A disk cache for what is slow to make and can always be made again, such as machine code.

An entry is named by all that it depends on, so an edit or an upgrade cannot meet an old one. An entry that is
damaged counts as missing, and one that cannot be written is done without.
"""

import hashlib
import os
import re
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

import raq_qutip

_PACKAGE = Path(raq_qutip.__file__).parent
_FROM_IMPORT = re.compile(rb"^[ \t]*from (raq_qutip[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PLAIN_IMPORT = re.compile(rb"^[ \t]*import (raq_qutip\.[\w.]+)", re.MULTILINE)
_CHECKSUM_BYTES = 32


def load(name: str, key: str, folders: list[Path] | None = None) -> bytes | None:
    """What `store` kept under this name and key, or None."""
    for folder in folders or _folders():
        with suppress(OSError):
            stored = (folder / _file_name(name, key)).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(key, content):
                return content
    return None


def store(name: str, key: str, content: bytes, keep: int, folders: list[Path] | None = None) -> None:
    """Write to the first folder that takes it. Of the entries with this name, the ``keep`` newest stay."""
    for folder in folders or _folders():
        partial = folder / f"{name}-{uuid.uuid4().hex}.cache"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(_checksum(key, content) + content)
            partial.replace(folder / _file_name(name, key))
        except OSError:
            with suppress(OSError):
                partial.unlink()
            continue
        with suppress(OSError):  # another process may be tidying too
            for old in sorted(folder.glob(f"{name}-*.cache"), key=os.path.getmtime)[:-keep]:
                old.unlink()
        return


@cache
def source_digest(module: str) -> str | None:
    """A digest of a module's source and of all that it imports from this package, however indirectly.

    It is None, and nothing may be cached, if the code that runs may not be the code on disk.
    """
    digest = hashlib.sha256()
    try:
        for path, source in sorted(imported_sources(module).items()):
            status = path.stat()
            if raq_qutip._IMPORTED_AT <= max(status.st_mtime, status.st_ctime) <= time.time():
                return None
            digest.update(hashlib.sha256(source).digest())
    except OSError:
        return None
    return digest.hexdigest()


def imported_sources(module: str) -> dict[Path, bytes]:
    """The source files of a module of this package and of its imports. Those must be absolute."""
    sources: dict[Path, bytes] = {}
    waiting = [module]
    while waiting:
        path = _source_file(name := waiting.pop())
        if path is None:
            raise FileNotFoundError(name)
        if path not in sources:
            sources[path] = path.read_bytes()
            waiting += _imports(sources[path])
    return sources


def _imports(source: bytes) -> list[str]:
    modules = [name.decode() for name in _PLAIN_IMPORT.findall(source)]
    for parent, names in _FROM_IMPORT.findall(source):
        for name in re.findall(rb"(\w+)(?: as \w+)?", names.split(b"#")[0]):
            child = f"{parent.decode()}.{name.decode()}"
            modules.append(child if _source_file(child) else parent.decode())
    return modules


@cache
def _source_file(module: str) -> Path | None:
    package, *parts = module.split(".")
    path = _PACKAGE.joinpath(*parts)
    # Listing the folder keeps `Level` apart from level.py where file names ignore case.
    if package == "raq_qutip" and path.parent.is_dir():
        for file, entry in ((path / "__init__.py", path.name), (path.with_suffix(".py"), f"{path.name}.py")):
            if file.is_file() and entry in os.listdir(path.parent):
                return file
    return None


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        first = Path(chosen) / "raq-qutip"
    else:
        first = _PACKAGE / "__pycache__"
    return [first, platformdirs.user_cache_path("raq-qutip", appauthor=False)]


def _file_name(name: str, key: str) -> str:
    return f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:20]}.cache"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
