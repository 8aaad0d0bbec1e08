"""Problems whose best rate is known, on plain arrays and under both methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import raq_qutip as raq
from raq_qutip import qwmmse

both_methods = pytest.mark.parametrize("method", ["accelerated", "qwmmse"])


def gaussian(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)).view(complex)[..., 0]


def white(elements, bands=1):
    return qwmmse.FrontEnd.fixed(np.ones(bands), np.eye(elements))


def solve(channels, problem, method):
    return qwmmse.solve(channels, problem, method=method, tolerance=1e-9, max_iterations=20_000)


def water_filling(channel, power, streams):
    gains = np.linalg.svd(channel, compute_uv=False)[:streams] ** 2 * power
    level = brentq(lambda level: (level - 1 / gains).clip(min=0).sum() - 1, 0, 2 + 1 / gains[0], rtol=1e-14)
    return np.log2((level * gains).clip(min=1)).sum()


@both_methods
@pytest.mark.parametrize("power", [0.01, 1, 30])
@pytest.mark.parametrize("streams", [1, 2, 4, 6])
def test_one_user_fills_water_over_coloured_noise(method, power, streams):
    channels, root = gaussian(9, 1, 1, 5, 4), np.eye(5) + 0.3 * gaussian(5, 5)
    problem = qwmmse.Problem(qwmmse.FrontEnd.fixed([-0.7], root @ root.conj().T), power, streams=streams)
    expected = [water_filling(0.7 * np.linalg.solve(root, one), power, streams) for one in channels[:, 0, 0]]
    assert_allclose(solve(channels, problem, method).user_rate.ravel(), expected, rtol=1e-4)


@pytest.mark.parametrize("scale", [1, 1e-8])
def test_the_capacity_of_single_antennas_is_the_log_det_at_full_power(scale):
    channels, power = gaussian(5, 2, 3, 4, 1), scale * np.arange(1.0, 7).reshape(2, 3)
    signals = (channels[..., 0] * np.sqrt(power)[..., None]).reshape(5, 6, 4)
    expected = np.log1p(np.linalg.eigvalsh(signals.mT @ signals.conj())).sum(axis=1) / np.log(2)
    found = qwmmse.capacity(channels, qwmmse.Problem(white(4, 2), power))
    assert_allclose(found.user_rate.sum(axis=(1, 2)), expected, rtol=1e-7)


@both_methods
def test_slices_do_not_interfere_and_have_their_share_of_the_noise(method):
    channels = gaussian(3, 2, 1, 3, 1)
    problem = qwmmse.Problem(white(3, 2), 2.0, slices=[[0], [1]], shares=[0.25, 0.75])
    snr = 2 * np.sum(abs(channels) ** 2, axis=(2, 3, 4)) / [0.25, 0.75]
    assert_allclose(solve(channels, problem, method).user_rate[..., 0], np.log2(1 + snr), rtol=1e-6)


@both_methods
@pytest.mark.parametrize("silenced", ["channel", "weight", "power"])
def test_a_user_without_channel_weight_or_power_leaves_the_other_alone(method, silenced):
    channels, first_off = gaussian(4, 1, 2, 3, 2), np.array([[0.0, 1.0]])
    if silenced == "channel":
        channels[:, :, 0] = 0
    power, weights = (first_off if silenced == name else 1.0 for name in ("power", "weight"))
    rates = solve(channels, qwmmse.Problem(white(3), power, weights), method).user_rate[:, 0]
    assert_allclose(rates, [[0, water_filling(one, 1, 2)] for one in channels[:, 0, 1]], atol=1e-4)


@both_methods
def test_zero_and_rank_one_channels(method):
    channels = np.zeros((2, 1, 1, 3, 2), complex)
    channels[1] = np.outer([1, 2j, 2], [0.6, 0.8])
    assert_allclose(
        solve(channels, qwmmse.Problem(white(3), 7.0), method).user_rate.ravel(), [0, 6], atol=1e-6
    )


def test_of_users_on_one_rank_one_channel_all_but_one_fall_silent():
    found = qwmmse.solve(np.ones((1, 1, 4, 3, 2)), qwmmse.Problem(white(3), 100.0))
    assert_allclose(np.sort(found.user_rate.ravel()), [0, 0, 0, np.log2(601)], atol=1e-4)


@both_methods
@pytest.mark.parametrize("scale", [2.0**-40, 2.0**30])
def test_scaling_channel_and_noise_together_changes_nothing(method, scale):
    channels = gaussian(8, 2, 2, 3, 2)
    plain, scaled = (
        qwmmse.solve(
            s * channels, qwmmse.Problem(qwmmse.FrontEnd.fixed([1, 2], s * s * np.eye(3)), 1), method=method
        )
        for s in (1, scale)
    )
    assert_allclose(scaled.user_rate, plain.user_rate, atol=1e-9)


def test_the_end_of_double_precision_warns_and_then_refuses():
    channels = gaussian(1, 1, 1, 2, 2)
    with pytest.warns(raq.ModelWarning, match="rounding"):
        qwmmse.solve(channels, qwmmse.Problem(white(2), 1e13))
    with pytest.raises(raq.InputError, match="double precision"):
        qwmmse.solve(channels, qwmmse.Problem(white(2), 1e17))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"power": [1.0, 2.0]}, r"power.*\(band, user\)"),
        ({"power": raq.Quantity(1, "W")}, "plain SI"),
        ({"weights": -1}, "weights.*negative"),
        ({"slices": [[0, 2]]}, "slices.*gap"),
        ({"shares": [0.5, 0.5]}, "shares"),
        ({"streams": 0}, "streams"),
    ],
)
def test_a_bad_problem_is_refused(keywords, message):
    with pytest.raises(raq.InputError, match=message):
        qwmmse.solve(gaussian(1, 1, 2, 2, 2), qwmmse.Problem(white(2), **{"power": 1.0} | keywords))
