import itertools
import tomllib

import numpy as np
import pytest

import raq_qutip as raq
from raq_qutip.atoms.finder import _assign


def test_lines_from_a_level_are_those_of_a_plain_search():
    cs = raq.species("Cs133")
    partners = [level for level in cs.levels if (level.l, level.j) in [(1, 1.5), (3, 2.5), (3, 3.5)]]
    offsets = [cs.transition("47D5/2", level).frequency.m_as("Hz") - 50e9 for level in partners]
    found = raq.find_transitions(cs, "50 GHz", level="47d5/2", limit=None)
    assert [line.offset.m_as("Hz") for line in found] == pytest.approx(sorted(offsets, key=abs))
    assert {line.level for line in found} == set(partners)


def test_lines_from_any_level_come_once_and_within_the_bounds():
    found = raq.find_transitions("Rb87", "14.233 GHz", within="1 %", min_dipole="1000 e*a0", limit=None)
    pairs = [(str(line.lower), str(line.upper)) for line in found]
    assert pairs[0] == ("54P3/2", "53D5/2")
    assert len({frozenset(pair) for pair in pairs}) == len(pairs) > 1
    assert all(abs(line.relative_offset) <= 0.01 and line.dipole.m_as("e*a0") >= 1000 for line in found)


def test_a_level_alone_gives_its_strongest_lines():
    assert [str(line.level) for line in raq.find_transitions("Cs", level="6S", limit=2)] == ["6P3/2", "6P1/2"]


def test_the_papers_ladder_is_the_best_for_its_two_bands():
    ladders = raq.find_ladders("Cs133", raq.Quantity([31.793, 6.938], "GHz"))
    assert [str(level) for level in (ladders[0].level, *(band.level for band in ladders[0].bands))] == [
        *("47D5/2", "45F7/2", "48P3/2")
    ]
    assert ladders[0].control.wavelength.m_as("nm") == pytest.approx(510, abs=0.5)
    assert [ladder.worst_offset for ladder in ladders] == sorted(ladder.worst_offset for ladder in ladders)


def test_the_weaker_of_two_close_fine_structure_lines_is_left_out():
    weak = raq.species("Rb87").transition("53D5/2", "52F5/2")
    assert str(raq.find_ladders("Rb87", weak.frequency, level="53D5/2")[0].bands[0].level) == "52F7/2"


def test_a_blue_probe_gets_an_infrared_control():
    ladder = raq.find_ladders("Rb87", "14.233 GHz", probe="6P3/2")[0]
    assert str(ladder.level) == "53D5/2"
    assert ladder.control.wavelength.m_as("nm") == pytest.approx(1015, abs=1)
    assert 0 < raq.Receiver(raq.load_scenario(ladder.to_dict())).response().transmission < 1


@pytest.mark.slow
def test_a_dressing_laser_reaches_the_f_to_g_line_of_rotunno_et_al():
    ladders = raq.find_ladders("Rb87", "1.906 GHz", dressing="5D5/2", limit=2)
    assert {f"{one.level} {one.bands[0].level}" for one in ladders} == {"35F5/2 35G7/2", "35F7/2 35G9/2"}
    ladder = ladders[0]
    lasers = [line.wavelength.m_as("nm") for line in (ladder.probe, ladder.dressing, ladder.control)]
    assert lasers == pytest.approx([780, 776, 1266], abs=1)
    assert tomllib.loads(ladder.to_toml()) == ladder.to_dict()
    assert 0.01 < raq.Receiver(ladder.to_dict()).response().transmission < 0.99


def test_max_n_bounds_every_level():
    lines = raq.find_transitions("Cs133", "28 GHz", limit=200)
    expected = [line for line in lines if max(line.lower.n, line.upper.n) <= 80][:3]
    assert expected != lines[:3] and raq.find_transitions("Cs133", "28 GHz", max_n=80, limit=3) == expected
    ladders = raq.find_ladders("Cs133", ["2.4 GHz", "28 GHz"], max_n=60, limit=None)
    assert max(one.n for ladder in ladders for one in (ladder.level, *(b.level for b in ladder.bands))) == 60


def test_true_carriers_detune_each_band_by_minus_its_offset():
    ladder = raq.find_ladders("Cs133", ["6.938 GHz", "31.85 GHz"], level="47D5/2")[0]
    true, resonant = (raq.load_scenario(ladder.to_dict(true_carriers=flag)).si for flag in (True, False))
    assert [band.frequency for band in true.bands] == [6.938e9, 31.85e9]
    assert [band.detuning / (2e6 * np.pi) for band in true.bands] == pytest.approx([-7.2, 67.5], abs=0.5)
    assert [band.detuning for band in resonant.bands] == [0, 0]
    assert [band.frequency for band in resonant.bands] == pytest.approx([6.9452e9, 31.7825e9], abs=1e6)
    assert tomllib.loads(ladder.to_toml(true_carriers=True)) == ladder.to_dict(true_carriers=True)
    assert ladder.to_dict() == ladder.to_dict(true_carriers=True)
    assert "+7.2 MHz from 6.938 GHz" in ladder.to_toml()


def test_no_ladder_within_the_bound_is_an_empty_list():
    assert raq.find_ladders("Cs133", ["10 GHz", "10.1 GHz"], within="0.01 %") == []


def test_bands_get_distinct_lines_with_the_least_worst_offset():
    for offsets in np.random.default_rng(0).random((30, 4, 5)):
        chosen = _assign(offsets)
        best = min(offsets[range(4), order].max() for order in itertools.permutations(range(5), 4))
        assert len(set(chosen)) == 4
        assert offsets[range(4), chosen].max() == best


@pytest.mark.parametrize(
    ("search", "options", "message"),
    [
        (raq.find_transitions, {}, "Give a frequency"),
        (raq.find_transitions, {"near": 6.9}, "near"),
        (raq.find_transitions, {"near": "-1 GHz"}, "near"),
        (raq.find_transitions, {"near": "1 GHz", "limit": 0}, "limit"),
        (raq.find_ladders, {"near": []}, "near"),
        (raq.find_ladders, {"near": [f"{i} GHz" for i in range(1, 14)]}, "1 to 12"),
        (raq.find_ladders, {"near": ["1 GHz", "1000 MHz"]}, "twice"),
        (raq.find_ladders, {"near": "1 GHz", "level": "47F7/2"}, "forbidden.*dressing"),
        (raq.find_ladders, {"near": "1 GHz", "dressing": "6S1/2"}, "dressing 6S1/2 lies below"),
        (raq.find_ladders, {"near": "1 GHz", "max_n": 60.5}, "max_n"),
        (raq.find_ladders, {"near": "1 GHz", "level": "6S1/2"}, "below"),
    ],
)
def test_refusals(search, options, message):
    with pytest.raises(raq.InputError, match=message):
        search("Cs133", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "near"),
    [
        ("Cs133", ["6.938 GHz", "31.793 GHz"]),
        ("Rb87", ["2.4 GHz", "5.8 GHz", "28 GHz"]),
        ("Rb85", ["600 GHz"]),
    ],
)
def test_every_ladder_is_a_scenario_without_warnings(name, near):
    for ladder in raq.find_ladders(name, near):
        assert tomllib.loads(ladder.to_toml()) == ladder.to_dict()
        scenario = raq.load_scenario(ladder.to_dict())
        assert scenario["cell.density"].m_as("cm^-3") == pytest.approx(5e10, rel=0.06)
    point = raq.Receiver(scenario).response()
    assert 0.01 < point.transmission < 0.99
    assert np.all(point.transconductance.magnitude != 0)
