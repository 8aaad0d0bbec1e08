"""The searches value a user's streams by the log-det formula, however those streams overlap."""

import numpy as np
from numpy.testing import assert_allclose

from benchmarks.scipy_baseline import user_rates
from raq_qutip import qwmmse
from raq_qutip.qwmmse.accelerated.local_search import local_search, make_searches
from raq_qutip.qwmmse.problem import make_batch
from tests.numerics.simd_data import gaussian


def test_the_value_of_a_start_is_the_weighted_log_det_rate():
    channels, weights = gaussian(11, 1, 3, 5, 4), np.array([1.0, 2.0, 0.5])
    batch = make_batch(channels, qwmmse.Problem(qwmmse.FrontEnd.fixed([1.0], np.eye(5)), 1.0, [weights]))
    searches = make_searches(batch, np.arange(11), 4, None)
    searches.active[:] = np.random.default_rng(0).integers(0, 5, (11, 3))  # other users in each lane
    searches.precoder[:] = 0.1 * gaussian(11, 3, 4, 4) * (np.arange(4) < searches.active[..., None, None])
    expected = np.log(2) * np.array(list(map(user_rates, channels[:, 0], searches.precoder))) @ weights

    local_search(batch, searches, tolerance=0.0, max_iterations=1)
    assert_allclose(searches.progress.value, expected, rtol=1e-12)
