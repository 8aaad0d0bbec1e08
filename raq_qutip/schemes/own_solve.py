"""Calls a scheme's own ``solve``, and lets nothing through that would become a silently wrong number."""

from typing import Any

import numpy as np

from raq_qutip._numerics.aliases import Complexes
from raq_qutip.arrays import Trials, plain_array
from raq_qutip.errors import InputError
from raq_qutip.qwmmse import Problem, Solution
from raq_qutip.qwmmse.api import pad
from raq_qutip.qwmmse.problem import CHANNEL_AXES, COMBINER_AXES, PER_USER, PRECODER_AXES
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
