"""Moves NumPy arrays, with the lane as first axis, into lane arrays and back."""

import numpy as np

from raq_qutip._numerics.simd import LANES
from raq_qutip._numerics.simd_arrays import complexes, reals


def gaussian(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)).view(complex)[..., 0]


def _parts(array):
    """A view (part, lane, ...) of the memory."""
    kind, (address, *axes) = array._numba_type_, array.fields
    shape = (*axes[: kind.ndim], kind.parts, LANES)
    strides = (*(8 * LANES * stride for stride in axes[kind.ndim :]), 8 * LANES, 8)
    view = np.ndarray(shape, float, array._memory, address - array._memory.ctypes.data, strides)
    return np.moveaxis(view, (-2, -1), (0, 1))


def write(array, values):
    for part, numbers in zip(_parts(array), (np.real(values), np.imag(values)), strict=False):
        part[...] = numbers


def read(array):
    parts = _parts(array)
    return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0].copy()


def to_lanes(values):
    array = (complexes if np.iscomplexobj(values) else reals)(*values.shape[1:])
    write(array, values)
    return array
