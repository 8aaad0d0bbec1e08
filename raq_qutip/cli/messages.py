"""What goes to standard error: notices, warnings and errors, one line each."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from raq_qutip.cli.text import plain


def say(message: str) -> None:
    if sys.stderr is not None:
        with suppress(OSError):  # nobody is listening
            print("\n".join(map(plain, message.split("\n"))), file=sys.stderr, flush=True)


@contextmanager
def short_warnings() -> Iterator[list[str]]:
    """Show each warning once, without its file and source line. The list collects them."""
    shown: list[str] = []

    def show(message: object, *where: object, **more: object) -> None:
        if str(message) not in shown:
            shown.append(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield shown


def notice_if_compiling() -> AbstractContextManager[None]:
    from raq_qutip._numerics.jit import on_first_compilation
    from raq_qutip.study.progress import compiling_notice

    return on_first_compilation(compiling_notice)
