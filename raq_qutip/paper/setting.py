"""What is run: the paper's scenario, the values that it leaves open, and the number of trials."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from raq_qutip.scenario import Scenario, load_scenario, preset_text
from raq_qutip.units import format_si

PRESET = "dual-band"
SEED = 0
METHODS = {"qwmmse": "Algorithm 1", "accelerated": "accelerated"}

POWERS = (-10, -5, 0, 5, 10, 15, 20, 25, 30)  # dBm
CLAIM_POWERS = POWERS[::2]
PRESET_POWER = 10
BREAK_EVEN_POWERS = (-10, 10, 30)
NOISE_FIGURES = (0, 2, 4, 6, 8, 10, 12)  # dB
FIXED_FIELDS = (3, 5, 10, 15, 20, 30, 40, 60)  # mV/m
MAP_POINTS = 160

HISTOGRAM_TRIALS = 30_000
# Fixed, so that every run gives the same numbers, and sized for about four minutes on two cores.
_TRIALS = {
    "histogram": {"accelerated": HISTOGRAM_TRIALS, "qwmmse": 3000},
    "power": {"accelerated": 10_000, "qwmmse": 500},
    "convergence": {"accelerated": 500, "qwmmse": 200},
    "noise figure": {"accelerated": 2000, "qwmmse": 200},
    "fixed LO": {"accelerated": 2000, "qwmmse": 200},
    "varied": {"accelerated": 1000, "qwmmse": 64},
    "varied convergence": {"accelerated": 32, "qwmmse": 8},
}
_SLOWER = 10  # Algorithm 1 gets this many times fewer of the trials that are asked for


def trial_count(study: str, method: str, trials: int | None) -> int:
    """``trials`` is the histogram's count, and a ceiling on the others."""
    if trials is None:
        return _TRIALS[study][method]
    asked = trials if method == "accelerated" else max(2, trials // _SLOWER)
    return asked if study == "histogram" else min(asked, _TRIALS[study][method])


def edited(edits: Mapping[str, Any]) -> Scenario:
    """The preset with other values written into it. None leaves a value to be derived.

    `Scenario.replace` would warn that a new probe power leaves the Rabi frequency as it is. Here that is the
    point: the paper gives the Rabi frequency.
    """
    document = tomllib.loads(preset_text(PRESET))
    for path, value in edits.items():
        *parents, key = path.split(".")
        table: Any = document
        for parent in parents:
            table = table[int(parent)] if parent.isdigit() else table.setdefault(parent, {})
        if value is None:
            del table[key]
        else:
            table[key] = value
    return load_scenario(document)


def fixed_lo(first: float, second: float) -> dict[str, str]:
    return {"bands.0.lo": f"{first} mV/m", "bands.1.lo": f"{second} mV/m"}


@dataclass(frozen=True, eq=False)
class Variation:
    """Another choice for one value that the paper does not give."""

    value: str
    choice: str
    edits: Mapping[str, Any]


def variations() -> list[Variation]:
    """Choices that an experimenter could as well have made, on both sides of the preset's where there are."""
    longest_wavelength = format_si(2 * load_scenario(PRESET).si.array.spacing, "length")

    def each(value: str, path: str, *choices: Any) -> list[Variation]:
        return [Variation(value, str(choice), {path: choice}) for choice in choices]

    return [
        Variation("probe dipole", "the level table's", {"probe.dipole": None}),
        *each("probe power", "probe.power", "10 uW", "100 uW"),
        *each("photodiode efficiency", "readout.efficiency", 0.5, 1.0),
        *each("laser intensity noise", "readout.rin", "-160 dBc/Hz", "-120 dBc/Hz"),
        *(Variation("fixed LO field", f"{field} mV/m", fixed_lo(field, field)) for field in (20, 30, 60)),
        *each("array spacing", "array.spacing", longest_wavelength),
        *each("path-loss exponent", "uplink.path_loss_exponent", 2.5),
        *each("classical noise figure", "classical.noise_figure", "3 dB", "9 dB"),
    ]
