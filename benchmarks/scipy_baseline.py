"""The fair objectives by SciPy's SLSQP from many random starts, on rates written out in plain NumPy."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize


def user_rates(channels: NDArray, precoder: NDArray) -> NDArray:
    """In bit/s/Hz, for ``channels`` (user, element, antenna) in one slice, against white noise of 1."""
    signals = channels @ precoder
    own = signals @ signals.conj().mT
    total = own.sum(axis=-3, keepdims=True) + np.eye(channels.shape[1])
    return (np.linalg.slogdet(total)[1] - np.linalg.slogdet(total - own)[1]) / np.log(2)


def merit(rates: NDArray, weights: NDArray, objective: str) -> NDArray:
    """As a rate, so that a per cent means the same for each objective."""
    if objective == "max-min":
        return (rates / weights).min(axis=-1)
    if objective == "proportional-fair":
        return np.exp(np.log(np.fmax(rates, 1e-300)) @ weights / weights.sum())
    return rates @ weights


def best_of_many(
    channels: NDArray, weights: NDArray, objective: str, starts: int, antenna_power: float = 1.0
) -> float:
    """The best `merit` for power limits of 1, with as many streams as antennas."""
    users, _, antennas = channels.shape
    size, random, best = 2 * users * antennas**2, np.random.default_rng(0), 0.0

    def precoder(x: NDArray) -> NDArray:
        return np.ascontiguousarray(x[..., :size]).view(complex).reshape(*x.shape[:-1], users, antennas, -1)

    def slack(x: NDArray) -> NDArray:
        """The last variable is the merit, which the rates must reach."""
        power, rates = (np.abs(precoder(x)) ** 2).sum(axis=-1), user_rates(channels, precoder(x))
        reached = rates / weights if objective == "max-min" else merit(rates, weights, objective)[..., None]
        by_antenna = (antenna_power - power).reshape(*x.shape[:-1], -1)
        return np.concatenate([reached - x[..., -1:], 1 - power.sum(axis=-1), by_antenna], axis=-1)

    def jacobian(x: NDArray) -> NDArray:
        steps = 1e-6 * np.eye(len(x))
        return (slack(x + steps) - slack(x - steps)).T / 2e-6

    for _ in range(starts):
        start = np.append(random.normal(size=size) * 0.5 / antennas, 0)
        found = minimize(
            lambda x: (-x[-1], -np.eye(len(x))[-1]),
            start,
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": slack, "jac": jacobian},
            options={"maxiter": 300, "ftol": 1e-7},
        )
        if slack(found.x).min() > -1e-5:
            best = max(best, float(merit(user_rates(channels, precoder(found.x)), weights, objective)))
    return best
