"""The sizes beyond which input is refused, before anything large is allocated."""

MAX_BANDS = 12
MAX_ELEMENTS = 1024
MAX_USERS_PER_BAND = 256
MAX_ANTENNAS = 64
MAX_SCENARIO_BYTES = 1_000_000
MAX_QUANTITY_CHARACTERS = 200
