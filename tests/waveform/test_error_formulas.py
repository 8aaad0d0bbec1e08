"""Counted errors and their intervals against closed forms."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import raq_qutip as raq
from raq_qutip.study import summarise
from raq_qutip.waveform import demodulate, modulate
from tests.study.cases import CLASSICAL_NOISE, one_link

BITS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
POWER = 0.01


def qam_error_rate(bits, snr):
    """Cho and Yoon, IEEE Trans. Commun. 50, 1074 (2002), eqs. (14) and (16)."""
    side, total = 2 ** (bits // 2), 0
    for k in range(1, bits // 2 + 1):
        for i in range(side - side // 2**k):
            turn = i * 2 ** (k - 1) / side
            tail = special.erfc((2 * i + 1) * math.sqrt(1.5 * snr / (2**bits - 1)))
            total += (-1) ** math.floor(turn) * (2 ** (k - 1) - math.floor(turn + 0.5)) * tail
    return total / side / (bits // 2)


def counted(edits, fading, snr):
    channels = fading[:, None, None, :, None] * math.sqrt(snr * CLASSICAL_NOISE / POWER) * np.exp(1j)
    scenario = one_link().replace({"array.elements": fading.shape[1], **edits})
    return raq.simulate(scenario, schemes="csdma", channels=channels, waveform=True)


@pytest.mark.parametrize("modulation", BITS)
def test_neighbours_differ_in_one_bit_and_the_mean_power_is_one(modulation):
    size = BITS[modulation]
    words = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    points = modulate(words, modulation)[:, 0]
    distances = np.abs(points[:, None] - points)
    one, other = np.nonzero(np.isclose(distances, distances[distances > 0].min()))
    assert len(one) == 4 * (2**size - 2 ** (size // 2)) and ((words[one] != words[other]).sum(1) == 1).all()
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    assert (demodulate(points[:, None] * 1.01, modulation) == words).all()


@pytest.mark.parametrize("modulation", BITS)
@pytest.mark.parametrize("snr_per_point", [0.3, 1.5])
def test_white_noise(modulation, snr_per_point):
    snr = snr_per_point * 2 ** BITS[modulation]
    results = counted({"waveform.modulation": modulation}, np.ones((200, 1)), snr)
    summary, bits = summarise(results).sel(statistic="mean"), results.bits.sum().item()
    expected = qam_error_rate(BITS[modulation], snr)
    assert bits == 200 * 14 * 64 * BITS[modulation]
    assert abs(summary.bit_error_rate.item() - expected) < 4 * math.sqrt(expected / bits)
    assert summary.evm.item() == pytest.approx(snr**-0.5, rel=0.005)
    assert summary.measured_spectral_efficiency.item() == pytest.approx(math.log2(1 + snr), abs=0.02)


@pytest.mark.parametrize("elements", [1, 3])
def test_rayleigh_fading_with_maximum_ratio_combining(elements):
    """Proakis, Digital Communications: the binary error rate with L branches, at half the symbols' SNR."""
    fading = np.random.default_rng(1).normal(size=(4000, 2 * elements)).view(complex) / math.sqrt(2)
    edits = {"waveform.modulation": "qpsk", "waveform.symbols": 1, "uplink.combiner": "mrc"}
    snr = 10 / elements**2
    rate = summarise(counted(edits, fading, snr), 0.999).bit_error_rate.squeeze()
    wrong = (1 - math.sqrt(snr / (2 + snr))) / 2
    expected = wrong**elements * sum(
        math.comb(elements - 1 + k, k) * (1 - wrong) ** k for k in range(elements)
    )
    _, low, high, _ = rate.values
    assert low < expected < high < 1.3 * low


def interval(errors, bits):
    dims = ("case", "trial")[-errors.ndim :]
    results = xr.Dataset({"bit_errors": (dims, errors), "bits": (dims, np.full(errors.shape, bits))})
    return summarise(results).bit_error_rate.values[:3]


def test_the_interval_covers_the_rate_when_errors_cluster():
    random = np.random.default_rng(0)
    errors = random.binomial(2000, stats.norm.sf(np.sqrt(10 * random.exponential(size=(1000, 200)))))
    true = (1 - math.sqrt(10 / 12)) / 2
    mean, low, high = interval(errors, 2000)
    assert 0.92 < np.mean((low < true) & (true < high)) < 0.98
    assert np.mean(np.abs(mean - true) < 1.96 * np.sqrt(mean / 400_000)) < 0.2  # if the bits were independent


def test_without_clusters_the_interval_is_binomial_and_no_error_gives_a_bound():
    exact = stats.binomtest(300, 100_000).proportion_ci()
    assert interval(np.full(100, 3), 1000) == pytest.approx([0.003, exact.low, exact.high])
    assert interval(np.zeros(100), 1000) == pytest.approx([0, 0, 2.9957e-5], rel=1e-4)
    assert np.isnan(interval(np.array([3]), 1000)[1:]).all() and np.isnan(interval(np.zeros(5), 0)).all()
