import pytest

import raq_qutip as raq
from raq_qutip.study import parse_sweeps


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("uplink.power=−10 dBm:30 dBm:3", ["-10 dBm", "10 dBm", "30 dBm"]),
        ("uplink.power=0 dBm:0 dBW:3", ["0 dBm", "15 dBm", "30 dBm"]),
        ("uplink.power=1 mW:1 W:4:log", ["1 mW", "10 mW", "100 mW", "1000 mW"]),
        ("uplink.power=0 dBm:1 W:3:log", ["0 dBm", "15 dBm", "30 dBm"]),
        ("cell.length = 0,1 cm : 5 mm : 5", ["0.1 cm", "0.2 cm", "0.3 cm", "0.4 cm", "0.5 cm"]),
        ("cell.temperature=20 °C:313.15 K:3", ["20 °C", "30 °C", "40 °C"]),
        ("probe.rabi=2*pi*4 MHz:8 MHz:3", ["4 MHz", "6 MHz", "8 MHz"]),
        ("probe.detuning=-1 kHz:-100 kHz:3:log", ["-1 kHz", "-10 kHz", "-100 kHz"]),
        ("readout.efficiency=0.5:90 %:3", ["0.5", "0.7", "0.9"]),
        ("uplink.path_loss_exponent=2:3:3", [2, 2.5, 3]),
        ("array.elements=2:8:4", [2, 4, 6, 8]),
        ("array.elements=1:64:4:log", [1, 4, 16, 64]),
        ("options.rician.k_factor=0 dB:10 dB:3", ["0 dB", "5 dB", "10 dB"]),
        ("options.rician.k_factor=0:1:3", [0, 0.5, 1]),
        ("cell.length=1 cm;2,5 cm", ["1 cm", "2,5 cm"]),
        ("cell.length=1 cm", ["1 cm"]),
        ("cell.doppler=false;true", [False, True]),
        ("bands.0.level=48P3/2;49P3/2", ["48P3/2", "49P3/2"]),
        ("uplink.distance=[1 km; 2 km];[2 km, 3 km]", [["1 km", "2 km"], ["2 km", "3 km"]]),
    ],
)
def test_ranges_and_lists(text, values):
    assert parse_sweeps(text) == {text.partition("=")[0].strip(): values}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cell.length", "names no path"),
        ("cell.lenght=1 cm;2 cm", "Did you mean 'length'"),
        ("cell.length=1:3 cm:3", "bare number"),
        ("cell.length=1 cm:3 GHz:3", "cell.length"),
        ("cell.length=1,500 m:3 km:3", "ambiguous"),
        ("cell.length=1 cm:3 cm", "start:stop:count"),
        ("cell.length=1 cm:3 cm:3:exp", "start:stop:count"),
        ("cell.length=1 cm:0.5 cm:3 cm", "number of points"),
        ("cell.length=1 cm:3 cm:999999999", "2 to 100,000"),
        ("cell.length=1 cm;;2 cm", "empty value"),
        ("cell.length=1,2 cm", "ambiguous.*semicolons"),
        ("array.elements=2,4", "semicolons"),
        ("cell.length=", "empty value"),
        ("probe.detuning=-1 MHz:1 MHz:3:log", "cross zero"),
        ("cell.temperature=20 °C:80 °C:3:log", "in K"),
        ("uplink.power=10 dBm:30 dBm:3:log", "logarithmic already"),
        ("uplink.power=0 dBm:1 W:3", "ambiguous"),
        ("array.elements=1:10:3", "not whole.*1;6;10"),
        ("control.level=47D5/2:50D5/2:4", "list its values"),
        (["cell.length=1 cm", "cell.length=2 cm"], "twice"),
    ],
)
def test_what_is_unclear_is_refused(text, message):
    with pytest.raises(raq.InputError, match=message):
        parse_sweeps(text)
