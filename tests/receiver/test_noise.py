"""Noise, sensitivity and deaf receivers, against formulas written out here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.constants import c, e, k, mu_0

import raq_qutip as raq
from benchmarks.scenarios import edited
from raq_qutip.physics import blackbody


def isotropic_correlation(phase):
    """Of one field component, between two points across it: the mean over all plane waves."""
    return integrate.quad(lambda u: 0.375 * (1 + u * u) * np.cos(phase * u), -1, 1, limit=200)[0]


@pytest.mark.parametrize("phase", [1e-9, 0.049, 0.051, 1, 20])
def test_correlation_and_its_mean_over_a_cell(phase):
    assert blackbody.correlation(phase) == pytest.approx(isotropic_correlation(phase), rel=1e-10)
    mean = integrate.quad(lambda gap: 2 * (1 - gap) * isotropic_correlation(phase * gap), 0, 1)[0]
    assert blackbody.coherence_factor(phase, 2 * np.pi) == pytest.approx(mean, rel=1e-10)


def test_the_noise_covariance_term_by_term():
    with pytest.warns(raq.ModelWarning, match="stay as written"):
        cool = edited({"array.spacing": "1 cm", "ambient_temperature": "250 K", "readout.rin": "-110 dBc/Hz"})
    receiver = raq.Receiver(cool)
    point, link, wavelengths = receiver.response(), receiver.link(), c / np.array([6.938e9, 31.793e9])
    current, divider = point.photocurrent.m_as("A"), 1000 / 1060
    density = divider**2 * (4 * k * 250 / 1000 + 2 * e * current + 1e-11 * current**2)
    density += 1.8e-12**2 + (2.8e-9 / 1060) ** 2
    gain = (
        1e7
        / 2
        * divider
        * 0.02
        * np.sqrt(8 * np.pi * mu_0 * c)
        / wavelengths
        * point.transconductance.m_as("S")
    )
    expected = 1e14 * density / 2 * 1e5 * np.eye(5)
    gaps = 0.01 * abs(np.subtract.outer(range(5), range(5)))
    for one, wavelength in zip(gain, wavelengths, strict=True):
        power = 4 / 3 * k * 250 * 1e5 * blackbody.coherence_factor(0.02, wavelength)
        expected += one**2 * power * np.vectorize(isotropic_correlation)(2 * np.pi * gaps / wavelength)
    assert_allclose(link.gain, gain, rtol=1e-9)
    assert_allclose(link.noise_covariance, expected, rtol=1e-8)


def test_sensitivity_is_the_field_whose_beat_equals_the_noise():
    receiver = raq.Receiver("dual-band")
    noise = np.linalg.norm(receiver.noise_budget().current_density.m_as("A/Hz**0.5"))
    rms_per_field = 1000 / 1060 * 0.02 * abs(receiver.response().transconductance.m_as("S")) / np.sqrt(2)
    found = receiver.sensitivity()
    assert_allclose(found.field.m_as("V/m/Hz**0.5"), noise / rms_per_field, rtol=1e-9)
    thermal = (
        16 * np.pi * mu_0 * c * k * 300 / 3 * (np.array([6.938e9, 31.793e9]) / c) ** 2
    )  # the paper's appendix
    assert_allclose(found.blackbody_limit.m**2, 2 * thermal * [0.76386, 0.17601], rtol=1e-4)
    assert (found.projection_limit < found.blackbody_limit).all()


@pytest.mark.parametrize("edits", [{}, {"cell.doppler": True}], ids=str)
def test_the_best_lo_beats_a_grid(edits):
    receiver, axis = raq.Receiver(edited(edits)), np.geomspace(3, 1000, 25)
    grid = receiver.sensitivity(raq.Quantity(np.stack(np.meshgrid(axis, axis), axis=-1), "mV/m")).field.m
    for band in (0, 1):
        assert receiver.sensitivity(receiver.best_lo(band)).field.m[band] <= grid[..., band].min() * (
            1 + 1e-6
        )


@pytest.mark.parametrize(
    ("edits", "cause"),
    [
        ({"cell.depletion": True}, "opaque.*cell.doppler"),
        ({"readout.efficiency": 0}, "readout.efficiency is zero"),
        ({"cell.length": "10 m"}, "opaque"),
        ({"control.rabi": "0 Hz"}, "control.rabi is zero"),
        ({"cell.density": "0 cm^-3"}, "absorbs almost nothing"),
    ],
)
def test_a_deaf_receiver_warns_and_stays_finite(edits, cause):
    scenario = edited(edits | {"bands.0.lo_min": "40 mV/m"}, bands=1)
    with pytest.warns(raq.ModelWarning, match=cause):
        point = raq.Receiver(scenario).response()
    assert np.isfinite(point.noise_temperature.m).all() and np.isfinite(point.jacobian.m).all()
    with pytest.warns(raq.ModelWarning, match=cause):
        results = raq.simulate(scenario, 2, schemes=["qsdma-opt", "qfdma-noopt"])
    assert_allclose(results.spectral_efficiency, 0, atol=1e-9)


def test_a_temperature_beyond_the_vapour_formula_warns():
    with pytest.warns(raq.ModelWarning, match="vapour"):
        cold = edited({"cell.temperature": "250 K", "cell.density": None})
    assert np.isfinite(raq.Receiver(cold).response().noise_temperature.m).all()
