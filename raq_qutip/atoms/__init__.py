"""Species, their levels and their transitions."""

from raq_qutip.atoms.finder import Ladder, Match, find_ladders, find_transitions
from raq_qutip.atoms.level import Level
from raq_qutip.atoms.lookup import species
from raq_qutip.atoms.model import Species, Transition
from raq_qutip.atoms.nucleus import Hyperfine

__all__ = [
    "Hyperfine",
    "Ladder",
    "Level",
    "Match",
    "Species",
    "Transition",
    "find_ladders",
    "find_transitions",
    "species",
]
