"""The accelerated method's objective: its value against NumPy, its gradient against differences."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raq_qutip as raq
from raq_qutip import qwmmse
from raq_qutip._numerics.simd import LANES
from raq_qutip.qwmmse.accelerated.objective import make_streams, weighted_rate
from raq_qutip.qwmmse.problem import make_batch
from tests.numerics.simd_data import gaussian, read, to_lanes, write

BANDS, ELEMENTS, ANTENNAS, STREAMS = 2, 5, 3, 6
# The member of each stream, by slice: users with one and with two streams, and empty streams.
OWNERS = {"sdma": [[0, 0, 1, 2, 3, 3]], "fdma": [[0, 1, 1, -1, -1, -1], [2, 2, 3, 3, -1, -1]]}


@numba.njit
def value_and_gradient(value, gradient, streams, layout, x, successive):
    value[0] = weighted_rate(streams, layout, STREAMS, x, gradient, successive)


@pytest.fixture(scope="module")
def adapter():
    return raq.Receiver("dual-band").adapter


def rate_in_numpy(batch, adapter, owners, channels, x, successive):
    """Σ weight·rate in nats, of one lane's variables: ln E, then (stream, slice, antenna) complex numbers."""
    layout, (gain, electronic_noise) = batch.layout, adapter.exact(np.exp(x[:BANDS]))
    noise = electronic_noise * np.eye(ELEMENTS) + np.tensordot(gain**2, adapter.blackbody_covariance, 1)
    vectors, total = x[BANDS:].copy().view(complex).reshape(STREAMS, len(owners), ANTENNAS), 0
    for part, members in enumerate(owners):
        used = members[members >= 0]
        own = vectors[: len(used), part]
        precoders = [2 * own[n] / (1 + np.sum(abs(own[used == m]) ** 2)) for n, m in enumerate(used)]
        signals = [gain[layout.band[m]] * channels[m] @ v for m, v in zip(used, precoders, strict=True)]
        powers = np.array([np.outer(signal, signal.conj()) for signal in signals])
        received = layout.share[part] * noise + powers.sum(axis=0)
        users = np.unique(used)
        by_user = np.array([powers[used == user].sum(axis=0) for user in users])
        without = received - (by_user.sum(axis=0, keepdims=True) if successive else by_user)
        rates = np.linalg.slogdet(received).logabsdet - np.linalg.slogdet(without).logabsdet
        total += layout.weight[users[: len(rates)]] @ rates
    return total


@pytest.mark.slow
@pytest.mark.parametrize("successive", [False, True])
@pytest.mark.parametrize("access", OWNERS)
def test_the_value_and_its_gradient(adapter, access, successive):
    owners, front_end = np.array(OWNERS[access]), qwmmse.FrontEnd.tunable(adapter)
    unit = np.sqrt(front_end.noise_covariance[0, 0].real) / abs(front_end.gain).max()
    weights = 1.5 if successive else [[2, 1], [0.5, 3]]
    slices, shares = ([[0], [1]], [0.3, 0.7]) if access == "fdma" else (0, None)
    problem = qwmmse.Problem(front_end, 1.0, weights, slices=slices, shares=shares)
    batch = make_batch(unit * gaussian(LANES, BANDS, 2, ELEMENTS, ANTENNAS), problem)
    rng = np.random.default_rng(0)
    x = 0.3 * rng.normal(size=(LANES, BANDS + 2 * ANTENNAS * owners.size))
    x[:, :BANDS] = np.log(rng.uniform(0.02, 0.08, (LANES, BANDS)))

    streams, out = make_streams(batch, STREAMS), adapter.kernel(x[:, :BANDS])
    padded = np.pad(owners, ((0, 0), (0, 1)), constant_values=-1)
    used = padded >= 0
    write(streams.channel, batch.channels[:, owners])
    write(streams.band, np.where(used, batch.layout.band[padded], -1))
    write(streams.weight, used * batch.layout.weight[padded])
    write(streams.continues, used & (padded == np.roll(padded, 1, axis=1)))
    write(streams.response, out[..., 0])
    write(streams.jacobian, out[..., 1:])
    value, gradient = to_lanes(np.zeros((LANES, 1))), to_lanes(np.full_like(x, np.nan))
    value_and_gradient(value, gradient, streams, batch.layout, to_lanes(x), successive)

    for lane, point in enumerate(x):

        def rate(point, lane=lane):
            return rate_in_numpy(batch, adapter, owners, batch.channels[lane], point, successive)

        assert read(value)[lane, 0] == pytest.approx(rate(point), rel=1e-9)
        differences = [(rate(point + step) - rate(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
        assert np.abs(differences[:BANDS]).min() > 1e-3
        assert_allclose(read(gradient)[lane], differences, rtol=1e-6, atol=1e-7)
