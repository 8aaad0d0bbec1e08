"""The wording that all refusals of a value share."""

import reprlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pint import Quantity

from raq_qutip.errors import InputError

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 70
_BRIEF.maxlevel = 2


class Unreadable(Exception):
    """The cause of a refusal, before the key and the value are put in front of it."""


def shown(value: object) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    if isinstance(value, Quantity):
        return f"Quantity({shown(value.magnitude)}, {shown(format(value.units, 'D'))})"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 1000:
        return "a number of hundreds of digits"
    return _BRIEF.repr(value)


@contextmanager
def naming(name: str, value: object) -> Iterator[None]:
    """Turn an `Unreadable` into the InputError that names the key and what came."""
    try:
        yield
    except Unreadable as cause:
        raise InputError(f"{name}: got {shown(value)}; {cause}") from None
