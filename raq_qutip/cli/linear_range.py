"""How many trials of a study drive the atoms beyond the linear model."""

import numpy as np
import xarray as xr

from raq_qutip.errors import warn


def outside_linear_range(results: xr.Dataset) -> np.ndarray:
    """The number of such trials (..., scheme). Warns if there are any."""
    counts = (results.signal_to_lo.values > 1).any(axis=-1).sum(axis=-1)
    if counts.any():
        warn(f"In {counts.sum():,} optimisations a signal is stronger than its LO field.")
    return counts
