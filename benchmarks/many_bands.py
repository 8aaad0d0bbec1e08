"""The search over the LO fields in random scenarios of 3 to 6 bands: python -m benchmarks.many_bands

Each `-opt` scheme's mean is compared with its own mean inside narrower LO bounds, and with that of the best
fixed LO fields that SciPy's differential evolution finds.
"""

import sys

import numpy as np
from scipy.optimize import differential_evolution

import raq_qutip as raq
from benchmarks.harness import benchmark, header, row, simulate
from benchmarks.scenarios import LEVELS, edited

_TRIALS = 24
_SCHEMES = ("qsdma", "qfdma")
_DETUNINGS = (0, 0, 0, 0.2, -0.2, 0.5, 1, -1, 2, -3)  # MHz


def random_scenario(seed: int) -> raq.Scenario:
    random = np.random.default_rng(seed)
    levels = random.choice(LEVELS, random.integers(3, 7), replace=False)
    return edited(
        {
            "bands": [
                {"level": str(level), "detuning": f"{random.choice(_DETUNINGS)} MHz"} for level in levels
            ],
            "uplink.power": f"{random.choice([-10, 0, 10, 20, 30])} dBm",
            "uplink.users_per_band": int(random.integers(1, 4)),
            "uplink.antennas": int(random.choice([1, 2, 4])),
            "array.elements": int(random.choice([3, 5, 8])),
        }
    )


def _each_band(scenario: raq.Scenario, **fields: np.ndarray) -> raq.Scenario:
    edits = {f"bands.{n}.{key}": f"{value} V/m" for key in fields for n, value in enumerate(fields[key])}
    return scenario.replace(edits)


def _narrowed(scenario: raq.Scenario, seed: int) -> raq.Scenario:
    """Each band keeps its lower bound or a higher one, and gets a lower upper bound."""
    random, bands = np.random.default_rng([seed, 1]), len(scenario.si.bands)
    low, high = random.choice([0.003, 0.003, 0.01], bands), random.choice([0.05, 0.1, 0.3, 0.7], bands)
    return _each_band(scenario, lo_min=low, lo_max=high)


def _best_fixed_lo(scenario: raq.Scenario, fdma: bool) -> np.ndarray:
    """By the log-det rate of matched precoders on four draws, which is cheap and not the optimiser's."""
    adapter, channels = raq.Receiver(scenario).adapter, np.asarray(raq.draw_channels(scenario, 4))
    gram = channels @ channels.conj().mT
    power = np.array(scenario.si.uplink.power) / np.trace(gram, axis1=3, axis2=4).real
    signals = (power[..., None, None] * (gram @ gram)).sum(axis=2)  # (trial, band, element, element)
    bands, identity = len(adapter.lo), np.eye(gram.shape[-1])

    def loss(log_lo: np.ndarray) -> np.ndarray:
        response = adapter.kernel(log_lo.T)[..., 0]
        squared = response[:, :-1] ** 2
        noise = response[:, -1, None, None] * identity + np.tensordot(
            squared, adapter.blackbody_covariance, 1
        )
        received = squared[:, None, :, None, None] * signals
        received = bands * received if fdma else received.sum(axis=2, keepdims=True)
        total = np.linalg.slogdet(received + noise[:, None, None]).logabsdet.mean(axis=(1, 2))
        return np.linalg.slogdet(noise).logabsdet - total

    bounds = np.log([adapter.lo_min, adapter.lo_max]).T
    settings = {"popsize": 8, "maxiter": 120, "tol": 1e-3, "polish": False, "updating": "deferred"}
    found = differential_evolution(loss, bounds, strategy="rand1bin", vectorized=True, seed=0, **settings)
    return np.exp(found.x).clip(adapter.lo_min, adapter.lo_max)


def means(scenario: raq.Scenario, schemes: list[str]) -> np.ndarray:
    return simulate(scenario, _TRIALS, schemes=schemes, workers=1).spectral_efficiency.mean("trial").values


def rivals(seed: int) -> np.ndarray:
    """The means (rival, scheme) inside narrower bounds, and at the best fixed LO fields."""
    scenario = random_scenario(seed)
    fixed = [
        means(_each_band(scenario, lo=_best_fixed_lo(scenario, name == "qfdma")), [f"{name}-noopt"])[0]
        for name in _SCHEMES
    ]
    return np.array([means(_narrowed(scenario, seed), [f"{name}-opt" for name in _SCHEMES]), fixed])


def main(scenarios: int) -> None:
    schemes = [f"{name}-opt" for name in _SCHEMES]
    ratios = np.array([means(random_scenario(seed), schemes) / rivals(seed) for seed in range(scenarios)])
    header("Mean rate of", "over that of", "Least (seed)", "Median", f"Below 0.99, of {scenarios}")
    for column, scheme in enumerate(schemes):
        for rival, own in zip(("narrower bounds", "the best fixed LO"), ratios[..., column].T, strict=True):
            least = f"{own.min():.4f} ({own.argmin()})"
            row(f"`{scheme}`", rival, least, f"{np.median(own):.3f}", np.count_nonzero(own < 0.99))


if __name__ == "__main__":
    with benchmark():
        main(int(sys.argv[1]) if sys.argv[1:] else 100)
