"""Species, their levels and their transitions."""

from raq_qutip.atoms.finder import find_ladders, find_transitions
from raq_qutip.atoms.ladder import Ladder, Match
from raq_qutip.atoms.level import Level
from raq_qutip.atoms.lookup import species
from raq_qutip.atoms.model import Species, Transition

__all__ = ["Ladder", "Level", "Match", "Species", "Transition", "find_ladders", "find_transitions", "species"]
