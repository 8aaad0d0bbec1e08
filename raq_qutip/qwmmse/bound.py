"""The sum capacity Σ log2(det R/det βC) of successive decoding, with the best covariances and LO fields."""

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.errors import InputError
from raq_qutip.qwmmse.accelerated.local_search import Searches, local_search, make_searches
from raq_qutip.qwmmse.accelerated.method import shortlist
from raq_qutip.qwmmse.interrupts import in_blocks
from raq_qutip.qwmmse.problem import Batch, Layout
from raq_qutip.qwmmse.rates import check_precision, in_subspace, log_det_rate
from raq_qutip.qwmmse.subspace import is_large, whitened

_TOLERANCE = 1e-9
_MAX_ITERATIONS = 2000


def _require_equal_weights(layout: Layout) -> None:
    for weights in np.split(layout.weight, layout.slice_start[1:-1]):
        if np.ptp(weights) > 1e-12 * weights.max():
            raise InputError("weights: the capacity is defined for equal weights within each slice.")


def search_capacity(batch: Batch, further_lo: Floats | None = None) -> Searches:
    """The best of one search from each promising LO point, and from each trial's ``further_lo``.

    At fixed LO fields the sum rate is concave in the covariances, and with as many streams as antennas it has
    no false maximum in the precoders either.
    """
    _require_equal_weights(batch.layout)
    batch, antennas = whitened(batch), batch.channels.shape[3]
    start, trials = shortlist(batch)
    log_lo = batch.front_end.log_lo_starts[start]
    if further_lo is not None and batch.front_end.tuning is not None:
        trials = np.append(trials, np.arange(len(batch.channels)))
        log_lo = np.vstack([log_lo, np.log(further_lo)])
    searches = make_searches(batch, trials, antennas, None)
    searches.log_lo[:] = log_lo
    searches.precoder[:, batch.layout.user] = np.eye(antennas) / np.sqrt(antennas)
    searches.active[:, batch.layout.user] = antennas
    local_search(batch, searches, _TOLERANCE, _MAX_ITERATIONS, successive=True)
    return searches.best_of_each_trial()


def successive_rates(batch: Batch, precoder: Complexes, response: Floats) -> Floats:
    """Rates (trial, user) in bit/s/Hz when each slice's users are decoded in order and then subtracted."""
    check_precision(batch, response)
    if is_large(batch):
        batch, response = in_subspace(batch, response)[0], np.ones_like(response)
    return in_blocks(_successive_rates, batch, precoder, response)


def _successive_rates(batch: Batch, precoder: Complexes, response: Floats) -> Floats:
    layout, rate = batch.layout, np.zeros(precoder.shape[:2])
    noise = batch.front_end.noise.covariance(response)
    for part, share in enumerate(layout.share):
        covariance = share * noise
        for member in reversed(range(layout.slice_start[part], layout.slice_start[part + 1])):
            user, scale = layout.user[member], layout.amplitude[member] * response[:, layout.band[member]]
            signal = scale[:, None, None] * (batch.channels[:, user] @ precoder[:, user])
            rate[:, user] = log_det_rate(signal, covariance)
            covariance = covariance + signal @ signal.conj().mT
    return rate
