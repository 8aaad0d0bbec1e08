"""How the package refuses input, and warns of an approximation."""

import difflib
import errno
import inspect
import os
import warnings
from collections.abc import Iterable
from numbers import Integral

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
# No other input would have helped with these: they are neither bad input nor a damaged file.
_SYSTEM_FAULTS = {
    getattr(errno, name)
    for name in (
        "ENOSPC",
        "EDQUOT",
        "EFBIG",
        "EIO",
        "ENOMEM",
        "EMFILE",
        "ENFILE",
        "ESTALE",
        "ETIMEDOUT",
        "ENOTCONN",
    )
}


class InputError(ValueError):
    """Input that is refused. The message names the key, what came and what would work.

    >>> import raq_qutip as raq
    >>> try:
    ...     raq.load_scenario("dual-band").replace({"cell.length": 2})
    ... except raq.InputError as error:
    ...     print("cell.length" in str(error))
    True
    """


class ModelWarning(UserWarning):
    """The numbers rest on an approximation that is stretched. To make each such case an error:

    >>> import warnings, raq_qutip as raq
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", raq.ModelWarning)
    ...     scenario = raq.load_scenario("dual-band")
    """


def warn(message: str, category: type[Warning] = ModelWarning) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_system_fault(error: BaseException) -> bool:
    """Whether the machine has failed or has reached a limit, as with a full disk or no free memory."""
    return isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS)


def choices_hint(given: object, choices: Iterable[str]) -> str:
    """The end of an unknown-name message: the nearest choice, if one is near, and all of them."""
    names = list(choices)
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(given)[:200].lower(), by_lower_case, n=1)
    guess = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The choices are: {', '.join(names)}."


def whole_number(value: object, name: str, least: int, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} is {value!r:.80}; give a whole number from {least} to {most:,}.")
    return int(value)
