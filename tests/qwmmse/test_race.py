"""Searches with many streams race. That saves evaluations, and must cost neither rate nor reproducibility."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from raq_qutip import qwmmse
from raq_qutip.qwmmse.accelerated import method
from tests.numerics.simd_data import gaussian

CHANNELS = gaussian(12, 4, 3, 12, 4)
PROBLEM = qwmmse.Problem(qwmmse.FrontEnd.fixed(np.ones(4), np.eye(12)), 10.0, slices=[[0], [1], [2], [3]])


def test_the_race_drops_searches_and_keeps_the_rate(monkeypatch):
    counts, search = [], method.local_search

    def counted(batch, searches, *limits):
        counts.append(len(searches.trial))
        search(batch, searches, *limits)

    monkeypatch.setattr(method, "local_search", counted)
    raced = qwmmse.solve(CHANNELS, PROBLEM)
    assert len(CHANNELS) <= counts[1] < counts[0]
    monkeypatch.setattr(method, "_MANY_STREAMS", 1000)
    full = qwmmse.solve(CHANNELS, PROBLEM)
    assert raced.converged.all()
    assert raced.user_rate.sum() == pytest.approx(full.user_rate.sum(), rel=1e-3)


def test_a_race_depends_neither_on_the_batch_nor_on_keeping_its_history():
    together = qwmmse.solve(CHANNELS, PROBLEM, keep_details=True)
    for trial in range(4):
        alone = qwmmse.solve(CHANNELS[trial : trial + 1], PROBLEM)
        assert_array_equal(alone.precoder[0], together.precoder[trial])
        history = together.history[trial, : together.iterations[trial] + 1]
        assert (np.diff(history) >= 0).all()
