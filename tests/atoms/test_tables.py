"""The built-in tables against published values and closed forms."""

import importlib.util
import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import constants

import raq_qutip as raq
from raq_qutip import hooks
from raq_qutip.atoms.builtin import DATA_FOLDER
from raq_qutip.testing import check_species

BUILT_IN = ["Cs133", "Rb85", "Rb87"]


@pytest.mark.parametrize(
    ("name", "a", "b", "gigahertz", "tolerance", "dipole"),
    [
        ("Cs133", "47D5/2", "48P3/2", 6.9452, 1e-4, 1443.48),
        ("Cs133", "47D5/2", "45F7/2", 31.793 - 0.0105, 1e-3, 1214.63),  # ARC's, less the F splitting
        ("Rb87", "53D5/2", "54P3/2", 14.233, 3e-3, 1775),
        ("Rb85", "50D5/2", "51P3/2", 17.04, 5e-3, 1575),
    ],
)
def test_known_lines(name, a, b, gigahertz, tolerance, dipole):
    line = raq.species(name).transition(a, b)
    assert line.frequency.m_as("GHz") == pytest.approx(gigahertz, abs=tolerance)
    assert line.dipole.m_as("e*a0") == pytest.approx(dipole, rel=1e-3)
    assert line == raq.species(name).transition(b, a)


def test_the_cesium_f_doublet_is_inverted_by_its_quantum_defects():
    cs = raq.species("Cs133")
    for n in (15, 45, 120):
        splitting = (cs.energy(f"{n}F5/2") - cs.energy(f"{n}F7/2")).m_as("Hz")
        rydberg = constants.Rydberg * constants.c
        assert splitting == pytest.approx(2 * rydberg * (0.033537 - 0.033392) / (n - 0.033) ** 3, rel=1e-3)
    # The F5/2 series is that of Weber and Sansonetti, as in ARC.
    assert cs.transition("47D5/2", "45F5/2").frequency.m_as("GHz") == pytest.approx(31.793, abs=1e-3)


def test_the_f_to_g_line_of_rotunno_et_al_2023():
    """The G defect, 0.00405(6), is uncertain by 9 MHz here. The dipole is close to hydrogen's."""
    line = raq.species("Rb87").transition("35F7/2", "35G9/2")
    assert line.frequency.m_as("GHz") == pytest.approx(1.906, abs=3e-3)
    radial, angular = 1.5 * 35 * math.sqrt(35**2 - 4**2), math.sqrt(4.5**2 - 0.5**2) / 9
    assert line.dipole.m_as("e*a0") == pytest.approx(radial * angular, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "level", "megahertz"),
    [
        # Steck's D line data
        ("Rb87", "5P3/2", 384_230_484.47),
        ("Rb87", "5P1/2", 377_107_463.38),
        ("Rb85", "5P3/2", 384_230_406.37),
        ("Rb85", "5P1/2", 377_107_385.69),
        ("Cs133", "6P3/2", 351_725_718.50),
    ],
)
def test_each_isotope_has_its_own_d_lines(name, level, megahertz):
    assert raq.species(name).energy(level).m_as("MHz") == pytest.approx(megahertz, abs=0.05)


def test_every_low_level_of_rb87_lies_above_that_of_rb85():
    """The shift grows towards that of the ionisation limit, 164 MHz (Aldridge et al., arXiv:1108.1404)."""
    light, heavy = raq.species("Rb85"), raq.species("Rb87")
    shifts = [(heavy.energy(one) - light.energy(one)).m_as("MHz") for one in heavy.levels[1:] if one.n < 15]
    assert min(shifts) > 70 and max(shifts) < 165


