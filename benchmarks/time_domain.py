"""The compiled time domain beside ``qutip.mesolve``: python -m benchmarks.time_domain"""

from functools import partial

import numpy as np

import raq_qutip as raq
from benchmarks.harness import benchmark, duration, header, row, seconds
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.validation import mesolve

# name: (preset, waveforms, µs, peak field in V/m)
CASES = {
    "`dual-band`, 200 µs, weak": ("dual-band", 256, 200, 2e-3),
    "`dual-band`, 40 µs, twice the LO": ("dual-band", 256, 40, 8e-2),
    "`warm-cell`, 10 µs": ("warm-cell", 32, 10, 2e-2),
}


def _compare(name: str, preset: str, waveforms: int, microseconds: int, field: float) -> None:
    receiver, times = raq.Receiver(preset), np.linspace(0, microseconds * 1e-6, 5 * microseconds + 1)
    cell, tones = VapourCell(receiver.scenario.si), np.exp(2j * np.pi * np.outer(times, [100e3, 70e3]))
    signals = field * np.exp(1j * np.arange(waveforms))[:, None, None] * tones
    ours = partial(receiver.time_response, raq.Quantity(times, "s"), raq.Quantity(signals, "V/m"))
    found, expected, repeats = ours().magnitude[0], [], 1 if cell.si.cell.doppler else 10
    theirs = seconds(lambda: expected.append(mesolve.transmission(cell, cell.lo, times, signals[0])), repeats)
    error = np.abs(found / found[0] * expected[0][0] - expected[0]).max() / np.ptp(expected[0])
    each = seconds(ours, max(repeats, 2)) / waveforms
    row(name, duration(theirs), duration(each), f"{theirs / each:,.0f}", f"{error:.0e}")


if __name__ == "__main__":
    with benchmark():
        header(
            "Two tones that start abruptly", "`mesolve`", "ours, in a batch", "ratio", "error over the swing"
        )
        for case in CASES.items():
            _compare(case[0], *case[1])
