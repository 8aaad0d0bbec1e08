"""The data for a level diagram."""

from scipy.constants import hbar, speed_of_light

from raq_qutip.gain_kernel import Floats
from raq_qutip.receiver.ladder import FIRST_BAND, GROUND, INTERMEDIATE, RYDBERG
from raq_qutip.receiver.results import Coupling, Level, LevelDiagram
from raq_qutip.scenario.resolved import Band, Beam, Resolved
from raq_qutip.units import from_si


def level_diagram(si: Resolved, lo: Floats) -> LevelDiagram:
    probe, control = speed_of_light / si.probe.wavelength, speed_of_light / si.control.wavelength
    levels = [
        _level(si.ground_level, 0.0, 0.0),
        _level(si.probe.level, probe, si.probe.decay),
        _level(si.control.level, probe + control, si.control.decay),
    ]
    couplings = [
        _coupling("probe", (GROUND, INTERMEDIATE), probe, si.probe.rabi, si.probe),
        _coupling("control", (INTERMEDIATE, RYDBERG), control, si.control.rabi, si.control),
    ]
    for index, band in enumerate(si.bands):
        ends = (RYDBERG, FIRST_BAND + index) if band.above else (FIRST_BAND + index, RYDBERG)
        energy = probe + control + (band.frequency if band.above else -band.frequency)
        levels.append(_level(band.level, energy, band.decay))
        couplings.append(
            _coupling(f"band {index}", ends, band.frequency, band.dipole * lo[index] / hbar, band)
        )
    return LevelDiagram(tuple(levels), tuple(couplings))


def _level(name: str, energy: float, decay: float) -> Level:
    return Level(name, from_si(energy, "frequency"), from_si(decay, "rate"))


def _coupling(
    name: str, ends: tuple[int, int], frequency: float, rabi: float, field: Beam | Band
) -> Coupling:
    return Coupling(
        name,
        *ends,
        frequency=from_si(frequency, "frequency"),
        wavelength=from_si(speed_of_light / frequency, "length"),
        dipole=from_si(field.dipole, "dipole"),
        rabi=from_si(float(rabi), "angular"),
        detuning=from_si(field.detuning, "angular"),
    )
