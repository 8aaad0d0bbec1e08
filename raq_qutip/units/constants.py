"""Physical constants, for code that runs at every start: importing scipy.constants is slow."""

import math

SPEED_OF_LIGHT = 299_792_458.0  # m/s
BOLTZMANN = 1.380649e-23  # J/K
HBAR = 6.62607015e-34 / (2 * math.pi)  # J·s
EPSILON_0 = 8.8541878188e-12  # F/m, CODATA 2022
ELEMENTARY_CHARGE = 1.602176634e-19  # C, exact
BOHR_RADIUS = 5.29177210544e-11  # m, CODATA 2022
ATOMIC_MASS = 1.66053906892e-27  # kg, CODATA 2022
