"""Lithium, sodium and potassium for raq-qutip, computed with ARC on first use."""

from functools import cache, partial

import raq_qutip as raq

# Name: ARC's class, and the aliases. A bare element is its common isotope, which makes up over 90 % of it.
_SPECIES = {
    "Li6": ("Lithium6", ("lithium-6",)),
    "Li7": ("Lithium7", ("Li", "lithium")),
    "Na23": ("Sodium", ("Na", "sodium")),
    "K39": ("Potassium39", ("K", "potassium")),
    "K40": ("Potassium40", ("potassium-40",)),
    "K41": ("Potassium41", ("potassium-41",)),
}


@cache
def _load(name: str) -> raq.Species:
    from raq_qutip_alkalis.storage import cached_species  # not needed to list the names

    return cached_species(name, arc_class=_SPECIES[name][0])


@raq.hookimpl
def raq_species() -> list[raq.Species]:
    return [
        raq.Species.deferred(name, partial(_load, name), aliases=aliases)
        for name, (_, aliases) in _SPECIES.items()
    ]
