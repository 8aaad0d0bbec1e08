"""Random numbers addressed by (seed, stream, trial, band, user, element, antenna).

The generator is Philox4x32-10 (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3", SC11), a keyed
hash of that address. So a number does not depend on which others are drawn: not on the chunk of trials, and
not on how many users or elements there are. Gaussian numbers are √(−ln u)·exp(2πi·v), after Box and Muller.
"""

import math

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip._numerics.jit import kernel, subroutine

_LOW_WORD = np.uint64(0xFFFFFFFF)
_WORD_BITS = np.uint64(32)
_MULTIPLIERS = (np.uint64(0xD2511F53), np.uint64(0xCD9E8D57))
_KEY_STEPS = (np.uint64(0x9E3779B9), np.uint64(0xBB67AE85))

Word = np.uint64  # holds 32 bits, so that a product of two fits
Key = NDArray[Word]


@subroutine
def philox(c0: Word, c1: Word, c2: Word, c3: Word, k0: Word, k1: Word) -> tuple[Word, Word, Word, Word]:
    for _ in range(10):
        first, second = _MULTIPLIERS[0] * c0, _MULTIPLIERS[1] * c2
        c0, c1 = (second >> _WORD_BITS) ^ c1 ^ k0, second & _LOW_WORD
        c2, c3 = (first >> _WORD_BITS) ^ c3 ^ k1, first & _LOW_WORD
        k0, k1 = (k0 + _KEY_STEPS[0]) & _LOW_WORD, (k1 + _KEY_STEPS[1]) & _LOW_WORD
    return c0, c1, c2, c3


@subroutine
def _open_unit_interval(high: Word, low: Word) -> float:
    return (float(np.int64((high << Word(20)) | (low >> Word(12)))) + 0.5) * 2.0**-52


@kernel
def _fill(out: Complexes, key: Key, stream: int, first_trial: int, gaussian: bool) -> None:
    trials, bands, users, elements, antennas = out.shape
    for trial, band, user in np.ndindex(trials, bands, users):
        for element, antenna in np.ndindex(elements, antennas):
            link, path = Word(band << 16 | user), Word(element << 16 | antenna)
            words = philox(Word(first_trial + trial), Word(stream), link, path, key[0], key[1])
            u, v = _open_unit_interval(words[0], words[1]), _open_unit_interval(words[2], words[3])
            if gaussian:
                radius, phase = math.sqrt(-math.log(u)), math.pi * (2 * v - 1)
                u, v = radius * math.cos(phase), radius * math.sin(phase)
            out[trial, band, user, element, antenna] = complex(u, v)


def key_of(seed: int) -> Key:
    return np.random.SeedSequence(seed).generate_state(2).astype(np.uint64)


def complex_gaussian(key: Key, stream: int, first_trial: int, shape: tuple[int, ...]) -> Complexes:
    """CN(0, 1) numbers of the shape (trial, band, user, element, antenna)."""
    out = np.empty(shape, complex)
    _fill(out, key, stream, first_trial, True)
    return out


def uniform(key: Key, stream: int, first_trial: int, shape: tuple[int, ...]) -> Floats:
    """Numbers between 0 and 1 of the shape (trial, band, user)."""
    out = np.empty((*shape, 1, 1), complex)
    _fill(out, key, stream, first_trial, False)
    return out.real.reshape(shape)
