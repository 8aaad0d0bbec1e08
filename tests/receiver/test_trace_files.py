"""One trace, as several instruments and programs would save it."""

import pytest
from numpy.testing import assert_allclose

import raq_qutip as raq

POINTS = [(-1.5, 0.125), (-0.5, 0.75), (0.5, 0.625), (1.5, 0.25)]  # MHz, and the signal
RATE = {"scan_rate": "1 MHz/ms"}


def rows(pattern, factor=1):
    return "".join(pattern.format(x=factor * x, y=y, i=i) + "\n" for i, (x, y) in enumerate(POINTS))


PLAIN = "detuning (MHz),signal\n" + rows("{x},{y}")


@pytest.fixture
def load(tmp_path):
    def load(content, **keywords):
        (tmp_path / "trace.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return raq.load_trace(tmp_path / "trace.csv", **keywords)

    return load


FILES = {
    "plain": (PLAIN, {}),
    "Excel's UTF-8": (PLAIN.replace("\n", "\r\n").encode("utf-8-sig"), {}),
    "Excel's Unicode text": (PLAIN.replace(",", "\t").encode("utf-16"), {}),
    "UTF-16 without a mark": (PLAIN.encode("utf-16-le"), {}),
    "decimal commas": ("sep=;\nZelle 3;;\n\n" + PLAIN.replace(",", ";").replace(".", ","), {}),
    "quoted decimal commas": ("Δ/2π [MHz],T\n" + rows('"{x}","{y}"').replace(".", ","), {}),
    "grouped digits": ("f in Hz;T\n" + rows("{x:,.1f};{y}", 1e6), {}),
    "percent in the header": ("detuning_kHz,T (%)\n" + rows("{x},{y:.1%}", 1e3).replace("%", ""), {}),
    "percent in the cells": ("detuning/MHz,T (%)\n" + rows("{x},{y:.1%}"), {}),
    "angular": ("detuning (Mrad/s),signal\n" + rows("{x},{y}", 6.283185307179586), {}),
    "signal first": ("signal,detuning (MHz)\n" + rows("{y},{x}"), {}),
    "pandas": (",detuning (MHz),T\n" + rows("{i},{x},{y}"), {}),
    "numpy.savetxt": ("# cell 3\n# detuning (MHz) signal\n" + rows("{x:.18e} {y:.18e}"), {}),
    "no header": (rows("  {x}   {y}"), {"unit": "MHz"}),
    "Keysight": (
        "x-axis,1,2\nsecond,Volt,Volt\n" + rows("{x:+E},{i},{y:+E}", 1e-3),
        RATE | {"columns": [1, 3]},
    ),
    "PicoScope": ("Time;Channel A\n(ms);(V)\n\n" + rows("{x};{y}"), RATE),
    "Tektronix": (
        "Model,MSO54\nHorizontal Units,s\nRecord Length,4\n\nTIME,CH1\n" + rows("{x},{y}", 1e-3),
        RATE,
    ),
    "settings beside the data": (
        rows(",,,{x},{y},", 1e-3).replace(",,,", "Length,4,,", 1).replace(",,,", "Horizontal Units,s,,", 1),
        RATE,
    ),
    "Rigol": ("X,CH1,Start,Increment,\nSequence,Volt,-1.5e-03,1e-03\n" + rows("{i},{y},"), RATE),
    "a ramp": (
        "Time (s),Ramp (V),Diode (V)\n" + rows("{i},{x},{y}", 0.1),
        {"columns": ["ramp", "Diode"], "scan_rate": "10 MHz/V"},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_form_gives_the_same_points(load, name):
    trace = load(FILES[name][0], **FILES[name][1])
    assert_allclose([trace.detuning.m_as("MHz"), trace.signal], list(zip(*POINTS, strict=True)))


def test_rows_with_a_gap_are_left_out_with_a_warning(load):
    with pytest.warns(UserWarning, match="line 2, 4, 6"):
        trace = load(PLAIN.replace("-1.5", "NaN").replace("0.625", "") + "Mean,0.4\n")
    assert trace.signal.tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("content", "keywords", "cause"),
    [
        ("", {}, "no rows"),
        (b"PK\x03\x04", {}, "workbook"),
        (PLAIN.replace(" (MHz)", ""), {}, "no unit"),
        (PLAIN.replace("MHz", "mhz"), {}, "not clear"),
        (PLAIN.replace("MHz", "10 MHz"), {}, "not clear"),
        (PLAIN.replace("(MHz)", "x100 kHz"), {}, "no unit"),
        (PLAIN, {"unit": "kHz"}, "is in MHz"),
        (PLAIN, RATE, "takes no scan rate"),
        (PLAIN.replace("MHz", "ms"), {}, "scan rate"),
        (PLAIN.replace("MHz", "V"), RATE, "is a voltage"),
        (PLAIN.replace("signal", "signal (dBm)"), {}, "logarithmic"),
        (PLAIN.replace("0.75", "0.7S"), {}, "line 3: '0.7S'"),
        (PLAIN.replace("-1.5", "about -1.5"), {}, "line 2"),
        (PLAIN.replace("0.75", "0,75"), {}, "line 3.*more numbers"),
        (PLAIN.replace(".", ","), {}, "commas mark decimals"),
        ("f (kHz);T\n" + rows("{x:,.0f};{y}", 1e3), {}, "thousands or decimals"),
        ("f (MHz),CH1,CH2\n" + rows("{x},{y},{y}"), {}, "3 columns.*'CH2'"),
        (PLAIN, {"columns": [1, 3]}, "not one column"),
    ],
)
def test_what_is_doubtful_is_refused(load, content, keywords, cause):
    with pytest.raises(raq.InputError, match=cause):
        load(content, **keywords)
