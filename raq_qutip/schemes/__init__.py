"""Multiple-access schemes: how they are described, the six built-in ones, and how they are run."""

from raq_qutip.errors import InputError
from raq_qutip.hooks import lookup
from raq_qutip.schemes.builtin import DEFAULT_SCHEMES
from raq_qutip.schemes.description import Scheme, Slice, Slot
from raq_qutip.schemes.settings import Settings
from raq_qutip.schemes.solver import SchemeSolver
from raq_qutip.schemes.variables import VARIABLES

__all__ = [
    "DEFAULT_SCHEMES",
    "VARIABLES",
    "Scheme",
    "SchemeSolver",
    "Settings",
    "Slice",
    "Slot",
    "find_scheme",
]


def find_scheme(scheme: str | Scheme) -> Scheme:
    """The registered scheme of that name; a `Scheme` is returned as it is."""
    if isinstance(scheme, Scheme):
        return scheme
    if not isinstance(scheme, str):
        raise InputError(f"scheme: expected a name such as 'qsdma-opt' or a Scheme, but got {scheme!r}.")
    found: Scheme = lookup("scheme", scheme)
    return found
