"""The tones, and the pairs and triples of them, at which Volterra kernels are wanted."""

from functools import cached_property

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats, Integers

_NO_PAIRS = np.zeros((0, 2), int)


class Tuples:
    """Tones, with the pairs (n, 2) and triples (n, 3) of them whose kernels are wanted.

    ``drive`` (tone,) is m for a signal in band m, and M + m for its complex conjugate. ``frequency`` is in
    Hz. The pairs that the triples need are added: look one up with `pair_index`. The state's strain is wanted
    at the ``strained`` pairs (n, 2) alone.
    """

    def __init__(
        self,
        drive: Integers,
        frequency: Floats,
        pairs: Integers,
        triples: Integers,
        strained: Integers = _NO_PAIRS,
    ) -> None:
        self.drive, self.omega, self.triples = drive, 2 * np.pi * frequency, triples.T.copy()
        others = triples[:, [[1, 2], [0, 2], [0, 1]]]
        self._codes = np.union1d(self._code(np.vstack([pairs, strained])), self._code(others))
        self.pairs = np.array(np.divmod(self._codes, len(drive)))
        self.strained = self.pair_index(strained)
        self.others = self.pair_index(others).T.copy()  # for each tone of a triple, the pair of the other two
        self.pair_omega, self.pair_place = _distinct(self.omega[self.pairs].sum(axis=0))
        self.triple_omega, self.triple_place = _distinct(self.omega[self.triples].sum(axis=0))
        self._ends = len(drive), len(drive) + len(self._codes)
        self.size = self._ends[1] + len(triples)

    @property
    def all_omega(self) -> Floats:
        """Of the tones, then the distinct sums of the pairs and of the triples."""
        return np.concatenate([self.omega, self.pair_omega, self.triple_omega])

    @cached_property
    def for_strain_alone(self) -> "Tuples":
        strained = self.pairs.T[self.strained]
        return Tuples(self.drive, self.omega / (2 * np.pi), _NO_PAIRS, np.zeros((0, 3), int), strained)

    def pair_index(self, pairs: Integers) -> Integers:
        return np.searchsorted(self._codes, self._code(pairs))

    def in_squares(self, bands: list[int], count: int) -> Floats:
        """The terms (pair, band) of |s|² in those of ``count`` bands: 1 for a tone with a conjugate one."""
        low, high = np.sort(self.drive[self.pairs], axis=0)[..., None]
        return ((low == np.array(bands, int)) & (high == low + count)).astype(float)

    def by_order(self, terms: Complexes) -> list[Complexes]:
        """The terms of the tones, of the pairs and of the triples, which otherwise stand in one array."""
        return np.split(terms, self._ends)

    def _code(self, pairs: Integers) -> Integers:
        return pairs.min(axis=-1) * len(self.drive) + pairs.max(axis=-1)


def _distinct(omega: Floats) -> tuple[Floats, Integers]:
    """The distinct frequencies, apart from rounding, and the place of each given one among them."""
    _, first, place = np.unique(np.round(omega / (1e-9 * np.abs(omega).max(initial=0) or 1)), True, True)
    return omega[first], place
