"""Linear combiners U for the received y = G·s + w, and the rates that Uᴴ·y carries.

G (..., element, stream) is the effective channel of all streams in a slice: gain·H·V, user beside user. The
symbols s have unit power, and the noise w has the covariance C. Leading axes, such as trials and sub-bands,
are broadcast.
"""

import math

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip._numerics.jit import kernel, subroutine

_DEPENDENT = 1e-12  # a unit vector this near to the span of others adds no direction
_IDLE = 1e-3  # of a user's strongest direction, in SINR/(1 + SINR)


def side_by_side(per_user: Complexes) -> Complexes:
    """From (..., user, element, stream) to (..., element, user·stream)."""
    return np.moveaxis(per_user, -3, -2).reshape(*per_user.shape[:-3], per_user.shape[-2], -1)


def by_user(columns: Complexes, users: int) -> Complexes:
    """The inverse of `side_by_side`."""
    return np.moveaxis(columns.reshape(*columns.shape[:-1], users, -1), -2, -3)


def combiners(kind: str, signals: Complexes, noise: Complexes) -> Complexes:
    """U, with the shape of the ``signals`` G. A stream whose column of G is zero gets a zero column.

    - ``"lmmse"``: (G·Gᴴ + C)⁻¹·G.
    - ``"zf"``: G·(Gᴴ·G)⁻¹, so that Uᴴ·G = I. Where G lacks the rank, this is its pseudo-inverse.
    - ``"mrc"``: G.

    >>> combiners("zf", np.array([[1.0, 1.0], [0.0, 2.0]]), np.eye(2)).round(3) + 0
    array([[ 1. ,  0. ],
           [-0.5,  0.5]])
    """
    if kind == "lmmse":
        return np.linalg.solve(signals @ signals.conj().mT + noise, signals).astype(signals.dtype)
    if kind == "mrc":
        return signals
    # Unit columns, so that a weak stream is not taken for a lack of rank.
    lengths = np.linalg.norm(signals, axis=-2, keepdims=True)
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    return np.linalg.pinv(signals * scale, _DEPENDENT).conj().mT * scale


def user_combiners(kind: str, signals: Complexes, noise: Complexes, users: int) -> Complexes:
    """`combiners` for `decoded_rates`, where the ``signals`` may be estimates.

    An LMMSE combiner keeps only the directions in which its user sends something. A stream that an optimiser
    has all but switched off would add an output, with which the decoder could cancel the true interference.
    """
    combiner = combiners(kind, signals, noise)
    if kind != "lmmse" or combiner.shape[-1] == users:
        return combiner
    own = by_user(combiner, users)
    values, vectors = np.linalg.eigh(own.conj().mT @ by_user(signals, users))
    vectors *= values[..., None, :] > _IDLE * values[..., None, -1:]
    return side_by_side(own @ vectors @ vectors.conj().mT)


@subroutine
def _dot(left: Complexes, right: Complexes) -> complex:
    total = 0j
    for n in range(len(left)):
        total += left[n].conjugate() * right[n]
    return total


@subroutine
def _orthonormalise(vectors: Complexes) -> int:
    """Gram–Schmidt on the rows, in place. Returns the rank: the number of first rows that are the basis."""
    rank = 0
    for row in range(len(vectors)):
        vector, largest = vectors[rank], 0.0
        for n in range(len(vector)):
            largest = max(largest, abs(vectors[row, n].real), abs(vectors[row, n].imag))
        if largest == 0:
            continue
        for n in range(len(vector)):
            vector[n] = complex(vectors[row, n].real / largest, vectors[row, n].imag / largest)
        for earlier in range(2 * rank):  # twice, against rounding
            overlap = _dot(vectors[earlier % rank], vector)
            for n in range(len(vector)):
                vector[n] -= overlap * vectors[earlier % rank, n]
        length = math.sqrt(_dot(vector, vector).real)
        if length > _DEPENDENT:
            for n in range(len(vector)):
                vector[n] *= 1 / length
            rank += 1
    return rank


@subroutine
def _add_signal(factor: Complexes, signal: Complexes, size: int) -> float:
    """Update the Cholesky factor of R to that of R + g·gᴴ, and return how much ln det grows. It spoils g."""
    growth = 0.0
    for j in range(size):
        ratio = signal[j] * (1 / factor[j, j].real)
        snr = ratio.real**2 + ratio.imag**2
        growth += math.log1p(snr)
        cosine = 1 / math.sqrt(1 + snr)
        for i in range(j, size):
            old = factor[i, j]
            factor[i, j] = cosine * (old + ratio.conjugate() * signal[i])
            signal[i] = cosine * (signal[i] - ratio * old)
    return growth


@kernel
def _decode(combiner: Complexes, signals: Complexes, noise: Complexes, rates: Floats) -> None:
    """Combiners and signals are (case, stream, element), and ``rates`` (case, group of streams) in nats."""
    streams, elements = signals.shape[1:]
    size = streams // rates.shape[1]
    factor, vector = np.zeros((size, size), np.complex128), np.zeros(max(size, elements), np.complex128)
    for case, group in np.ndindex(rates.shape):
        basis = combiner[case, group * size : (group + 1) * size]
        rank = _orthonormalise(basis)
        for j in range(rank):  # the Cholesky factor of the noise behind the basis
            for n in range(elements):
                vector[n] = 0j
                for m in range(elements):
                    vector[n] += noise[case, n, m] * basis[j, m]
            for i in range(j, rank):
                entry = _dot(basis[i], vector) - _dot(factor[j, :j], factor[i, :j])
                factor[i, j] = math.sqrt(entry.real) if i == j else entry * (1 / factor[j, j].real)
        for turn in range(streams if rank else 0):  # the group's own streams come last
            signal = signals[case, (turn + (group + 1) * size) % streams]
            for i in range(rank):
                vector[i] = _dot(basis[i], signal)
            growth = _add_signal(factor, vector, rank)
            if turn >= streams - size:
                rates[case, group] += growth


def decoded_rates(
    combiner: Complexes, signals: Complexes, noise: Complexes, users: int, *, jointly: bool
) -> Floats:
    """Each user's rate (..., user) in bit/s/Hz, from the outputs of its own columns of any ``combiner``.

    Streams that are decoded ``jointly`` carry log2 det(I + (Uᴴ·R·U)⁻¹·Uᴴ·G·Gᴴ·U), with the user's own U and
    G, and the covariance R of the noise and all other streams. Otherwise, this holds for each stream alone,
    where it is log2(1 + SINR). Only the span of the columns counts: they may be zero or parallel.
    """
    leading = np.broadcast_shapes(combiner.shape[:-2], signals.shape[:-2], noise.shape[:-2])

    def cases(array: Complexes) -> Complexes:
        copy = np.array(np.broadcast_to(array, (*leading, *array.shape[-2:])), complex, order="C")
        return copy.reshape(-1, *array.shape[-2:])

    rates = np.zeros((math.prod(leading), users if jointly else combiner.shape[-1]))
    _decode(cases(combiner.mT), cases(signals.mT), cases(noise), rates)
    return rates.reshape(*leading, users, -1).sum(axis=-1) / np.log(2)
