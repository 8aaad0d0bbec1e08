"""Runs the studies behind the figures and the claims."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from raq_qutip.paper import setting
from raq_qutip.paper.setting import Variation, edited, fixed_lo, trial_count
from raq_qutip.plots.lo_maps import lo_grid
from raq_qutip.receiver import Receiver
from raq_qutip.study import compare, simulate, sweep
from raq_qutip.study.progress import progress_bar

QUANTUM = ["qsdma-opt", "qsdma-noopt", "qfdma-opt", "qfdma-noopt"]
CLASSICAL = ["csdma", "csdma-mc"]
_NO_DETUNING = {f"{part}.detuning": "0 Hz" for part in ("probe", "control", "bands.0", "bands.1")}
_TRIAL_COST = {"accelerated": 1, "qwmmse": 50}  # of one scheme; only the progress bar uses it


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the claims are judged on, for one scenario and one method."""

    lo_grid: xr.Dataset
    at_one_power: xr.Dataset
    by_power: xr.Dataset
    histories: xr.Dataset


@dataclass(eq=False)
class Studies:
    """One method's results, by the study's name."""

    preset: dict[str, xr.Dataset] = field(default_factory=dict)
    varied: dict[Variation, dict[str, xr.Dataset]] = field(default_factory=dict)

    def at_preset(self) -> Evidence:
        by_power = self.preset["power"].sel(uplink_power=list(setting.CLAIM_POWERS))
        return Evidence(self.preset["maps"], self.preset["histogram"], by_power, self.preset["convergence"])

    def at_variations(self) -> dict[Variation, Evidence]:
        evidence = {}
        for variation, runs in self.varied.items():
            at_one_power = runs["varied"].sel(uplink_power=setting.PRESET_POWER)
            evidence[variation] = Evidence(
                runs["maps"], at_one_power, runs["varied"], runs["varied convergence"]
            )
        # Nor does the paper give the power of its histogram. The power sweep has tried others.
        preset = self.at_preset()
        for power in setting.CLAIM_POWERS:
            if power != setting.PRESET_POWER:
                other = dataclasses.replace(preset, at_one_power=preset.by_power.sel(uplink_power=power))
                evidence[Variation("transmit power", f"{power} dBm", {})] = other
        return evidence


def _powers(powers: tuple[int, ...]) -> dict[str, list[str]]:
    return {"uplink.power": [f"{power} dBm" for power in powers]}


def _maps(edits: Mapping[str, Any]) -> xr.Dataset:
    """The paper draws its maps without detunings."""
    return lo_grid(Receiver(edited({**edits, **_NO_DETUNING})), (0, 1), setting.MAP_POINTS)


def _histogram(edits: Mapping[str, Any], **keywords: Any) -> xr.Dataset:
    return simulate(edited(edits), schemes=["qsdma-opt", "qsdma-noopt", *CLASSICAL], **keywords)


def _by_power(powers: tuple[int, ...], edits: Mapping[str, Any], **keywords: Any) -> xr.Dataset:
    return sweep(edited(edits), _powers(powers), schemes=QUANTUM + CLASSICAL, **keywords)


def _histories(edits: Mapping[str, Any], **keywords: Any) -> xr.Dataset:
    powers = _powers(setting.CLAIM_POWERS)
    results = sweep(edited(edits), powers, schemes="qsdma-opt", keep_solutions=True, **keywords)
    return results[["spectral_efficiency_history", "transconductance_history"]]


def _by_noise_figure(edits: Mapping[str, Any], **keywords: Any) -> xr.Dataset:
    """How far qsdma-opt lies above each classical scheme, trial by trial."""
    scenario, powers = edited(edits), _powers(setting.BREAK_EVEN_POWERS)
    figures = {"classical.noise_figure": [f"{figure} dB" for figure in setting.NOISE_FIGURES]}
    classical = sweep(scenario, powers | figures, schemes=CLASSICAL, **keywords).spectral_efficiency
    quantum = sweep(scenario, powers, schemes="qsdma-opt", **keywords).spectral_efficiency
    lead = classical.copy(data=(-classical + quantum.squeeze("scheme", drop=True)).values)
    return lead.assign_attrs(long_name="lead of qsdma-opt").to_dataset(name="lead")


