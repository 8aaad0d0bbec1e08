"""Makes Ctrl-C end the process within about a second, whatever is running."""

import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import Any, NoReturn

from raq_qutip.cli.messages import say

INTERRUPTED = 130
_SECONDS_TO_UNWIND = 1.0
_SHOW_CURSOR = "\x1b[?25h"  # the progress bar hides it

pressed = threading.Event()


def _raise_once(*arguments: object) -> None:
    if not pressed.is_set():  # a second press would break into the clearing up
        pressed.set()
        raise KeyboardInterrupt


def _hide_swallowed_interrupt(unraisable: Any) -> None:
    if not pressed.is_set():
        sys.__unraisablehook__(unraisable)


def _exit_if_still_running(signals: socket.socket) -> NoReturn:
    while signals.recv(1)[0] != signal.SIGINT:
        pass
    time.sleep(_SECONDS_TO_UNWIND)
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, f"{_SHOW_CURSOR}\n".encode())
    say("Interrupted. Run the same command again; `run --out` goes on from the finished trials.")
    os._exit(INTERRUPTED)


def watch() -> None:
    """LLVM and other compiled code do not see Ctrl-C, and a library's callback can swallow it.

    To end without unwinding loses nothing: the journal is written chunk by chunk, and other files whole.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # as in a background job
        return
    signal.signal(signal.SIGINT, _raise_once)
    sys.unraisablehook = _hide_swallowed_interrupt
    with suppress(OSError, RuntimeError):  # the system has no socket or thread to spare
        signals, wakeup = socket.socketpair()
        wakeup.setblocking(False)
        threading.Thread(target=_exit_if_still_running, args=[signals], daemon=True).start()
        signal.set_wakeup_fd(wakeup.detach())
