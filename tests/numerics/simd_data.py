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
    first = (address - array._memory.ctypes.data) // 8
    return np.moveaxis(array._memory[first : first + np.prod(shape)].reshape(shape), (-2, -1), (0, 1))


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
