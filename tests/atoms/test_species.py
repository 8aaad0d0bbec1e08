"""Spellings, refusals, and species written in Python."""

import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import raq_qutip as raq
from raq_qutip.testing import check_species

TOY = {
    "mass": "87 u",
    "energies": {"5S1/2": "0 THz", "5P3/2": "384 THz", "50D5/2": "1008 THz", "51P3/2": "1007.983 THz"},
    "dipoles": {
        ("5S1/2", "5P3/2"): "2.4 e*a0",
        ("5P3/2", "50D5/2"): "0.01 e*a0",
        ("50D5/2", "51P3/2"): "1500 e*a0",
    },
    "decay": {"5P3/2": "6 MHz", "50D5/2": "1e4 1/s", "51P3/2": "2 kHz"},
}


def toy(name="Toy", **changes):
    return raq.Species(name, **{**TOY, **changes})


@pytest.mark.parametrize(
    "text",
    [
        *("47d5/2", "47 D_{5/2}", " 47 D 5/2 ", "47D_5/2", "47D₅/₂", "47²D₅⁄₂", "47 2D5/2", "47^2D_{5/2}"),
        *("47D2.5", "47D(5/2)", "|47D5/2>", r"$47\,\mathrm{D}_{5/2}$", r"47D_{\frac{5}{2}}", "47\u2009D5/2"),
    ],
)
def test_level_spellings(text):
    assert str(raq.species("Cs133").level(text)) == "47D5/2"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("47D7/2", "'47D3/2' or '47D5/2'"),
        ("47D", "has no j"),
        ("47D52", "such as"),
        ("2D5/2", "n > l"),
        ("150D5/2", "n = 15 to 120"),
        ("47H9/2", "no level 47H9/2"),
        ("", "such as"),
        (47, "as text"),
        ("4" * 5000, "as text"),
    ],
)
def test_refused_levels(text, message):
    with pytest.raises(raq.InputError, match=message):
        raq.species("Cs133").level(text)


@pytest.mark.slow
@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text(max_size=12) | st.text("0457SPDd/2_{}²^ .", max_size=10))
def test_any_text_gives_a_level_or_an_input_error(text):
    cs = raq.species("Cs133")
    try:
        level = cs.level(text)
    except raq.InputError:
        return
    assert cs.level(str(level)) == level


@pytest.mark.parametrize("text", ["cs133", "Cs", "Cs-133", "cesium", "Caesium 133", "133Cs", "¹³³Cs", " CS "])
def test_species_spellings(text):
    assert raq.species(text) is raq.species("Cs133")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Xx", "Cs133, Rb85, Rb87"),
        ("Cs137", "Did you mean 'Cs133'"),
        ("rubidium", "'Rb85' or 'Rb87'"),
        ("", "Unknown species"),
        ("a\0b", "Unknown species"),
        ("x" * 5000, "Unknown species"),
        (None, "must be a name"),
    ],
)
def test_refused_species(text, message):
    with pytest.raises(raq.InputError, match=message):
        raq.species(text)


@pytest.mark.parametrize(
    ("other", "rule"), [("48S1/2", "Δl = ±1"), ("47D5/2", "Δl = ±1"), ("48P1/2", "Δj = 0 or ±1")]
)
def test_a_forbidden_transition_gives_its_rule(other, rule):
    with pytest.raises(raq.InputError, match=f"selection rule is {rule}.*P3/2, F5/2, F7/2"):
        raq.species("Cs133").transition("47D5/2", other)


@pytest.mark.parametrize("temperature", [300, "-5 K", "3 m"])
def test_refused_temperatures(temperature):
    with pytest.raises(raq.InputError, match="temperature"):
        raq.species("Cs133").lifetime("47D5/2", temperature)


def test_a_toy_species_gives_back_what_it_got():
    atom = toy()
    check_species(atom)
    assert atom.transition("50D5/2", "51P3/2").frequency.m_as("GHz") == pytest.approx(17)
    assert atom.lifetime("50D5/2", "300 K").m_as("us") == pytest.approx(100)
    with pytest.raises(raq.InputError, match=r"cell\.density"):
        atom.vapour_density("300 K")
    with pytest.raises(raq.InputError, match="no dipole"):
        atom.transition("5S1/2", "51P3/2")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mass": 87}, "mass"),
        ({"energies": ["5S1/2"]}, "must be a dict"),
        ({"dipoles": {("5S1/2", "50D5/2"): "1 e*a0"}}, "forbidden"),
        ({"dipoles": {"5S1/2": "1 e*a0"}}, "two levels"),
        ({"decay": {"6P3/2": "1 MHz"}}, "6P3/2 has no energy"),
        ({"decay": {"5P3/2": "-1 MHz"}}, "decay"),
        ({"vapour_pressure": [{"a": 1}]}, "vapour_pressure.0"),
        ({"name": ""}, "name"),
    ],
)
def test_refused_toys(changes, message):
    with pytest.raises(raq.InputError, match=message):
        toy(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mass": "87 kg"}, "mass"),
        ({"nuclear_spin": 1.5, "hyperfine": {"5S1/2": {"A": "3417 GHz"}}}, "hyperfine constant of 5S1/2"),
        ({"decay": {"5P3/2": "6 MHz"}}, "no decay rate"),
        ({"decay": {**TOY["decay"], "51P3/2": "0 Hz"}}, "51P3/2 lives inf"),
        ({"dipoles": {("5S1/2", "5P3/2"): "2.4 e*a0"}}, "no ladder"),
        ({"dipoles": {**TOY["dipoles"], ("5S1/2", "5P3/2"): "2.4 C*m"}}, "dipole of 5S1/2–5P3/2"),
        ({"vapour_pressure": [{"range": ["300 K", "400 K"], "a": -9, "b": -4000}]}, "vapour density"),
    ],
)
def test_the_conformance_check_finds_faults(changes, message):
    with pytest.raises(AssertionError, match=message):
        check_species(toy(**changes))


def test_species_pickle():
    for atom in (raq.species("Cs133"), toy(), raq.Species.deferred("Late", lambda: toy())):
        assert pickle.loads(pickle.dumps(atom)) == atom
    assert len(pickle.dumps(raq.species("Cs133"))) < 1000
    assert toy() != toy(mass="85 u")


def test_a_deferred_species_loads_once_and_only_when_needed():
    calls = []
    atom = raq.Species.deferred("Late", lambda: calls.append(1) or toy())
    assert (repr(atom), calls) == ("<Species Late>", [])
    assert (str(atom.ground), len(atom.levels), calls) == ("5S1/2", 4, [1])


def test_species_print_well_and_names_stay_text():
    assert "n = 15 to 120 in S1/2, P1/2" in raq.species("Rb87")._repr_html_()
    assert "&lt;b&gt;" in toy("<b>")._repr_html_()
