"""Calls a scheme's own ``solve``, and lets nothing through that would become a silently wrong number."""

from dataclasses import replace

import numpy as np

from raq_qutip.errors import InputError
from raq_qutip.qwmmse import Problem, Solution
from raq_qutip.qwmmse.api import pad
from raq_qutip.qwmmse.front_end import Complexes, plain_array
from raq_qutip.scenario import Scenario
from raq_qutip.schemes.description import Scheme


def _check(solution: Solution, channels: Complexes, problem: Problem, streams: int) -> Solution:
    if not isinstance(solution, Solution):
        raise InputError(f"expected a qwmmse.Solution, but got {type(solution).__name__}.")
    trials, bands, users, elements, antennas = channels.shape
    used = min(np.shape(solution.precoder)[-1] if np.ndim(solution.precoder) else streams, streams)
    shapes = {
        "user_rate": (trials, bands, users),
        "precoder": (trials, bands, users, antennas, used),
        "lo": (trials, bands),
        "gain": (trials, bands),
        "iterations": (trials,),
        "converged": (trials,),
    } | ({} if solution.combiner is None else {"combiner": (trials, bands, users, elements, used)})
    for name, shape in shapes.items():
        if np.shape(getattr(solution, name)) != shape:
            raise InputError(
                f"{name}: expected the shape {shape}, but got {np.shape(getattr(solution, name))}."
            )
    rate, precoder = (
        plain_array(solution.user_rate, "user_rate"),
        plain_array(solution.precoder, "precoder", complex),
    )
    if (rate < 0).any():
        raise InputError(f"user_rate: {rate.min():g} is negative.")
    if (np.linalg.norm(precoder, axis=(3, 4)) ** 2 > np.asarray(problem.power) * (1 + 1e-6)).any():
        raise InputError("precoder: a user sends more than its power limit.")
    combiner = (
        None if solution.combiner is None else pad(np.asarray(solution.combiner, complex), 4, streams, 0)
    )
    lo, gain = np.asarray(solution.lo, float), plain_array(solution.gain, "gain")
    return replace(
        solution, user_rate=rate, precoder=pad(precoder, 4, streams, 0), combiner=combiner, lo=lo, gain=gain
    )


def checked_solution(scheme: Scheme, channels: Complexes, problem: Problem, scenario: Scenario) -> Solution:
    assert scheme.solve is not None
    # The other schemes use the same channels afterwards.
    solution = scheme.solve(channels.copy(), problem, scenario)
    try:
        return _check(solution, channels, problem, scenario.si.uplink.streams)
    except InputError as error:
        raise InputError(f"Scheme {scheme.name!r} returned a faulty solution: {error}") from error