def _best_fixed_pairs(edits: Mapping[str, Any], **keywords: Any) -> list[tuple[float, float]]:
    """The best pair for qsdma-noopt and for qfdma-noopt, chosen on other trials than it is scored on."""
    fields = [f"{field} mV/m" for field in setting.FIXED_FIELDS]
    keywords |= {"method": "accelerated", "seed": setting.SEED + 1, "trials": min(keywords["trials"], 200)}
    grid = sweep(
        edited(edits), {"bands.0.lo": fields, "bands.1.lo": fields}, schemes=QUANTUM[1::2], **keywords
    )
    means = grid.spectral_efficiency.mean("trial").transpose("scheme", ...).values
    places = [np.unravel_index(mean.argmax(), mean.shape) for mean in means]
    return [(setting.FIXED_FIELDS[first], setting.FIXED_FIELDS[second]) for first, second in places]


def _by_fixed_lo(edits: Mapping[str, Any], **keywords: Any) -> xr.Dataset:
    """How far each -opt scheme lies above its -noopt twin, trial by trial."""
    equal = [(field, field) for field in setting.FIXED_FIELDS]
    pairs = list(dict.fromkeys([*equal, *_best_fixed_pairs(edits, **keywords)]))
    scenarios = {
        f"{first}, {second}": edited({**edits, **fixed_lo(first, second)}) for first, second in pairs
    }
    rates = compare(scenarios, schemes=QUANTUM, **keywords).spectral_efficiency
    tuned = rates.sel(scheme=QUANTUM[::2])
    gain = tuned.copy(data=tuned.values - rates.sel(scheme=QUANTUM[1::2]).values)
    fields = {f"bands_{band}_lo": ("scenario", [pair[band] for pair in pairs]) for band in (0, 1)}
    return gain.assign_attrs(long_name="gain over the fixed LO").to_dataset(name="gain").assign_coords(fields)


Run = Callable[..., xr.Dataset]
# name: (how to run it, schemes × points)
_PRESET_STUDIES: dict[str, tuple[Run, int]] = {
    "convergence": (_histories, 10),
    "fixed LO": (_by_fixed_lo, 40),
    "noise figure": (_by_noise_figure, 45),
    "histogram": (_histogram, 4),
    "power": (partial(_by_power, setting.POWERS), 54),
}
_VARIED_STUDIES: dict[str, tuple[Run, int]] = {
    "varied": (partial(_by_power, setting.CLAIM_POWERS), 30),
    "varied convergence": (_histories, 10),
}


def run_studies(trials: int | None, workers: Any) -> dict[str, Studies]:
    """Every study under each method, with one progress bar for all of them."""
    studies = {method: Studies() for method in setting.METHODS}
    steps: list[tuple[dict[str, xr.Dataset], str, Callable[[], xr.Dataset], int]] = []
    # The short studies go first, which gives the bar an early estimate.
    for variation in (*setting.variations(), None):
        edits = variation.edits if variation else {}
        maps = _maps(edits)
        for method, own in studies.items():
            results = own.varied.setdefault(variation, {}) if variation else own.preset
            results["maps"] = maps
            for name, (run, size) in (_VARIED_STUDIES if variation else _PRESET_STUDIES).items():
                count = trial_count(name, method, trials)
                keywords = {"method": method, "seed": setting.SEED, "workers": workers, "progress": False}
                study = partial(run, edits, trials=count, **keywords)
                steps.append((results, name, study, size * count * _TRIAL_COST[method]))
    costs = np.cumsum([0, *(cost for *_, cost in steps)])
    with progress_bar(100, 0, "% of the studies", True) as advance:
        for (results, name, step, _), share in zip(steps, np.diff(100 * costs // costs[-1]), strict=True):
            results[name] = step()
            advance(int(share))
    return studies
