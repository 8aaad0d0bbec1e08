"""Lets Ctrl-C stop the optimiser. Python handles signals only between its own steps, so those are kept short.

Work that is the same for each trial is done in `blocks`. A search has no known length, so its compiled loop
asks `gain_kernel.interrupted` after every `rounds_between_checks`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.simd import LANES
from raq_qutip.qwmmse.problem import Batch

_WORK_BETWEEN_CHECKS = 5e7  # multiplications: about 50 ms, so that waiting for the GIL costs little


def rounds_between_checks(batch: Batch) -> int:
    """A round is one evaluation of the gains and the rates in all lanes."""
    _, users, elements, antennas = batch.channels.shape
    signals = users * max(antennas, batch.streams) * (elements + antennas) ** 2
    gains = 1000 * len(batch.front_end.gain) ** 2
    return max(1, int(_WORK_BETWEEN_CHECKS / (signals + len(batch.layout.share) * elements**3 + gains)))


def blocks(batch: Batch, count: int) -> Iterator[slice]:
    """Slices of ``count`` trials or searches. All but the last fill their lanes."""
    length = LANES * max(1, rounds_between_checks(batch) // LANES)
    return (slice(first, min(first + length, count)) for first in range(0, count, length))


def in_blocks(function: Callable[..., NDArray], batch: Batch, *arrays: NDArray) -> NDArray:
    """``function(batch, *arrays)``, where the result and all ``arrays`` have the trial as first axis."""
    return np.concatenate(
        [
            function(replace(batch, channels=batch.channels[rows]), *(array[rows] for array in arrays))
            for rows in blocks(batch, len(batch.channels))
        ]
    )
