"""Quantities as text. The expected numbers come from the units' definitions and scipy.constants."""

import math

import pytest
from scipy import constants

from raq_qutip import InputError
from raq_qutip.units import KINDS, format_si, magnitude_in, split_quantity, to_number, to_si

TWO_PI = 2 * math.pi
EA0 = constants.e * constants.value("Bohr radius")

SPELLINGS = [
    (
        "length",
        1500,
        ["1500m", "1 500 m", "1\u2009500\u202fm", "1\u00a0500 m", "1'500 m", "1_500 m", "1,5 km"],
    ),
    (
        "length",
        1500,
        ["1,500.0 m", "1.500,0 m", "1500,000 m", "1.5E3 m", "1.5 x 10^3 m", "1,5·10³ m", "1500. m"],
    ),
    ("length", 1500, ["+1.5 Km", "1.5 kilometres", "1.5*10**3 m", "１５００ ｍ", "\u200b1500 m\n", "1.5*km"]),
    ("length", 0.025, ["0,025 m", ".025 m", ",025 m", "2.5 CM", "25 000 µm", "0.025 000 m", "2.5e8 Å"]),
    ("length", 1.5e6, ["1,500,000 m", "1.500.000 m", "1 500 000 m"]),
    ("length", 0.0508, ["2 in", "2 inches"]),
    ("length", 1e-3, ["10^-3 m", "10⁻³ m", "1e−3 m", "1×10^{-3} m", "1*10^(-3) m"]),
    (
        "temperature",
        298.15,
        ["25 °C", "25℃", "25 ºC", "25° C", "25 celsius", "25 deg C", "77 °F", "298.15 k"],
    ),
    ("temperature", 233.15, ["−40 °C", "–40 F", "233150 mK", "233.15 °K", "233.15 kelvin"]),
    ("density", 1e16, ["1e10 cm^-3", "1e10 cm**-3", "1e10/cm³", "1e10 1/cm3", "10^10 per cm^3", "1e10 /cc"]),
    ("density", 1e16, ["1e16 m^(-3)", "1e16 m^{-3}", "1e16 m−3", "1e16*m^-3"]),
    ("power", 1e-3, ["0 dBm", "0 dbm", "−30 dBW", "1000 uW", "1 milliwatt", "0 dB(mW)", "0.001 w"]),
    ("power", 2e-12, ["2 picowatts", "2 pW"]),
    ("field", 0.04, ["40 mV/m", "40 mV m^-1", "40 mV·m⁻¹", "400 µV / cm", "0.04 volts per meter"]),
    ("dipole", 2 * EA0, ["2 e*a0", "2 e·a₀", "2ea0", "2 e a_0", "2 a.u.", "2 a0*e", "2 e bohr"]),
    ("dipole", 1e-21 / constants.c, ["1 D", "1 Debye", "3.33564095198e-30 C m", "3.33564095198e-30 Cm"]),
    ("angular", TWO_PI * 5e6, ["5 MHz", "5 MHZ", "5000 khz", "0.005 ghz", "5 megahertz", "5 ㎒"]),
    ("angular", TWO_PI * 5e6, ["2π·5 MHz", "2 pi x 5 MHz", "2*np.pi*5 MHz", "(2π) 5 MHz", "2π(5 MHz)"]),
    ("angular", TWO_PI * 5e6, ["5*2*pi MHz", "5 MHz × 2π", "2*pi*5e6 rad/s", "2*pi*5e6 1/s", "2π×5 Mrad/s"]),
    ("angular", -TWO_PI * 30, ["-2π×30 Hz", "2π×−30 Hz", "2*pi*(-30 Hz)", "- 30 Hz"]),
    ("angular", 5e6, ["5e6 rad/s", "5 Mrad/s", "5 rad/µs", "5e6 rad s^-1", "5e6 radians per second"]),
    ("angular", TWO_PI * 5e-3, ["5 mHz"]),
    ("rate", 5200, ["5200 1/s", "5200/s", "5200 s⁻¹", "5.200 1/ms", "5200 rad/s"]),
    ("rate", TWO_PI * 5200, ["5.2 kHz", "2π × 5.2 kHz"]),
    ("frequency", 1e4, ["10 kHz", "1e4 1/s", "2π×10 kHz", f"{TWO_PI * 1e4} rad/s"]),
    ("time", 120, ["2 min", "120 sec", "1.2e8 µs"]),
    ("mass", 133 * constants.atomic_mass, ["133 u", "133 amu", "133 Da"]),
    ("resistance", 1e3, ["1 k\u2126", "1 k\u03a9", "1 KOHM", "1000 Ohms", "0.001 Mohm", "1000 V/A"]),
    ("voltage_noise", 2e-9, ["2 nV/√(Hz)", "2 nV/Hz^0.5", "2 nV/Hz^(1/2)", "2 nV Hz^-1/2", "2 nV/root Hz"]),
    ("current_noise", 2e-12, ["2 pA/sqrtHz", "2 pA/rt-Hz", "2000 fA/√Hz", "2 pA/Hz**.5"]),
    ("rin", 1e-14, ["-140 dBc/Hz", "−140 dB/Hz", "-140 dBc / hz", "1e-14 1/Hz", "1e-14 Hz⁻¹"]),
    ("ratio", 100, ["20 dB", "20db", "100", 100]),
    ("fraction", 0.8, ["80%", "80 percent", "0,8", 0.8]),
    ("angle", math.pi / 6, ["30°", "30 deg", "30 degrees", f"{math.pi / 6} rad"]),
]


