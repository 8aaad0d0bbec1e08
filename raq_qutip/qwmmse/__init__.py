"""The optimiser: arrays in, arrays out. It knows atoms only as gains and noise, and schemes only as slices."""

from raq_qutip.qwmmse.api import capacity, evaluate, solve
from raq_qutip.qwmmse.front_end import FrontEnd
from raq_qutip.qwmmse.problem import Problem, Solution

__all__ = ["FrontEnd", "Problem", "Solution", "capacity", "evaluate", "solve"]
