"""The checks on channels that a user brings."""

from typing import Any

import numpy as np

from raq_qutip.channels.memory import require_memory
from raq_qutip.channels.model import AXES
from raq_qutip.errors import InputError, warn

# Free space loses this much within a few metres, so a larger mean gain is normalised fading.
_SUSPICIOUS_GAIN = 1e-2


def describe_axes(names: tuple[str, ...], shape: tuple[Any, ...]) -> str:
    return "(" + ", ".join(f"{name}={size}" for name, size in zip(names, shape, strict=True)) + ")"


def require_fit(shape: tuple[int, ...], trial_shape: tuple[int, ...], name: str) -> None:
    """Refuse a shape that is not (trial, *trial_shape)."""
    if shape[1:] == trial_shape:
        return
    actual = describe_axes(AXES, shape) if len(shape) == len(AXES) else f"{len(shape)} axes {shape}"
    if shape == trial_shape:
        remedy = "For a single trial, add a leading axis of length 1."
    elif len(shape) != len(AXES) or sorted(shape[1:]) == sorted(trial_shape) or shape[-2::-1] == trial_shape:
        remedy = "Name the axes as they are with load_channels(..., axes=...) or --channel-axes."
    else:
        remedy = (
            "Make bands, uplink.users_per_band, array.elements and uplink.antennas agree with it, or name "
            "another order of axes with load_channels(..., axes=...) or --channel-axes."
        )
    raise InputError(
        f"{name} has {actual}, but the scenario needs {describe_axes(AXES, ('any', *trial_shape))}. {remedy}"
    )


def as_numbers(value: Any, name: str) -> np.ndarray:
    """A numeric array, without a copy where it is one already."""
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        raise InputError(f"{name} is a quantity in {value.units}; give a plain array in SI units.")
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them, or leave those trials out.")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is no rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} holds {array.dtype} ({type(value).__name__}); give an array of numbers.")
    return array


def require_finite(array: np.ndarray, name: str, axes: tuple[str, ...]) -> None:
    finite = np.isfinite(array)
    if not finite.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(finite), array.shape))
        what = "NaN" if np.isnan(array[index]) else "infinity"
        raise InputError(
            f"{name} has {what} at {describe_axes(axes, index)}, counting from 0; every entry must be finite."
        )


def checked_channels(value: Any, trial_shape: tuple[int, ...] | None, name: str = "channels") -> np.ndarray:
    """The user's channels as a contiguous complex (trial, band, user, element, antenna) array."""
    if set(getattr(value, "dims", ())) == set(AXES):
        value = value.transpose(*AXES)
    array = as_numbers(value, name)
    if trial_shape is not None:
        require_fit(array.shape, trial_shape, name)
    if array.size == 0:
        raise InputError(f"{name} has the shape {array.shape}; give at least one trial.")
    if array.dtype != complex or not array.flags.c_contiguous:
        require_memory(16 * array.size, f"A complex copy of {name}", "Use fewer trials.")
    array = np.ascontiguousarray(array, complex)
    require_finite(array, name, AXES)
    gain = np.vdot(array, array).real / array.size
    if not gain <= _SUSPICIOUS_GAIN:
        warn(
            f"{name} has a mean power gain of {gain:.3g}, so path loss seems to be missing "
            "(1 km of free space at 7 GHz is 1e-11). Multiply each link by the root of its path gain."
        )
    return array
