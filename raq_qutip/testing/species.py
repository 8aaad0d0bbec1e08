"""What every species must satisfy."""

import math
import os
import pickle
import warnings

import numpy as np
from scipy import constants

from raq_qutip import atoms
from raq_qutip.errors import InputError, ModelWarning

_ATOMIC_DIPOLE = constants.e * constants.value("Bohr radius")


def check_species(species: atoms.Species | str | os.PathLike[str]) -> None:
    """Raise AssertionError unless a species, or the one with this name or folder, can serve in a scenario.

    Its data must load and pickle; hold a ladder of probe, control and one band; give a decay rate for every
    excited level; and be physically possible, which catches most wrong units.

    >>> import raq_qutip as raq
    >>> raq.testing.check_species(raq.species("Cs133"))
    """
    try:
        atom = atoms.species(species)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # the checks go past the tabulated temperatures
            for check in (_sizes, _ladder, _lifetimes, _dipoles, _hyperfine, _vapour, _pickles):
                if fault := check(atom):
                    raise AssertionError(f"The species {atom.name} does not conform: {fault}")
    except InputError as error:
        raise AssertionError(f"The species does not conform: {error}") from error


def _sizes(atom: atoms.Species) -> str | None:
    mass = atom.mass.m_as("kg") / constants.atomic_mass
    if not 0.1 <= mass <= 1000:
        return f"its mass is {mass:.3g} u, which no atom has. Check the unit."
    top = atom.levels[-1]
    energy = atom.energy(top).m_as("THz")
    if not 10 <= energy <= 1e5:
        return f"its highest level, {top}, lies {energy:.3g} THz above the ground level. Check the unit."
    return None


def _ladder(atom: atoms.Species) -> str | None:
    ground = str(atom.ground)
    for probe in atom._tables.lines.of_level(ground):
        if atoms.find_ladders(atom, "10 GHz", probe=probe, min_dipole="0 e*a0", limit=1):
            return None
    return (
        f"it has no ladder. It needs dipoles from {ground} up to a probe level, a Rydberg level and a band."
    )


def _lifetimes(atom: atoms.Species) -> str | None:
    for level in atom.levels[1:]:
        cold, warm = (atom.lifetime(level, temperature).m_as("s") for temperature in ("0 K", "300 K"))
        if not 1e-12 < warm < math.inf:
            return (
                f"{level} lives {warm:.3g} s at 300 K. Give each excited level a finite, positive decay rate."
            )
        rates = atom._tables.blackbody.get(str(level), ())
        if list(rates) != sorted(rates) or warm > cold:
            return f"the blackbody rate of {level} falls as the temperature rises. Check the columns' order."
    return None


def _dipoles(atom: atoms.Species) -> str | None:
    """No dipole exceeds the size of the smaller orbit by much: <r> is at most 1.5·n²·a0."""
    lines = atom._tables.lines
    n = np.array([level.n for level in atom.levels])
    size = lines.dipole / _ATOMIC_DIPOLE
    wrong = np.flatnonzero((size <= 1e-12) | (size > 3 * np.minimum(n[lines.lower], n[lines.upper]) ** 2))
    if not wrong.size:
        return None
    lower, upper = (atom.levels[end[wrong[0]]] for end in (lines.lower, lines.upper))
    return f"the dipole of {lower}–{upper} is {size[wrong[0]]:.3g} e·a0, which is impossible. Check the unit."


def _hyperfine(atom: atoms.Species) -> str | None:
    """The largest constant of any alkali is about 10 GHz, in the ground level of francium."""
    for level, pair in atom._tables.nucleus.hyperfine.items():
        if (largest := max(map(abs, pair))) > 1e11:
            return f"a hyperfine constant of {level} is {largest / 1e9:.3g} GHz, too large. Check the unit."
    return None


def _vapour(atom: atoms.Species) -> str | None:
    for phase in atom._tables.phases:
        ends = (max(phase.lowest, 1.0), phase.highest)
        low, high = (atom.vapour_density(f"{kelvin!r} K").m_as("m^-3") for kelvin in ends)
        if not low < high < 1e29:
            return (
                f"its vapour density goes from {low:.3g} m^-3 at {ends[0]:g} K to {high:.3g} m^-3 at "
                f"{ends[1]:g} K. It must rise, and stay below a solid's: check the signs of a, b and c."
            )
    return None


def _pickles(atom: atoms.Species) -> str | None:
    try:
        copy = pickle.loads(pickle.dumps(atom))
    except (pickle.PickleError, AttributeError, TypeError) as error:
        return f"it does not pickle, so it cannot reach a worker ({error})."
    return None if copy == atom else "a pickled copy has other data. Its loader must always give the same."
