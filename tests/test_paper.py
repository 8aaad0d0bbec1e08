"""The paper's figures, and the rules by which its claims are judged."""

import numpy as np
import pandas as pd
import pytest

import raq_qutip as raq
from raq_qutip.paper import make_figures
from raq_qutip.paper.claims import (
    CLAIMS,
    DEPENDS,
    FAILS,
    HOLDS,
    UNDECIDED,
    Claim,
    Estimate,
    Finding,
    variance_ratio,
    zero_crossing,
)


@pytest.mark.parametrize(
    ("intervals", "outcome"),
    [([(2.1, 3.9)], HOLDS), ([(2.1, 3.9), (4.1, 5)], FAILS), ([(2.1, 3.9), (1.9, 2.5)], UNDECIDED)],
)
def test_an_outcome_follows_from_the_intervals(intervals, outcome):
    claim = Claim("about 3", "gain", dict, above=2, below=4)
    assert claim.outcome(Estimate((low + high) / 2, low, high) for low, high in intervals) == outcome


def test_a_verdict_depends_on_an_open_value_only_if_a_choice_overturns_it():
    assert Finding({}, HOLDS, {"a": UNDECIDED}).verdict == HOLDS
    assert Finding({}, FAILS, {"a": FAILS, "b": HOLDS}).verdict == DEPENDS


def test_the_interval_of_a_variance_ratio_covers_the_truth_95_times_in_100():
    shared, own = np.random.default_rng(0).normal(size=(2, 1000, 200))
    estimates = [variance_ratio(first + second, first) for first, second in zip(shared, own, strict=True)]
    assert np.mean([one.low < 2 < one.high for one in estimates]) == pytest.approx(0.95, abs=0.02)


def test_the_zero_crossing_of_a_line():
    line = [Estimate(x - 3, x - 3.5, x - 2.5) for x in (0, 2, 4, 6)]
    assert zero_crossing([0, 2, 4, 6], line) == pytest.approx((3, 2.5, 3.5))


@pytest.mark.long
def test_every_figure_comes_with_its_data_and_every_claim_with_a_verdict(tmp_path):
    files = make_figures(tmp_path, trials=20)
    names = {"transmission", "g1", "g2", "histogram", "spectral_efficiency", "sum_rate"}
    names |= {"delivered", "convergence_spectral_efficiency", "convergence_transconductance"}
    assert {tmp_path / f"{name}.{ending}" for name in names for ending in ("png", "pdf", "csv")} <= set(files)
    data = pd.read_csv(tmp_path / "histogram.csv").query("method == 'accelerated'")
    expected = raq.simulate("dual-band", 20, schemes="csdma").spectral_efficiency[0]
    np.testing.assert_allclose(data["csdma spectral_efficiency (bit/s/Hz)"], expected, rtol=1e-7)
    claims = (tmp_path / "claims.md").read_text(encoding="utf-8")
    assert claims.count("| Verdict | **") == len(CLAIMS) and "nan" not in claims.split()
