"""The density of a saturated vapour."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from raq_qutip.errors import InputError, warn
from raq_qutip.units import to_si
from raq_qutip.units.constants import BOLTZMANN

_KEYS = {"range", "a", "b", "c"}
_EXAMPLE = '{range = ["298 K", "301.59 K"], a = 9.717, b = 3999}'


class Phase(NamedTuple):
    """log10(p/Pa) = a − b/T + c·log10(T), with T in kelvin between `lowest` and `highest`.

    The form is that of Alcock, Itkin and Horrigan, Can. Metall. Q. 23, 309 (1984).
    """

    lowest: float
    highest: float
    a: float
    b: float
    c: float


def parse_phases(phases: object) -> tuple[Phase, ...]:
    if isinstance(phases, str) or not isinstance(phases, Sequence):
        raise InputError(f"vapour_pressure must be a list of tables like {_EXAMPLE}, not {phases!r:.80}.")
    return tuple(sorted(_parse_phase(phase, f"vapour_pressure.{i}") for i, phase in enumerate(phases)))


def _parse_phase(phase: object, key: str) -> Phase:
    if not isinstance(phase, Mapping) or not _KEYS - {"c"} <= phase.keys() <= _KEYS:
        raise InputError(f"{key} takes range, a, b and optionally c, like {_EXAMPLE}, not {phase!r:.120}.")
    if not isinstance(phase["range"], list | tuple) or len(phase["range"]) != 2:
        raise InputError(f"{key}.range must be two temperatures, not {phase['range']!r:.80}.")
    low, high = (to_si(end, "temperature", f"{key}.range", sign="nonnegative") for end in phase["range"])
    if low >= high:
        raise InputError(f"{key}.range runs from {low:g} K to {high:g} K. Put the lower temperature first.")
    for name in "abc":
        value = phase.get(name, 0)
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
            raise InputError(f"{key}.{name} must be a finite number, not {value!r:.80}.")
    return Phase(low, high, float(phase["a"]), float(phase["b"]), float(phase.get("c", 0)))


def saturated_density(species: str, phases: Sequence[Phase], kelvin: float) -> float:
    """N = p(T)/kT in 1/m³. Outside the range of every phase, the nearest is extrapolated with a warning."""
    if not phases:
        raise InputError(f"{species} has no vapour-pressure formula. Write cell.density in the scenario.")
    phase = _nearest(phases, kelvin)
    exponent = _log_density(phase, kelvin)
    if exponent > 300:
        raise InputError(
            f"The vapour-pressure formula of {species} overflows at {kelvin:g} K. Check a, b, c."
        )
    if not phase.lowest - 1e-9 <= kelvin <= phase.highest + 1e-9:
        warn(
            f"The temperature {kelvin:g} K is outside the range of the vapour-pressure formula of {species}, "
            f"{phases[0].lowest:g} K to {phases[-1].highest:g} K, so the density is extrapolated. "
            "Write cell.density to use a value of your own." + celsius_hint(kelvin)
        )
    return 10**exponent


def celsius_hint(kelvin: float) -> str:
    """A sentence for a temperature that looks like degrees Celsius. Below 1 K, atoms are laser-cooled."""
    return f" If you meant degrees Celsius, write '{kelvin:g} °C'." if 1 <= kelvin <= 200 else ""


def temperature_at(phases: Sequence[Phase], density: float) -> int | None:
    """A whole temperature in kelvin at which the formula gives this density within a factor 2, if any."""
    misses = [
        (abs(_log_density(phase, kelvin) - math.log10(density)), kelvin)
        for phase in phases
        for kelvin in range(max(math.ceil(phase.lowest), 1), min(math.floor(phase.highest), 3000) + 1)
    ]
    return min(misses)[1] if misses and min(misses)[0] < math.log10(2) else None


def _nearest(phases: Sequence[Phase], kelvin: float) -> Phase:
    return min(phases, key=lambda phase: max(phase.lowest - kelvin, kelvin - phase.highest, 0))


def _log_density(phase: Phase, kelvin: float) -> float:
    """log10(N·m³) = log10(p/Pa) − log10(kT/J)."""
    return phase.a - phase.b / kelvin + (phase.c - 1) * math.log10(kelvin) - math.log10(BOLTZMANN)