@pytest.mark.parametrize(("kind", "expected", "texts"), SPELLINGS)
def test_spellings(kind, expected, texts):
    for text in texts:
        assert to_si(text, kind, "key") == pytest.approx(expected, rel=1e-8, abs=0), text


@pytest.mark.parametrize(
    ("kind", "value", "cause"),
    [
        ("length", "1,500 m", "'1.500 m' or '1500 m'"),
        ("frequency", "6,938 GHz", "'6.938 GHz' or '6938 GHz'"),
        ("length", "-12,345 m", "ambiguous"),
        ("frequency", "5 mhz", "'MHz' or 'mHz'"),
        ("power", "10 Mw", "'MW' or 'mW'"),
        ("power", "10 mw", "'MW' or 'mW'"),
        ("field", "40 mv/m", "'MV' or 'mV'"),
        ("angular", "5e6 1/s", "ambiguous by a factor 2π"),
        ("angular", "5 us^-1", "ambiguous by a factor 2π"),
        ("length", "2", "bare number"),
        ("length", 0, "bare number"),
        ("angle", 30, "bare number"),
        ("length", "2*pi*2 cm", "2π"),
        ("length", "1 50 m", "not one number"),
        ("length", "1.2.3 m", "not one number"),
        ("length", "1,50,000 m", "not one number"),
        ("length", "1+1 m", "no arithmetic"),
        ("length", "1/2 m", "no arithmetic"),
        ("length", "1½ m", "no arithmetic"),
        ("length", "2*3 m", "no arithmetic"),
        ("length", "1-2 m", "no arithmetic"),
        ("length", "2 m + 3 cm", "no arithmetic"),
        ("length", "2 m^99", "no arithmetic"),
        ("length", "2 " + "(" * 90 + "m" + ")" * 90, "no arithmetic"),
        ("length", "2 ((((km^9)^9)^9)^9)", "too large"),
        ("length", "1e999999999 m", "beyond the range"),
        ("length", "1e350 m", "beyond the range"),
        ("power", "1e300 dBm", "beyond the range"),
        ("length", "1" * 200 + " m", "the limit is 200"),
        ("length", "-Infinity m", "finite"),
        ("length", "2 furlongs", "'furlongs' is unknown"),
        ("length", "2 m rad", "not a unit of a length"),
        ("length", "cm", "does not start with a number"),
        ("length", True, "not a quantity"),
        ("length", None, "not a quantity"),
        ("length", ["2 cm"], "one value"),
        ("power", "10 dB", "dBm or dBW"),
        ("field", "40 mVrms/m", "peak"),
        ("field", "92 dBµV/m", "peak"),
        ("fraction", "120 %", "between 0 and 1"),
        ("fraction", math.nan, "finite"),
        ("ratio", 10**400, "finite"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_key_and_the_cause(kind, value, cause):
    with pytest.raises(InputError) as error:
        to_si(value, kind, "the.key")
    assert str(error.value).startswith("the.key: got ")
    assert cause in str(error.value)
    assert len(str(error.value)) < 400


def test_signs():
    assert to_si("-1 m", "length", "key") == -1
    assert to_si("0 m", "length", "key", sign="nonnegative") == 0
    with pytest.raises(InputError, match="positive"):
        to_si("0 m", "length", "key", sign="positive")
    with pytest.raises(InputError, match="absolute zero"):
        to_si("-300 °C", "temperature", "key", sign="nonnegative")


def test_plain_numbers():
    assert to_number("−1,5e2", "key") == -150
    with pytest.raises(InputError, match="without a unit"):
        to_number("2 m", "key")


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_printed_reads_back(kind):
    si = to_si(KINDS[kind].example, kind, "key")
    assert to_si(format_si(si, kind), kind, "key") == pytest.approx(si, rel=1e-4, abs=0)


def test_printing():
    assert format_si(0.9999999, "voltage") == "1 V"
    assert format_si(852.347e-9, "length") == "852.35 nm"
    assert format_si(0, "rate") == "0 Hz"
    assert format_si(1e-30, "power") == "1e-30 W"
    assert format_si(math.inf, "time") == "inf s"


def test_a_value_keeps_or_changes_its_unit():
    assert split_quantity("2π×8,08 MHz", "angular", "key") == (8.08, "MHz")
    assert split_quantity("2π×5 krad/s", "angular", "key") == (5000, "Hz")
    assert magnitude_in("300.15 K", "°C", "temperature", "key") == 27
    assert magnitude_in("1 kHz", "rad/s", "rate", "key") == pytest.approx(TWO_PI * 1000)