@pytest.mark.parametrize(
    ("name", "a", "b", "nanometres"),
    [
        ("Rb87", "5S1/2", "6P3/2", 420.3),
        ("Rb87", "5S1/2", "6P1/2", 421.7),
        ("Rb87", "5P3/2", "5D5/2", 776.0),
        ("Rb85", "5P3/2", "6S1/2", 1366.9),
        ("Rb85", "5P3/2", "4D5/2", 1529.4),
        ("Cs133", "6S1/2", "7P3/2", 455.7),
        ("Cs133", "6P3/2", "7S1/2", 1469.9),
        ("Cs133", "6P3/2", "6D5/2", 917.5),
        ("Cs133", "6P1/2", "9S1/2", 635.6),
    ],
)
def test_vacuum_wavelengths_between_low_levels(name, a, b, nanometres):
    assert raq.species(name).transition(a, b).wavelength.m_as("nm") == pytest.approx(nanometres, abs=0.05)


@pytest.mark.parametrize(
    ("name", "level", "nanoseconds", "tolerance"),
    [
        ("Rb85", "6S1/2", 45.57, 0.02),  # Gomez et al. 2005
        ("Rb87", "6P3/2", 112, 0.06),  # Marek and Münster 1980
        ("Rb87", "5D5/2", 238.5, 0.02),  # Sheng et al., arXiv:0811.4010
        ("Rb85", "5D3/2", 246.3, 0.02),  # the same
        ("Cs133", "7S1/2", 48.28, 0.02),  # Toh et al. 2018
        ("Cs133", "7P3/2", 137.5, 0.06),  # Toh et al. 2019
    ],
)
def test_measured_lifetimes_of_low_levels(name, level, nanoseconds, tolerance):
    assert raq.species(name).lifetime(level).m_as("ns") == pytest.approx(nanoseconds, rel=tolerance)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_g_level_lives_about_as_long_as_in_hydrogen(name):
    """τ = n³ l(l + 1) × 93 ps, within a few per cent: Chang, Phys. Rev. A 31, 495 (1985)."""
    assert raq.species(name).lifetime("35G9/2").m_as("s") == pytest.approx(35**3 * 20 * 93e-12, rel=0.15)


@pytest.mark.parametrize(
    ("name", "ladder"),
    [
        ("Cs133", "6S1/2 6P3/2 47D5/2 48P3/2 48S1/2"),
        ("Cs133", "6S1/2 6P1/2 9S1/2 34P3/2 34S1/2"),
        ("Rb87", "5S1/2 5P3/2 5D5/2 35F7/2 35G9/2"),
        ("Rb85", "5S1/2 6P3/2 120D5/2 119F7/2"),
        ("Rb85", "5S1/2 5P1/2 6S1/2 15P3/2 15S1/2"),
    ],
)
def test_published_ladders_find_all_their_data(name, ladder):
    atom = raq.species(name)
    for a, b in itertools.pairwise(ladder.split()):
        assert atom.transition(a, b).dipole.m_as("e*a0") > 1e-3
        assert 1e-8 < atom.lifetime(b, "300 K").m_as("s") < 1e-3


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_d2_lifetime_is_that_of_its_dipole(name):
    atom = raq.species(name)
    line = atom.transition(atom.ground, f"{atom.ground.n}P3/2")
    omega = 2 * math.pi * line.frequency.m_as("Hz")
    pi_rate = omega**3 * line.dipole.m_as("C*m") ** 2 / (3 * math.pi * constants.epsilon_0)
    pi_rate /= constants.hbar * constants.c**3
    # Two thirds of the decays from m_j = 1/2 are π.
    assert atom.lifetime(line.upper).m_as("s") == pytest.approx(2 / 3 / pi_rate, rel=2e-5)


@pytest.mark.parametrize(("temperature", "microseconds"), [("0 K", 70.1), ("300 K", 46.6)])
def test_lifetimes_of_beterov_et_al_2009(temperature, microseconds):
    lifetime = raq.species("Cs133").lifetime("50D5/2", temperature=temperature)
    assert lifetime.m_as("us") == pytest.approx(microseconds, rel=0.03)


