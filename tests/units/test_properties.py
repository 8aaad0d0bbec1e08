import math
from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from raq_qutip import InputError, Quantity
from raq_qutip.units import KINDS, as_text, to_si

quick = settings(derandomize=True, database=None, deadline=None, max_examples=200)

PIECES = [
    *"0159.,' _-−+*/^()×·eE²⁻√π°%µΩ{}",
    *[
        "1",
        "10",
        "500",
        "e300",
        "2*pi*",
        "**",
        "1/",
        "sqrt",
        "per",
        "nan",
        "Hz",
        "MHz",
        "rad",
        "s",
        "m",
        "cm",
    ],
    *["dB", "dBm", "dBc/Hz", "V", "K", "C", "a0", "W", "^9", "^-1/2", "^.5"],
]
near_misses = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)


@quick
@given(st.text() | near_misses | near_misses.map("2 ".__add__))
def test_any_text_gives_a_finite_value_or_an_input_error(text):
    for kind in KINDS:
        with suppress(InputError):
            assert math.isfinite(to_si(text, kind, "key"))


@quick
@given(st.integers(-(10**12), 10**12), st.sampled_from([("k", 3), ("M", 6), ("m", -3), ("µ", -6)]))
def test_a_prefix_changes_no_bit(digits, prefix):
    number = Decimal(digits).scaleb(-4)
    for unit, kind in (("Hz", "angular"), ("W", "power"), ("V/m", "field")):
        plain = to_si(f"{number.scaleb(prefix[1])} {unit}", kind, "key")
        assert to_si(f"{number} {prefix[0]}{unit}", kind, "key") == plain


@quick
@given(
    st.integers(0, 10**12), st.sampled_from([(" ", ","), ("\u202f", "."), (",", "."), (".", ","), ("", ",")])
)
def test_grouped_digits_in_any_custom(cents, marks):
    text = f"{Decimal(cents).scaleb(-2):,.2f}".translate(str.maketrans({",": marks[0], ".": marks[1]}))
    assert to_si(f"{text} m", "length", "key") == cents / 100


@quick
@given(
    st.floats(-200, 200, allow_subnormal=False),
    st.sampled_from([("dBm", "power", "W"), ("degF", "temperature", "K"), ("mV/cm", "field", "V/m")]),
)
def test_stored_text_is_exact_and_agrees_with_pint(number, case):
    unit, kind, si_unit = case
    quantity = Quantity(number, unit)
    stored = to_si(as_text(quantity, kind, "key"), kind, "key")
    assert stored == to_si(quantity, kind, "key")
    assert stored == pytest.approx(quantity.m_as(si_unit), rel=1e-12, abs=1e-300)
