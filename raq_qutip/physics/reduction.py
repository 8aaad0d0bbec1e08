"""Where the reduced model of sublevels holds. It reaches the Rydberg levels through one hyperfine line only.

The limits come from comparing it with the full model in random cells of cesium and rubidium. Within them it
was good to 1 % in optical depth and 5 % in gain. It was not for atoms at rest, whose narrow resonances feel
the light shifts from the other lines; nor on a line that is weaker than its neighbours; nor where a laser
keeps J.
"""

import math

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Floats
from raq_qutip.atoms.level import parse_level
from raq_qutip.errors import warn
from raq_qutip.physics.sublevels import SublevelAtom

_LARGEST_ADMIXTURE = 0.08
_SLOWEST_TRANSIT = 2 * math.pi * 5e3
_PEAK_WIDTHS = 3.0
_FASTEST = 3.0  # in units of √(kT/m); the Maxwell weight is 1 % there


def obstacle(atom: SublevelAtom) -> str | None:
    """Why the reduction does not hold for the scenario's lasers, at some LO field within the bounds."""
    tree, line = atom.tree, atom.line
    parameters = tree.parameters(np.array([band.lo_max for band in tree.si.bands]))
    highest = tuple(max(atom.hyperfine_levels(level)) for level in tree.levels[:2])
    if not tree.si.cell.doppler:
        return "cell.doppler is off"
    if (line.ground_f, line.excited_f) != highest:
        return "the probed line is not that from the highest F to the highest F′"
    if parse_level(atom.probe.level).j < 1:
        return "the probe's level has J = 1/2"
    if parse_level(tree.si.control.level).j == parse_level(atom.probe.level).j:
        return "the control's level has the same J as the probe's"
    if tree.si.cell.transit_rate < _SLOWEST_TRANSIT:
        return "cell.transit_rate is below 5 kHz"
    if admixture(atom, parameters) > _LARGEST_ADMIXTURE:
        return (
            f"the hyperfine levels of {atom.probe.level} lie too close, beside its decay rate and the "
            "lasers' Rabi frequencies and detunings"
        )
    if near_other_peak(atom, parameters):
        return "the lasers are near the EIT peak of another hyperfine line"
    return None


def warn_of_missing_peaks(atom: SublevelAtom, parameters: Floats) -> None:
    """For an atom whose model has no EIT but on the probed line, if at all."""
    if not near_other_peak(atom, parameters).any():
        return
    if atom.is_addressed:
        cause = "another hyperfine line, which the reduced model of cell.sublevels leaves out"
        remedy = "To see that peak, write its detunings in the scenario: the full model then takes over."
    else:
        cause = f"{atom.isotope.name}, whose Rydberg levels the model leaves out"
        remedy = f"To see that peak, make {atom.isotope.name} the species."
    warn(f"The detunings reach an EIT peak of {cause}. The transmission there lacks it. {remedy}")


def admixture(atom: SublevelAtom, parameters: Floats) -> float:
    """How much the other hyperfine levels F′ take part: the ladder's fastest rate over their distance.

    A level counts for more if the lasers couple it more strongly than the probed one.
    """
    tree, (probe, control) = atom.tree, atom.tree.lasers
    rabi, detuning = (parameters[list(index.values())] for index in (tree.rabi_index, tree.detuning_index))
    rate = max(probe.decay, 2 * math.pi * probe.linewidth, rabi[0], 1.5 * rabi[1])
    if rabi[1] and tree.bands:
        shift = _doppler_shifts(atom)
        # The gain comes from atoms on two-photon resonance, and they may be far from the probed line.
        velocity = np.clip(-detuning.sum() / shift.sum(), -_FASTEST, _FASTEST) if shift.sum() else 0.0
        rate = max(rate, 2 * abs(detuning[0] + velocity * shift[0]))
    by_probe = (atom.raising(probe) ** 2) @ atom.of_f(tree.ground, atom.line.ground_f)
    by_control = (atom.raising(control) ** 2).sum(axis=0)

    def strengths(f: float) -> Floats:
        own = atom.of_f(probe.level, f)
        return np.sqrt([by_probe[own].sum(), by_control[own].mean()])

    largest = 0.0
    for f, energy in atom.hyperfine_levels(probe.level).items():
        if f != atom.line.excited_f:
            relative = strengths(f) / strengths(atom.line.excited_f)
            weight = max(1.0, *relative, relative.prod())
            largest = max(largest, rate * weight / abs(energy) if energy else math.inf)
    return largest


def near_other_peak(atom: SublevelAtom, parameters: Floats) -> Booleans:
    """Whether each point (..., P) meets the EIT peak of a line other than the probed one.

    There, some atoms are resonant with that line and with the two-photon transition at once.
    """
    tree, probe = atom.tree, atom.probe
    rabi, detuning = (parameters[..., list(i.values())] for i in (tree.rabi_index, tree.detuning_index))
    near, shift = np.zeros(parameters.shape[:-1], dtype=bool), _doppler_shifts(atom)
    if atom.isotope.control_shift is None:
        return near
    width = _PEAK_WIDTHS * np.maximum(rabi.max(axis=-1), probe.decay + tree.si.cell.dephasing)
    splitting = np.linalg.norm(parameters[..., : len(tree.bands)] * tree.rabi_per_field, axis=-1) / 2
    for f, lower in atom.hyperfine_levels(tree.ground).items():
        for excited_f, upper in atom.hyperfine_levels(probe.level).items():
            probed = atom.is_addressed and (f, excited_f) == (atom.line.ground_f, atom.line.excited_f)
            if probed or abs(f - excited_f) > 1:
                continue
            one_photon = detuning[..., 0] + lower - upper
            two_photon = detuning.sum(axis=-1) + lower - 2 * math.pi * atom.isotope.control_shift
            velocity = np.clip(-one_photon / shift[0], -_FASTEST, _FASTEST) if shift[0] else 0.0
            on_line = np.abs(one_photon + velocity * shift[0]) < width
            near |= on_line & (np.abs(two_photon + velocity * shift.sum()) < width + splitting)
    return near & (rabi[..., 1] > 0)


def _doppler_shifts(atom: SublevelAtom) -> Floats:
    """Of the probe's and the control's detuning."""
    tree = atom.tree
    return tree.doppler_shift(atom.isotope.mass)[list(tree.detuning_index.values())] * tree.si.cell.doppler
