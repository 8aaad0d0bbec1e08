"""Constants that the SI fixes, for code that runs at every start: importing scipy.constants is slow."""

SPEED_OF_LIGHT = 299_792_458.0  # m/s
BOLTZMANN = 1.380649e-23  # J/K
