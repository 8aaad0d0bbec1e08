"""Square QAM of unit mean power, with a Gray code along each axis.

A symbol's *label* is the number that its bits spell. The first half of them chooses the real part.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from raq_qutip._numerics.aliases import Complexes
from raq_qutip.arrays import frozen, plain_array
from raq_qutip.errors import InputError
from raq_qutip.receiver.arguments import one_of

Labels = NDArray[np.uint8]

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def _gray(level: NDArray[np.uint8]) -> Labels:
    return np.asarray(level ^ (level >> 1), np.uint8)


def _grid(bits: int) -> tuple[int, float]:
    """The number of levels along an axis, and the distance between two."""
    return 2 ** (bits // 2), math.sqrt(6 / (2**bits - 1))


@cache
def constellation(bits: int) -> Complexes:
    """The points of a symbol with so many bits, by label."""
    levels, distance = _grid(bits)
    axis = (np.argsort(_gray(np.arange(levels, dtype=np.uint8))) - (levels - 1) / 2) * distance
    return frozen((axis[:, None] + 1j * axis).ravel())


def decide(symbols: Complexes, bits: int) -> Labels:
    """The labels of the nearest points."""
    levels, distance = _grid(bits)
    real, imaginary = (
        _gray(np.clip(part / distance + levels / 2, 0, levels - 1).astype(np.uint8))
        for part in (symbols.real, symbols.imag)
    )
    return np.asarray((real << (bits // 2)) | imaginary, np.uint8)


def modulate(bits: ArrayLike, modulation: str = "16qam") -> Complexes:
    """Gray-coded QAM symbols (..., n) of unit mean power.

    - ``bits``: zeros and ones (..., n·b), where a symbol carries b bits.
    - ``modulation``: "qpsk", "16qam", "64qam" or "256qam".

    >>> modulate([0, 0, 1, 0], "qpsk").round(3)
    array([-0.707-0.707j,  0.707-0.707j])
    """
    size = one_of(modulation, BITS_PER_SYMBOL, "modulation")
    given = np.atleast_1d(plain_array(bits, "bits", booleans=True))
    if (wrong := given[(given != 0) & (given != 1)]).size:
        raise InputError(f"bits: got {wrong[0]:g}; each must be 0 or 1.")
    if given.shape[-1] % size:
        raise InputError(
            f"bits: the last axis has {given.shape[-1]}, but {modulation} takes a multiple of {size}."
        )
    groups = given.astype(np.uint8).reshape(*given.shape[:-1], given.shape[-1] // size, size)
    return constellation(size)[np.packbits(groups, axis=-1)[..., 0] >> (8 - size)]


def demodulate(symbols: ArrayLike, modulation: str = "16qam") -> NDArray[np.uint8]:
    """The bits (..., n·b) of the points nearest to the equalised ``symbols`` (..., n); see `modulate`.

    >>> demodulate([-0.6 - 0.9j, 0.2 - 0.5j], "qpsk").tolist()
    [0, 0, 1, 0]
    """
    size = one_of(modulation, BITS_PER_SYMBOL, "modulation")
    labels = decide(np.atleast_1d(plain_array(symbols, "symbols", dtype=complex)), size)
    bits = np.unpackbits(labels[..., None], axis=-1)[..., 8 - size :]
    return bits.reshape(*labels.shape[:-1], labels.shape[-1] * size)
