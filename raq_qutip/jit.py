"""Numba compilation with the options that every kernel shares, and a disk cache that cannot go stale."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import extending
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _source_digest(folder: Path) -> str:
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    sources = (path.read_bytes() for path in paths)
    compiled = [source for source in sources if b"raq_qutip.jit" in source or b"numba" in source]
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:10]


def _with_disk_cache(function: Function, decorator: Callable[..., Any]) -> Any:
    # Numba notices a change in a function's own file only, not in the files of those that it calls.
    # It names cache files by __qualname__, so a digest there covers the neighbours too.
    function.__qualname__ += "_" + _source_digest(Path(inspect.getfile(function)).parent)
    try:
        return decorator(cache=True, error_model="numpy")(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return decorator(error_model="numpy")(function)  # no folder is writable


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and free of the GIL so that threads scale."""
    return cast(Function, _with_disk_cache(function, lambda **options: numba.njit(nogil=True, **options)))


def subroutine(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that allocates no array.

    It counts no references to its arguments, which would cost more than the small matrices' arithmetic.
    """
    compile_function: Any = numba.njit
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(Function, compile_function(**options)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator, typed so that calls need not pass the typing context that the definition takes."""
    return extending.intrinsic(definition)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, or load from the cache, a function with a C signature; see its ``address``."""
    return _with_disk_cache(function, lambda **options: numba.cfunc(signature, **options))


class _FirstCompilation(event.Listener):
    def __init__(self, notify: Callable[[], None]) -> None:
        self._pending = [notify]

    def on_start(self, event: Any) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, event: Any) -> None:
        """Only the start is of interest."""


@contextmanager
def on_first_compilation(notify: Callable[[], None]) -> Iterator[None]:
    """Call ``notify`` once if anything inside the block has to be compiled rather than loaded."""
    with event.install_listener("numba:compile", _FirstCompilation(notify)):
        yield
