"""Runs a command, and turns each way in which it can end into an exit status."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from raq_qutip.cli.arguments import parse
from raq_qutip.cli.messages import say, short_warnings
from raq_qutip.cli.text import tolerate_any_encoding
from raq_qutip.errors import InputError, ModelWarning

FAILED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _dispatch(argv: Sequence[str]) -> int:
    try:
        args = parse(argv)
    except SystemExit as answered:  # --help and --version
        return int(answered.code or 0)
    with short_warnings() as args.warnings:
        return import_module(f"raq_qutip.cli.{args.command}").execute(args) or 0


def _discard_output() -> None:
    """Or Python would fail again, loudly, when it flushes at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _status(argv: Sequence[str]) -> int:
    try:
        status = _dispatch(argv)
        if sys.stdout is not None:
            sys.stdout.flush()
    except (InputError, ModelWarning) as error:  # a warning, under PYTHONWARNINGS=error
        say(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt as interrupt:
        advice = getattr(interrupt, "__notes__", ["Run the command again to start it afresh."])
        say(" ".join(["Interrupted.", *advice]))
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return PIPE_CLOSED
    except (OSError, MemoryError) as error:
        say(f"error: {str(error) or 'out of memory'}")
        _discard_output()
        return FAILED
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``raq-qutip`` with these arguments, or with those of the process, and return its exit status.

    >>> main(["--version"])
    raq-qutip ...
    0
    """
    tolerate_any_encoding()
    if argv is not None:
        return _status(argv)
    # The libraries' imports make a million lasting objects. Searching them for garbage, again and again and
    # once more at exit, would take a quarter of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = _status(sys.argv[1:])
    gc.freeze()
    if status == INTERRUPTED:
        # Threads may still be inside LLVM or a kernel, and would crash as the interpreter is taken apart.
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    return status
