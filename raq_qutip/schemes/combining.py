"""``uplink.combiner``, and the rates on the true channels of a solution that was found on estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.errors import InputError
from raq_qutip.qwmmse import Solution
from raq_qutip.qwmmse.problem import Batch
from raq_qutip.qwmmse.rates import combiner_rates
from raq_qutip.scenario.resolved import Resolved, Uplink
from raq_qutip.schemes.allocation import Allocation
from raq_qutip.schemes.description import Scheme


def refuse_own_solve(uplink: Uplink, schemes: Sequence[Scheme]) -> None:
    for name in (scheme.name for scheme in schemes if scheme.solve is not None):
        if uplink.pilots or uplink.combiner != "lmmse":
            key = "uplink.pilots" if uplink.pilots else "uplink.combiner"
            raise InputError(
                f"{key}: the scheme {name!r} has its own solve, and so decodes in a way of its own that "
                f"this key cannot change. Leave out that scheme, or remove {key}."
            )


def require_elements(si: Resolved, scheme: Scheme, slot: Allocation, streams: np.ndarray) -> None:
    """Refuse zero forcing if the users' numbers of ``streams`` (..., band, user) leave it no room."""
    if si.uplink.combiner != "zf":
        return
    for part in range(len(slot.shares)):
        in_slice = streams[..., slot.slices == part]
        total, users = in_slice.sum(axis=-1).max(), np.count_nonzero(in_slice, axis=-1).max()
        if total > (elements := si.array.elements):
            fewer = f"Set uplink.streams to {elements // users}, or raise array.elements to {total}."
            if users > elements:
                fewer = (
                    f"Raise array.elements to {total}"
                    + (f", or to {users} with uplink.streams = 1" if total > users else "")
                    + ", or lower uplink.users_per_band."
                )
            raise InputError(
                f"uplink.combiner: zero forcing needs an element for each stream, but {scheme.name!r} has "
                f"{total} streams in one slice, and there are {elements} elements. {fewer}"
            )


def check_eigenbeams(
    si: Resolved, schemes: Sequence[Scheme], allocations: list[list[Allocation]], method: str
) -> None:
    """Refuse what `solve_eigenbeams` cannot do."""
    kind, streams = si.uplink.combiner, si.uplink.streams
    if kind == "lmmse":
        return
    if method == "qwmmse":
        raise InputError(
            f"method: Algorithm 1 designs for LMMSE combiners, but uplink.combiner is {kind!r}. "
            "Use the method 'accelerated', or remove uplink.combiner."
        )
    if streams > (rank := min(si.uplink.antennas, si.array.elements)):
        raise InputError(
            f"uplink.streams: got {streams}, but with uplink.combiner = {kind!r} each stream takes a "
            f"singular vector of its user's channel, which has {rank}. Give at most {rank}."
        )
    for scheme, slots in zip(schemes, allocations, strict=True):
        for slot in slots:
            require_elements(si, scheme, slot, streams * (slot.power > 0))


def on_true_channels(
    uplink: Uplink,
    solution: Solution,
    known: Batch,
    channels: Complexes,
    response: Floats,
    combiner: Complexes | None = None,
) -> Solution:
    """The ``solution`` with the rates that it reaches on the true ``channels``, less the pilots' time.

    Unless a ``combiner`` is given, the receiver takes the channels that are ``known`` for the true ones.
    """

    def flat(array: Complexes) -> Complexes:
        return array.reshape(len(array), -1, *array.shape[3:])

    unit = flat(solution.precoder) / np.sqrt(np.where(known.power > 0, known.power, np.inf))[:, None, None]
    given = None if combiner is None else flat(combiner)
    true = replace(known, channels=flat(channels))
    rate, used = combiner_rates(true, unit, response, given, known.channels, kind=uplink.combiner)
    return replace(
        solution,
        user_rate=uplink.data_share * known.by_band(rate),
        combiner=None if solution.combiner is None else known.by_band(used),
        history=None if solution.history is None else uplink.data_share * solution.history,
    )
