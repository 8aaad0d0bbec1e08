"""Users' own channels, from NumPy and MATLAB files."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from raq_qutip.channels.checks import checked_channels, describe_axes, require_fit
from raq_qutip.channels.drawing import layout_of
from raq_qutip.channels.formats import StoredArray, list_arrays
from raq_qutip.channels.memory import require_memory
from raq_qutip.channels.model import AXES
from raq_qutip.errors import InputError, choices_hint
from raq_qutip.scenario import load_scenario

_SKIPPED_AXIS = "_"
_BYTES_PER_ENTRY = 33  # as stored, reordered, and the mask of finite entries


def _axis_names(axes: str | Sequence[str] | None) -> tuple[str, ...]:
    if axes is None:
        return AXES
    words = re.findall(r"[^\s,;()\[\]]+", axes) if isinstance(axes, str) else axes
    if not isinstance(words, Sequence) or not words:
        raise InputError(f"axes is {axes!r:.80}; give names such as '{','.join(AXES)}'.")
    names = tuple(str(word).lower().removesuffix("s") for word in words)
    for word, name in zip(words, names, strict=True):
        if name not in (*AXES, _SKIPPED_AXIS):
            raise InputError(f"axes: {word!r:.80} is no axis. {choices_hint(word, (*AXES, _SKIPPED_AXIS))}")
        if name != _SKIPPED_AXIS and names.count(name) > 1:
            raise InputError(f"axes names {name!r} {names.count(name)} times; name each axis once.")
    return names


def _chosen_array(arrays: dict[str, StoredArray], variable: str | None, name: str) -> StoredArray:
    if variable is not None:
        if "" in arrays:
            raise InputError(f"variable is {variable!r}, but {name} holds one unnamed array; leave it out.")
        if not isinstance(variable, str) or variable not in arrays:
            raise InputError(f"{name} has no variable {variable!r}. {choices_hint(variable, arrays)}")
        return arrays[variable]
    # Scalars and vectors beside the channels are a carrier frequency or the like.
    candidates = [one for one in arrays.values() if one.read and sum(size > 1 for size in one.shape) > 1]
    if len(arrays) == 1 or len(candidates) == 1:
        return (candidates or list(arrays.values()))[0]
    listing = ", ".join(f"{key} {one.shape} {one.holds}" for key, one in list(arrays.items())[:20])
    if not listing:
        raise InputError(f"{name} holds no arrays.")
    raise InputError(f"{name} holds {listing}. Pick one with load_channels(..., variable=...).")


def _named_shape(stored: StoredArray, names: tuple[str, ...], name: str) -> tuple[int, ...]:
    """The stored shape, with one length for each of the names."""
    shape = stored.shape
    if stored.from_matlab:  # MATLAB drops trailing axes of length 1, but keeps at least two axes
        while len(shape) > len(names) and shape[-1] == 1:
            shape = shape[:-1]
        shape += (1,) * (len(names) - len(shape))
    if len(shape) != len(names):
        raise InputError(
            f"{name} has {len(shape)} axes {shape}, but {len(names)} are expected: ({', '.join(names)}). "
            f"Name the file's axes with axes= or --channel-axes; {_SKIPPED_AXIS!r} skips one of length 1."
        )
    if any(size != 1 for axis, size in zip(names, shape, strict=True) if axis == _SKIPPED_AXIS):
        raise InputError(
            f"{name} has {describe_axes(names, shape)}, but {_SKIPPED_AXIS!r} skips only axes of length 1. "
            "Channels are narrowband: sum over paths, or pick one subcarrier, before saving."
        )
    return shape


def _read(
    stored: StoredArray, names: tuple[str, ...], trial_shape: tuple[int, ...] | None, name: str
) -> np.ndarray:
    if stored.read is None:
        raise InputError(f"{name} holds {stored.holds}, which is not read; save one plain numeric array.")
    sizes = dict(zip(names, _named_shape(stored, names, name), strict=True))
    shape = tuple(sizes.get(axis, 1) for axis in AXES)
    if trial_shape is not None:
        require_fit(shape, trial_shape, name)
    require_memory(
        _BYTES_PER_ENTRY * math.prod(shape),
        f"Reading {name}, which declares {describe_axes(AXES, shape)},",
        "Save fewer trials to a file.",
    )
    present = [axis for axis in names if axis != _SKIPPED_AXIS]
    array = stored.read().reshape([sizes[axis] for axis in present])
    return array.transpose([present.index(axis) for axis in AXES if axis in present]).reshape(shape)


def load_channels(
    path: str | os.PathLike[str],
    scenario: Any = None,
    *,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
) -> np.ndarray:
    """Read channels from .npy, .npz or .mat (v5 to v7.3) as complex (trial, band, user, element, antenna).

    ``axes`` names the file's axes in the order that NumPy or MATLAB shows them. An axis that is left out has
    length 1, and ``_`` skips one of length 1. ``variable`` picks an array where the file holds several.
    With a ``scenario``, the declared shape is held to it before anything is read. Nothing is ever unpickled.

    >>> import tempfile, numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/h.npy", np.full((5, 4, 3, 100), 1e-6j))
    ...     load_channels(f"{folder}/h.npy", axes="element,antenna,user,trial").shape
    (100, 1, 3, 5, 4)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; give the path of a .npy, .npz or .mat file.")
    names = _axis_names(axes)
    trial_shape = None if scenario is None else layout_of(load_scenario(scenario)).shape
    name = f"The channel file {os.fspath(path)!r}"
    try:
        with ExitStack() as stack:
            arrays = list_arrays(stack.enter_context(Path(path).expanduser().open("rb")), stack)
            if arrays is None:
                raise InputError(f"{name} is no .npy, .npz or .mat (v5 to v7.3) file.")
            array = _read(_chosen_array(arrays, variable, name), names, trial_shape, name)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{name} cannot be opened: {error.strerror}.") from None
    except Exception as error:  # the readers raise a dozen unrelated types on a broken file
        raise InputError(f"{name} is truncated or damaged: {error!s:.200}") from error
    return checked_channels(array, trial_shape, name)
