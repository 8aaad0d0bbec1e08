"""The kinds of quantity that the package takes, and the wording that all refusals of a value share."""

import math
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from pint import Quantity

from raq_qutip.errors import InputError

TWO_PI = 2 * math.pi


@dataclass(frozen=True)
class Kind:
    noun: str
    unit: str  # the SI unit, written so that both this package and pint read it
    usual_unit: str  # for the hint on a bare number
    example: str


KINDS = {
    "length": Kind("a length", "m", "m", "2 cm"),
    "temperature": Kind("a temperature", "K", "K", "300 K"),
    "density": Kind("a number density", "m^-3", "cm^-3", "4.89e10 cm^-3"),
    "power": Kind("a power", "W", "mW", "10 mW"),
    "field": Kind("a peak electric field", "V/m", "mV/m", "40 mV/m"),
    "dipole": Kind("a dipole moment", "C*m", "e*a0", "4.48 e*a0"),
    "frequency": Kind("a frequency", "Hz", "Hz", "100 kHz"),
    "angular": Kind("a Rabi frequency or detuning", "rad/s", "MHz", "8.08 MHz"),
    "rate": Kind("a rate", "rad/s", "kHz", "3.9 kHz"),
    "time": Kind("a time", "s", "s", "10 us"),
    "mass": Kind("a mass", "kg", "u", "132.9 u"),
    "voltage": Kind("a voltage", "V", "V", "1 mV"),
    "resistance": Kind("a resistance", "ohm", "ohm", "10 kohm"),
    "voltage_noise": Kind("a voltage noise density", "V/Hz^0.5", "nV/sqrt(Hz)", "2.8 nV/sqrt(Hz)"),
    "current_noise": Kind("a current noise density", "A/Hz^0.5", "pA/sqrt(Hz)", "1.8 pA/sqrt(Hz)"),
    "rin": Kind("a relative intensity noise", "1/Hz", "dBc/Hz", "-140 dBc/Hz"),
    "ratio": Kind("a power ratio", "", "dB", "6 dB"),
    "fraction": Kind("a fraction", "", "%", "80 %"),
    "angle": Kind("an angle", "rad", "deg", "30 deg"),
}

# Kinds in which Hz and rad/s both occur, and differ by 2π.
CYCLIC = ("frequency", "angular", "rate")


def expected(kind: str) -> str:
    """What would work, for the end of a message."""
    return f"give {KINDS[kind].noun}, such as {KINDS[kind].example!r}"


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
    """Turn an `Unreadable` into the InputError that names the key and its value."""
    try:
        yield
    except Unreadable as cause:
        raise InputError(f"{name}: got {shown(value)}; {cause}") from None
