"""The optimiser: arrays in, arrays out. To it, atoms are gains and noise, and schemes are slices."""

from raq_qutip.qwmmse.api import capacity, evaluate, solve
from raq_qutip.qwmmse.front_end import FrontEnd
from raq_qutip.qwmmse.problem import Problem, Solution

__all__ = ["FrontEnd", "Problem", "Solution", "capacity", "evaluate", "solve"]
