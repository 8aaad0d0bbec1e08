"""Nuclear spin, natural abundance and hyperfine constants."""

import pickle

import pytest

import raq_qutip as raq

LEVELS = "level,energy_GHz\n5S1/2,0\n5P3/2,384230\n"
DIPOLES = "lower,upper,dipole_ea0\n5S1/2,5P3/2,2.44\n"


def from_folder(folder, description):
    (folder / "species.toml").write_text(f'mass = "87 u"\n{description}\n', encoding="utf-8")
    (folder / "levels.csv").write_text(LEVELS)
    (folder / "dipoles.csv").write_text(DIPOLES)
    return raq.Species.from_folder(folder)


def shift(atom, level, f):
    """Of the hyperfine level F, in MHz."""
    a, b = (constant.m_as("MHz") for constant in atom.hyperfine(level))
    i, j = atom.nuclear_spin, atom.level(level).j
    k = f * (f + 1) - i * (i + 1) - j * (j + 1)
    quadrupole = 1.5 * k * (k + 1) - 2 * i * (i + 1) * j * (j + 1)
    return a * k / 2 + (b and b * quadrupole / (4 * i * (2 * i - 1) * j * (2 * j - 1)))


@pytest.mark.parametrize(
    ("name", "level", "f", "megahertz", "tolerance"),
    [
        ("Cs133", "6S1/2", 4, 9192.631770, 1e-6),  # the definition of the second
        ("Rb87", "5S1/2", 2, 6834.682611, 1e-6),  # the rest are from Steck's D line data
        ("Rb85", "5S1/2", 3, 3035.732439, 1e-6),
        ("Cs133", "6P1/2", 4, 1167.68, 0.05),
        ("Cs133", "6P3/2", 5, 251.09, 0.15),
        ("Cs133", "6P3/2", 3, 151.22, 0.15),
        ("Rb87", "5P3/2", 3, 266.65, 0.01),
        ("Rb87", "5P3/2", 1, 72.22, 0.01),
        ("Rb85", "5P3/2", 4, 120.64, 0.01),
        ("Rb85", "5P1/2", 3, 361.58, 0.01),
    ],
)
def test_hyperfine_intervals(name, level, f, megahertz, tolerance):
    atom = raq.species(name)
    assert shift(atom, level, f) - shift(atom, level, f - 1) == pytest.approx(megahertz, abs=tolerance)


@pytest.mark.parametrize("level", ["5P1/2", "5P3/2", "6P1/2", "6P3/2", "7P1/2", "7P3/2"])
def test_the_constants_of_two_isotopes_scale_with_their_nuclear_g_factors(level):
    light, heavy = (raq.species(name).hyperfine(level).A.m_as("Hz") for name in ("Rb85", "Rb87"))
    assert heavy / light == pytest.approx(0.0009951414 / 0.00029364, rel=2e-3)


def test_the_778_nm_frequency_standard_follows_from_the_5d_energy():
    """Rb87 5S1/2 F=2 to 5D5/2 F=4, by two photons. F=4 lies 27.8 MHz below the centre of 5D5/2."""
    rb = raq.species("Rb87")
    line = rb.energy("5D5/2").m_as("MHz") - 27.8 - shift(rb, "5S1/2", 2)
    assert line / 2 == pytest.approx(385_284_566.37, abs=0.2)


@pytest.mark.parametrize(("name", "others"), [("Cs133", []), ("Rb85", ["Rb87"]), ("Rb87", ["Rb85"])])
def test_the_isotopes_of_an_element_make_up_all_of_it(name, others):
    atom = raq.species(name)
    assert list(atom.other_isotopes) == [raq.species(other) for other in others]
    assert atom.abundance + sum(other.abundance for other in atom.other_isotopes) == pytest.approx(1)


def test_a_folder_may_give_them(tmp_path):
    atom = from_folder(
        tmp_path,
        'name = "Rb87"\nnuclear_spin = "3/2"\nabundance = "27.83 %"\n'
        'hyperfine."5P3/2" = {A = "84.7 MHz", B = "-12.5 MHz"}\n[hyperfine.5s]\nA = "3.4 GHz"',
    )
    assert (atom.nuclear_spin, atom.abundance) == pytest.approx((1.5, 0.2783))
    assert [one.m_as("MHz") for one in atom.hyperfine("5P3/2")] == pytest.approx([84.7, -12.5])
    assert [one.m_as("MHz") for one in atom.hyperfine("5S1/2")] == pytest.approx([3400, 0])
    assert [other.name for other in atom.other_isotopes] == ["Rb85"]


def test_a_species_in_python_may_give_them():
    atom = raq.Species(
        "Toy",
        mass="87 u",
        energies={"5S1/2": "0 THz", "5P3/2": "384 THz"},
        dipoles={},
        decay={},
        nuclear_spin=4,
        abundance=0.5,
        hyperfine={"5S1/2": {"A": raq.Quantity(-285, "MHz")}},
    )
    atom = pickle.loads(pickle.dumps(atom))
    assert (atom.nuclear_spin, atom.abundance, atom.other_isotopes) == (4, 0.5, ())
    assert atom.hyperfine("5S1/2").A.m_as("MHz") == pytest.approx(-285)


def test_without_nuclear_spin_there_is_no_splitting(tmp_path):
    assert [one.m_as("Hz") for one in from_folder(tmp_path, "nuclear_spin = 0").hyperfine("5P3/2")] == [0, 0]


def test_a_missing_value_is_refused_with_what_to_add(tmp_path):
    atom = from_folder(tmp_path, "")
    with pytest.raises(raq.InputError, match=r"no nuclear spin.*nuclear_spin = .*species\.toml"):
        atom.hyperfine("5S1/2")
    with pytest.raises(raq.InputError, match=r"no natural abundance.*abundance = "):
        _ = atom.abundance
    with pytest.raises(raq.InputError, match=r'only for 5S1/2, 5P1/2.*hyperfine\."53D5/2" = '):
        raq.species("Rb87").hyperfine("53D5/2")


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ("nuclear_spin = 1.3", "multiple of 1/2"),
        ("nuclear_spin = -1", "multiple of 1/2"),
        ("nuclear_spin = true", "multiple of 1/2"),
        ("nuclear_spin = [1]", "multiple of 1/2"),
        ("abundance = 27.83", "abundance"),
        ("abundance = -0.1", "abundance"),
        ('hyperfine.5S = {A = "1 MHz"}', "needs the nuclear spin"),
        ("nuclear_spin = 1.5\nhyperfine = 3", "each level a table"),
        ('nuclear_spin = 1.5\nhyperfine.A = "1 MHz"', "hyperfine: 'A' is not a level"),
        ("nuclear_spin = 1.5\nhyperfine.5S = {A = 3417}", r"hyperfine\.5S1/2\.A"),
        ('nuclear_spin = 1.5\nhyperfine.5S = {a = "1 MHz"}', "takes A"),
        ('nuclear_spin = 1.5\nhyperfine.6S = {A = "1 MHz"}', "6S1/2 has no energy"),
        ('nuclear_spin = 1.5\nhyperfine.5S = {A = "1 MHz"}\nhyperfine.5s = {A = "2 MHz"}', "twice"),
        ('nuclear_spin = 1.5\nhyperfine.5S = {A = "1 MHz", B = "1 MHz"}', "B must be 0"),
        ('nuclear_spin = 0\nhyperfine.5S = {A = "1 MHz"}', "A must be 0"),
    ],
)
def test_refusals(tmp_path, description, message):
    with pytest.raises(raq.InputError, match=rf"species\.toml: .*{message}"):
        from_folder(tmp_path, description)
