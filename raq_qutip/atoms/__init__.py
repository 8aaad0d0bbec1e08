"""Species, their levels and their transitions."""

from raq_qutip.atoms.level import Level
from raq_qutip.atoms.lookup import species
from raq_qutip.atoms.model import Species, Transition

__all__ = ["Level", "Species", "Transition", "species"]
