"""The optimiser: arrays in, arrays out. To it, atoms are gains and noise, and schemes are slices.

User k of band m sends V·s through the channel H, and a slice with the share β of the bandwidth receives

    y = Σ c[m]·H·V·s + w,    R = E[y·yᴴ] = β·C + Σ c[m]²·H·V·Vᴴ·Hᴴ.

These are eqs. (12), (18) and (42) of Zhu and Dai, arXiv:2509.07832, whose numbers this whole package cites.
"""

from raq_qutip.qwmmse.api import capacity, evaluate, solve
from raq_qutip.qwmmse.front_end import FrontEnd
from raq_qutip.qwmmse.problem import Problem, Solution

__all__ = ["FrontEnd", "Problem", "Solution", "capacity", "evaluate", "solve"]
