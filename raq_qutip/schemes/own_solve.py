"""Calls a scheme's own ``solve``, and lets nothing through that would become a silently wrong number."""

from typing import Any

import numpy as np

from raq_qutip._numerics.aliases import Complexes
from raq_qutip.arrays import Trials, plain_array
from raq_qutip.errors import InputError, warn
from raq_qutip.qwmmse import Problem, Solution
from raq_qutip.qwmmse.api import check_antennas, pad
from raq_qutip.qwmmse.combiners import decoded_rates, side_by_side
from raq_qutip.qwmmse.distortion import Decoder, successive_rates
from raq_qutip.qwmmse.front_end import exact_response
from raq_qutip.qwmmse.problem import CHANNEL_AXES, COMBINER_AXES, PER_USER, PRECODER_AXES, Batch
from raq_qutip.scenario import Scenario
from raq_qutip.schemes.description import Scheme

# Each field's axes, and how `plain_array` reads it.
_FIELDS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "user_rate": (("trial", *PER_USER), {"unit": "bit/s/Hz"}),
    "precoder": (PRECODER_AXES, {"dtype": complex, "unit": "W**0.5"}),
    "lo": (("trial", "band"), {"unit": "V/m", "finite": False}),
    "gain": (("trial", "band"), {}),
    "iterations": (("trial",), {}),
    "converged": (("trial",), {"booleans": True}),
    "combiner": (COMBINER_AXES, {"dtype": complex, "finite": False}),
    "history": (("trial", "iteration"), {"finite": False}),
    "gain_history": (("trial", "iteration", "band"), {"finite": False}),
}
_SAME_RATE = 1e-4  # a plugin may read its gains from a table
_OPTIONAL = ("combiner", "history", "gain_history")


def _check(solution: Solution, channels: Complexes, problem: Problem, streams: int) -> Solution:
    if not isinstance(solution, Solution):
        raise InputError(f"expected a qwmmse.Solution, but got {type(solution).__name__}.")
    sizes, paired = dict(zip(CHANNEL_AXES, channels.shape, strict=True)), Trials(channels)
    own = {}
    for name, (axes, how) in _FIELDS.items():
        if (value := getattr(solution, name)) is None and name in _OPTIONAL:
            continue
        # A copy, because the scheme may fill the same arrays again in its next call.
        own[name] = array = plain_array(value, name, axes, trials=paired, **how).copy()
        found = dict(zip(axes, array.shape, strict=False))
        if name == "precoder":
            sizes["stream"] = min(found.get("stream", streams), streams)
        shape = tuple((found | sizes).get(axis, 1) for axis in axes)
        if array.shape != shape:
            raise InputError(f"{name}: expected the shape {shape}, but got {array.shape}.")
    if (own["user_rate"] < 0).any():
        raise InputError(f"user_rate: {own['user_rate'].min():g} is negative.")
    if (np.linalg.norm(own["precoder"], axis=(3, 4)) ** 2 > np.asarray(problem.power) * (1 + 1e-6)).any():
        raise InputError("precoder: a user sends more than its power limit.")
    if problem.antenna_power is not None:
        check_antennas(own["precoder"], np.asarray(problem.antenna_power))
    own |= {name: pad(own[name], 4, streams, 0) for name in ("precoder", "combiner") if name in own}
    own |= {"iterations": own["iterations"].astype(int), "converged": own["converged"].astype(bool)}
    return Solution(**own)


def checked_solution(scheme: Scheme, channels: Complexes, problem: Problem, scenario: Scenario) -> Solution:
    assert scheme.solve is not None
    # The other schemes use the same channels afterwards.
    solution = scheme.solve(channels.copy(), problem, scenario)
    try:
        return _check(solution, channels, problem, scenario.si.uplink.streams)
    except InputError as error:
        raise InputError(f"Scheme {scheme.name!r} returned a faulty solution: {error}") from error


def own_decoder(scheme: Scheme, batch: Batch, solution: Solution, warn_if_unknown: bool) -> Decoder:
    """The way of decoding that gives a plugin's rates in the linear model, so that distortion can be added.

    It finds linear receivers, with LMMSE or the plugin's combiners, and successive decoding in any order.
    """
    layout, response = batch.layout, exact_response(batch.front_end, solution.lo)
    noise, rates = batch.front_end.noise.covariance(response), solution.user_rate.reshape(len(response), -1)
    arrivals = batch.channels @ solution.precoder.reshape(*rates.shape, *solution.precoder.shape[3:])
    order, explained, by_combiner = np.zeros(rates.shape, int), True, solution.combiner is not None
    for share, first, last in zip(layout.share, layout.slice_start, layout.slice_start[1:], strict=False):
        users = layout.user[first:last]
        signals = response[:, layout.band[first:last], None, None] * arrivals[:, users]
        waiting = np.ones((len(rates), len(users)), bool)
        for _ in users:  # whoever has the rate of a linear receiver among those waiting is decoded next
            found = successive_rates(signals, share * noise, order[:, users])
            decoded = waiting & np.isclose(found, rates[:, users], _SAME_RATE, _SAME_RATE)
            waiting &= ~decoded
            order[:, users] += waiting & decoded.any(axis=1, keepdims=True)
        explained &= not waiting.any()
        if solution.combiner is not None:
            combiner = side_by_side(np.nan_to_num(solution.combiner).reshape(arrivals.shape)[:, users])
            found = decoded_rates(combiner, side_by_side(signals), share * noise, len(users), jointly=True)
            by_combiner &= np.allclose(found, rates[:, users], _SAME_RATE, _SAME_RATE)
    if by_combiner and not explained:
        return Decoder(combiner=np.nan_to_num(solution.combiner))  # type: ignore[arg-type]
    if warn_if_unknown and not explained:
        warn(
            f"readout.distortion: the rates of {scheme.name!r} are neither those of linear receivers nor of "
            "successive decoding, so its precoders are scored with LMMSE receivers."
        )
    return Decoder(order=batch.by_band(order * explained))
