"""What the transition finder returns, and the scenario that a ladder makes."""

from dataclasses import dataclass
from typing import Any

import tomli_w

from raq_qutip.atoms.level import Level
from raq_qutip.atoms.model import Species, Transition
from raq_qutip.atoms.vapour import temperature_at
from raq_qutip.units import Quantity, format_si

# A starting point like the `dual-band` preset's: its beams, about its density, and LO fields that give a line
# of any strength the Rabi frequency that 40 mV/m gives one of 1400 e·a0.
_DENSITY = 5e16  # 1/m³
_LO_TIMES_DIPOLE = 0.04 * 1400  # V/m × e·a0
_DEFAULT_LO_RANGE = (3e-3, 1.0)  # V/m
_CARRIER_TOLERANCE = 0.0099  # a scenario doubts a carrier that is 1 % from its line


@dataclass(frozen=True, repr=False)
class Match(Transition):
    """A `Transition` found near the frequency `near`. `offset` is the line's frequency minus `near`.

    `level` is the line's other end, seen from the level searched; in a search of all levels, the upper one.

    >>> import raq_qutip as raq
    >>> raq.find_transitions("Cs133", "6.938 GHz", level="47D5/2", limit=1)
    [<Match 48P3/2–47D5/2: 6.9452 GHz (+7.2 MHz), 1443.5 e·a0>]
    """

    level: Level
    near: Quantity
    offset: Quantity

    @property
    def relative_offset(self) -> float:
        """`offset` as a signed fraction of `near`."""
        return float(self.offset.m_as("Hz") / self.near.m_as("Hz"))

    def __repr__(self) -> str:
        frequency = format_si(self.frequency.m_as("Hz"), "frequency")
        offset = f" ({_signed(self.offset)})" if self.relative_offset else ""
        dipole = format_si(self.dipole.m_as("C*m"), "dipole")
        return f"<Match {self.lower}–{self.upper}: {frequency}{offset}, {dipole}>"


@dataclass(frozen=True, repr=False)
class Ladder:
    """The probe's and the control's `Transition`, and one `Match` for each band, in the order asked for.

    >>> import raq_qutip as raq
    >>> ladder = raq.find_ladders("Cs133", ["6.938 GHz", "31.793 GHz"])[0]
    >>> round(ladder.control.wavelength.m_as("nm")), f"{ladder.worst_offset:.1%}"
    (510, '0.1%')
    """

    species: Species
    probe: Transition
    control: Transition
    bands: tuple[Match, ...]

    @property
    def level(self) -> Level:
        """The Rydberg level, to which the control laser drives."""
        return self.control.upper

    @property
    def worst_offset(self) -> float:
        """The largest distance of a band from its line, as a fraction of its frequency."""
        return max(abs(band.relative_offset) for band in self.bands)

    def to_dict(self) -> dict[str, Any]:
        """A scenario for `raq.load_scenario`, with every band on resonance.

        A carrier is the frequency asked for if that is within 1 % of its line, and otherwise the line's.

        >>> import raq_qutip as raq
        >>> raq.find_ladders("Rb87", "14.23 GHz")[0].to_dict()["control"]["level"]
        '53D5/2'
        """
        kelvin = temperature_at(self.species._tables.phases, _DENSITY)
        vapour = {"temperature": f"{kelvin} K"} if kelvin else {"density": f"{_DENSITY / 1e6:g} cm^-3"}
        return {
            "format": 1,
            "species": str(self.species.folder or self.species.name),
            "cell": {"length": "2 cm", **vapour},
            "probe": {"level": str(self.probe.upper), "rabi": "8.08 MHz", "power": "29.8 uW"},
            "control": {"level": str(self.level), "rabi": "2.05 MHz"},
            "bands": [_band(band) for band in self.bands],
        }

    def to_toml(self) -> str:
        """The same scenario as the text of a file, with the wavelengths and offsets in comments.

        >>> import raq_qutip as raq
        >>> print(raq.find_ladders("Rb87", "14.23 GHz")[0].to_toml())
        format = 1
        species = "Rb87"
        ...
        """
        scenario = self.to_dict()
        parts = [tomli_w.dumps({key: scenario[key] for key in ("format", "species")})]
        parts.append(f"[cell]\n{tomli_w.dumps(scenario['cell'])}")
        for key, line in (("probe", self.probe), ("control", self.control)):
            parts.append(f"[{key}]  # {line.wavelength.m_as('nm'):.3f} nm\n{tomli_w.dumps(scenario[key])}")
        for band, table in zip(self.bands, scenario["bands"], strict=True):
            asked = format_si(band.near.m_as("Hz"), "frequency")
            note = f"the line is {_signed(band.offset)} from {asked}; the model takes the band as resonant"
            if abs(band.relative_offset) >= _CARRIER_TOLERANCE:
                note += ", at the line's frequency"
            parts.append(f"[[bands]]  # {note}\n{tomli_w.dumps(table)}")
        return "\n".join(parts)

    def __repr__(self) -> str:
        bands = ", ".join(f"{band.level} ({band.relative_offset:+.2%})" for band in self.bands)
        control = self.control.wavelength.m_as("nm")
        return f"<Ladder {self.species.name} {self.level}, control {control:.3f} nm: {bands}>"


def _band(band: Match) -> dict[str, str]:
    carrier = band.near if abs(band.relative_offset) < _CARRIER_TOLERANCE else band.frequency
    lo = _LO_TIMES_DIPOLE / band.dipole.m_as("e*a0")
    table = {
        "level": str(band.level),
        "frequency": format_si(carrier.m_as("Hz"), "frequency", 9),
        "lo": format_si(lo, "field", 2),
    }
    if lo / 2 < _DEFAULT_LO_RANGE[0]:
        table["lo_min"] = format_si(lo / 10, "field", 2)
    if lo * 5 > _DEFAULT_LO_RANGE[1]:
        table["lo_max"] = format_si(lo * 25, "field", 2)
    return table


def _signed(offset: Quantity) -> str:
    hertz = offset.m_as("Hz")
    return ("+" if hertz > 0 else "") + format_si(hertz, "frequency", 2)
