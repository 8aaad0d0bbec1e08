"""Fields and samples against the linear model, and against the master equation's own numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raq_qutip as raq
from raq_qutip.waveform import Transceiver, demodulate, modulate
from tests.study.cases import edited

LO = raq.Quantity([25.0, 10.0], "mV/m")
SHORT = {"array.elements": 2, "waveform.subcarriers": 16, "waveform.symbols": 4}


def leak(edits):
    """The power of what weak signals give beside gain·H·V·s, over that of the latter."""
    scenario, random = edited(SHORT | edits), np.random.default_rng(0)
    transceiver, channels = Transceiver(scenario), np.asarray(raq.draw_channels(scenario, 1))
    precoder = 1e-5 * random.normal(size=(1, 2, 3, 4, 4)).view(complex)
    symbols = modulate(random.integers(2, size=(1, 2, 3, 2, 4, 64)))
    samples = transceiver.receive(transceiver.fields(channels, precoder, symbols), LO, noise=False)
    gain = raq.Receiver(scenario).link(LO, transceiver.frequencies).gain
    expected = np.einsum("km,tmuns,tmuslk->tnlk", gain, channels @ precoder, symbols)
    return np.sum(abs(samples - expected) ** 2) / np.sum(abs(expected) ** 2)


@pytest.mark.parametrize("atoms", ["exact", "linear"])
@pytest.mark.parametrize("centre", ["50 kHz", "77.3 kHz", "150 kHz"])
def test_weak_signals_meet_the_complex_gain_of_each_subcarrier(atoms, centre):
    assert leak({"waveform.atoms": atoms, "readout.if_centre": centre}) < 1e-5


def test_without_a_prefix_both_kinds_of_atoms_smear_one_symbol_into_the_next():
    exact, linear = (
        leak({"waveform.cyclic_prefix": 0, "waveform.atoms": one}) for one in ("exact", "linear")
    )
    assert exact > 3e-4 and linear == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize(("atoms", "prefix"), [("exact", "1/8"), ("linear", 0), ("linear", 1)])
def test_noise_has_its_covariance_on_each_subcarrier(atoms, prefix):
    edits = {"waveform.atoms": atoms, "waveform.cyclic_prefix": prefix, "waveform.symbols": 250}
    scenario = edited(SHORT | edits | {"array.spacing": "3 mm", "waveform.subcarriers": 8})
    transceiver = Transceiver(scenario)
    noise = transceiver.receive(raq.Quantity(np.zeros((4, 2, len(transceiver.times), 2)), "V/m"), LO)
    found = np.einsum("tilk,tjlk->kij", noise, noise.conj()) / 1000
    expected = raq.Receiver(scenario).link(LO, transceiver.frequencies).noise_covariance
    error = (found - expected) / expected[:, :1, :1]
    assert (expected[:, 0, 1] > 0.2 * expected[:, 0, 0]).all()
    assert abs(error).max() < 0.13 and abs(error.mean(axis=0)).max() < 0.045  # four standard errors


def test_two_tones_give_the_products_of_mesolve():
    """The peak currents are those of tests/receiver/test_time_domain.py."""
    edits = {"array.elements": 1, "waveform.subcarriers": 10, "waveform.cyclic_prefix": 0}
    transceiver = Transceiver(edited(edits | {"bands.1.dipole": "1214.63 e*a0"}))
    tones = [2, 1.5] * np.exp(2j * np.pi * transceiver.times.m_as("ms")[:, None] * [40, 70])
    samples = transceiver.receive(raq.Quantity(tones[None, None], "mV/m"), ["20 mV/m"] * 2, noise=False)
    per_ampere = 1e4 / 1e-3 * 1000 / 1060 * np.sqrt(10) / 2  # R_T/V_ref·K_c·√K/2
    nanoamperes = 1e9 * abs(samples[0, 0, -1, [3, 6, 2, 7, 0]]) / per_ampere
    assert_allclose(nanoamperes, [51.865, 23.075, 0.5772, 0.8082, 0.0125], rtol=0.01, atol=2e-4)


def test_bad_input_names_its_cause():
    transceiver = Transceiver(edited(SHORT))
    channels, precoder = raq.draw_channels(transceiver.scenario, 2), np.zeros((2, 2, 3, 4, 1))
    fields = transceiver.fields(channels, precoder, np.ones((2, 2, 3, 1, 4, 16)))
    for call, message in [
        (
            lambda: transceiver.fields(channels, precoder, np.ones((2, 2, 3, 1, 16, 4))),
            "symbol=4, subcarrier=16",
        ),
        (lambda: transceiver.fields(channels, precoder[:1], np.ones(3)), r"precoder has \(trial=1"),
        (lambda: transceiver.fields(channels, np.nan * precoder, np.ones(3)), "precoder: expected finite"),
        (lambda: transceiver.receive(fields.magnitude), "fields"),
        (lambda: transceiver.receive(fields[:, :, 1:]), "time=576"),
        (lambda: transceiver.receive(fields, raq.Quantity(np.ones((3, 2)), "V/m")), "each of the 2 trials"),
        (lambda: modulate([0, 1, 2, 0]), "0 or 1"),
        (lambda: modulate([0, 1, 1]), "multiple of 4"),
        (lambda: demodulate([1j], "8psk"), "modulation"),
        (lambda: edited({"waveform.cyclic_prefix": 16}), "waveform.cyclic_prefix.*limit is 1"),
    ]:
        with pytest.raises(raq.InputError, match=message):
            call()
