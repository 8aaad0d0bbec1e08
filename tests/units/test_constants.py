"""The constants that are written out for a fast start are SciPy's."""

import pytest
import scipy.constants

from raq_qutip.units import constants


def test_each_constant_is_scipys():
    expected = {
        "SPEED_OF_LIGHT": scipy.constants.c,
        "BOLTZMANN": scipy.constants.k,
        "HBAR": scipy.constants.hbar,
        "EPSILON_0": scipy.constants.epsilon_0,
        "ELEMENTARY_CHARGE": scipy.constants.e,
        "BOHR_RADIUS": scipy.constants.value("Bohr radius"),
        "ATOMIC_MASS": scipy.constants.atomic_mass,
    }
    written = {name: value for name, value in vars(constants).items() if name.isupper()}
    assert written == pytest.approx(expected, rel=2e-9, abs=0)  # CODATA 2018 and 2022 differ by up to 1.4e-9
