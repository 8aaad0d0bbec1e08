"""Picks the channels from the variables of a file, and never guesses among several."""

import re

from raq_qutip.channels.stored import StoredArray
from raq_qutip.errors import InputError, choices_hint

_MOST_LISTED = 20
_PART_WORDS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


def _listing(arrays: dict[str, StoredArray]) -> str:
    first = sorted(arrays.items(), key=lambda item: not item[1].is_matrix)[:_MOST_LISTED]
    texts = [f"{key} {one.shape} {one.holds}" if one.shape else f"{key} ({one.holds})" for key, one in first]
    return ", ".join(texts) + (f" and {len(arrays) - len(first)} more" if len(arrays) > len(first) else "")


def _candidates(arrays: dict[str, StoredArray]) -> list[str]:
    """The matrices. If none is complex, also what else could be the channels."""
    matrices = [key for key, one in arrays.items() if one.is_matrix]
    if any(arrays[key].is_complex for key in matrices):
        return matrices
    others = [key for key, one in arrays.items() if one.is_complex or one.opaque]
    return [*matrices, *others] if matrices else list(arrays)


def _are_parts(real: str, imaginary: str) -> bool:
    """Whether two names differ only by words such as "real" and "imag"."""
    real, imaginary = real.lower(), imaginary.lower()
    return any(
        real[: found.start()] + second + real[found.end() :] == imaginary
        for first, second in _PART_WORDS
        for found in re.finditer(first, real)
    )


def _how_to_choose(arrays: dict[str, StoredArray], candidates: list[str]) -> str:
    real = [key for key in candidates if arrays[key].read and not arrays[key].is_complex][:_MOST_LISTED]
    pairs = [(a, b) for a in real for b in real if a != b and arrays[a].shape == arrays[b].shape]
    pick = "Name the channels with variable= or --channel-variable."
    for a, b in pairs:
        if _are_parts(a, b):
            join = (
                f"Join the real and imaginary parts with variable={a!r}, imaginary={b!r}, or with "
                f"--channel-variable {a} --channel-imaginary {b}."
            )
            return join if len(candidates) == 2 else f"{pick} {join}"
    if pairs:
        return f"{pick} If that is only the real part, add imaginary= or --channel-imaginary."
    unread = [key for key in candidates if arrays[key].hides_matrix or arrays[key].opaque]
    return " ".join([pick, *(f"{key!r} is not read. {arrays[key].cure}" for key in unread[:3])])


def only_candidate(arrays: dict[str, StoredArray], name: str) -> str:
    if not arrays:
        raise InputError(f"{name} holds no arrays.")
    candidates = _candidates(arrays)
    if len(candidates) > 1:
        raise InputError(f"{name} holds {_listing(arrays)}. {_how_to_choose(arrays, candidates)}")
    return candidates[0]


def named_variable(arrays: dict[str, StoredArray], variable: str, name: str) -> str:
    """The key of a variable that the user names, with dots or as an HDF5 path."""
    if "" in arrays:
        raise InputError(f"{name} holds one array without a name, so it has no variable {variable!r}.")
    key = variable if variable in arrays else variable.strip("/").replace("/", ".")
    if key in arrays:
        return key
    if inside := {other: one for other, one in arrays.items() if other.startswith(f"{key}.")}:
        raise InputError(f"{name} has {variable!r} as a struct or group. Name one of {_listing(inside)}.")
    for other, one in arrays.items():
        if one.read is None and re.match(rf"{re.escape(other)}[.({{]", key):
            return other  # its refusal says why nothing inside it is read
    raise InputError(f"{name} has no variable {variable!r}. {choices_hint(variable, arrays):.600}")