@pytest.mark.parametrize("kelvin", [77, 273, 420, 900])
def test_blackbody_rate_is_just_under_its_sum_rule_limit(kelvin):
    """Γ = 4α³kT/(3ħn*²) for kT far above the level spacing. It includes ionisation, and the tables do not."""
    cs = raq.species("Cs133")
    rate = 1 / cs.lifetime("80D5/2", f"{kelvin} K").m_as("s") - 1 / cs.lifetime("80D5/2").m_as("s")
    limit = 4 * constants.alpha**3 * constants.k * kelvin / (3 * constants.hbar * (80 - 2.466) ** 2)
    assert 0.8 < rate / limit < 1


@pytest.mark.parametrize("kelvin", [1.3, 3, 6])
def test_cold_blackbody_rate_is_the_sum_over_the_tabulated_lines(kelvin):
    cs = raq.species("Cs133")
    rate = 1 / cs.lifetime("50S1/2").m_as("s")
    for line in raq.find_transitions(cs, level="50S1/2", limit=60):
        omega = 2 * math.pi * line.frequency.m_as("Hz")
        # From j = 1/2, the three polarisations together have thrice the strength of π at m_j = 1/2.
        einstein = omega**3 * line.dipole.m_as("C*m") ** 2 / (math.pi * constants.epsilon_0)
        einstein /= constants.hbar * constants.c**3
        rate += einstein / math.expm1(constants.hbar * omega / (constants.k * kelvin))
    assert 1 / cs.lifetime("50S1/2", f"{kelvin} K").m_as("s") == pytest.approx(rate, rel=1e-3)


def test_lifetimes_above_the_table_warn():
    with pytest.warns(raq.ModelWarning, match="1000 K"):
        hot = raq.species("Cs133").lifetime("50D5/2", "2000 K")
    assert hot < raq.species("Cs133").lifetime("50D5/2", "1000 K")


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_allowed_pair_in_range_has_a_dipole(name):
    atom = raq.species(name)
    assert sum(15 <= level.n <= 120 for level in atom.levels) == 9 * 106
    allowed = sum(
        abs(a.l - b.l) == 1 and abs(a.j - b.j) <= 1 for a, b in itertools.combinations(atom.levels, 2)
    )
    assert len(atom._tables.lines) == allowed


def test_vapour_density():
    cs = raq.species("Cs133")
    assert cs.vapour_density("25 degC").m_as("cm^-3") == pytest.approx(4.89e10, rel=1e-3)
    solid, liquid = (cs.vapour_density(f"{kelvin} K").m_as("cm^-3") for kelvin in (301.58, 301.6))
    assert liquid == pytest.approx(solid, rel=0.02)


@pytest.mark.parametrize("temperature", ["1 K", "250 K", "900 K"])
def test_vapour_density_outside_its_range_warns_and_is_finite(temperature):
    with pytest.warns(raq.ModelWarning, match="298 K to 550 K"):
        assert math.isfinite(raq.species("Rb87").vapour_density(temperature).magnitude)


def plugin_marks(entry):
    """A plugin may take over a minute to compute a species' tables, so one species stands for the rest."""
    return pytest.mark.slow if entry.name == "Na23" else pytest.mark.long


@pytest.mark.parametrize(
    "species",
    [
        pytest.param(
            entry.item, id=entry.name, marks=[] if entry.package == "raq-qutip" else plugin_marks(entry)
        )
        for entry in hooks.registered("species")
    ],
)
def test_every_registered_species_conforms(species):
    check_species(species)


@pytest.mark.long
def test_the_script_rebuilds_the_shipped_tables(tmp_path):
    if not importlib.util.find_spec("arc"):
        pytest.skip("needs ARC")
    subprocess.run([sys.executable, DATA_FOLDER / "build.py", "Caesium", "--out", tmp_path], check=True)
    built, shipped = raq.species(tmp_path / "Cs133"), raq.species("Cs133")
    assert built.levels == shipped.levels
    for file, columns in (("levels.csv", range(1, 22)), ("dipoles.csv", 2)):
        new, old = (
            np.loadtxt(folder / "Cs133" / file, delimiter=",", skiprows=1, usecols=columns)
            for folder in (tmp_path, DATA_FOLDER)
        )
        np.testing.assert_allclose(new, old, rtol=1e-4, atol=1e-5)
