"""A real cell's work in CPU time, beside what the exact rules would take: python -m benchmarks.real_cell

Where the exact rules would take many minutes, a part of the work is timed both ways, and its ratio is shown.
"""

import os
import resource
import time
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import raq_qutip as raq
from benchmarks.harness import benchmark, duration, header, keep_to_one_core, row
from benchmarks.scenarios import edited
from raq_qutip.cli.receiver_report import receiver_facts
from raq_qutip.physics import series, time_domain
from raq_qutip.physics.accuracy import EXACT
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver.adapter import _tables, building
from raq_qutip.waveform import Transceiver

_LABORATORY = raq.load_scenario("laboratory")
_DELIVERED = {"readout.distortion": True}
_SUB_BANDS = np.linspace(6250, 93750, 8)
_BITS = 1e6


def _cpu(work: Callable[[], Any]) -> float:
    """With an empty cache."""
    _tables.clear()
    building._in_memory.clear()
    with TemporaryDirectory() as folder:
        os.environ["RAQ_QUTIP_CACHE_DIR"] = folder
        start = time.process_time()
        work()
        return time.process_time() - start


def _exact_over_fitted(scenario: raq.Scenario, work: Callable[[VapourCell], Any]) -> float:
    cell = VapourCell(scenario.si).fitted
    exact = cell.at_accuracy(EXACT)
    assert cell.rings and exact.rings  # they are chosen once for a cell
    return _cpu(lambda: work(exact)) / _cpu(lambda: work(cell))


def _study(name: str, scenario: raq.Scenario, ratio: float) -> None:
    seconds = _cpu(lambda: raq.simulate(scenario, 1000, workers=1, progress=False))
    row(f"{name}: all schemes, 1,000 trials", duration(seconds), f"{ratio:.0f}", "an LO point's sub-bands")


def _studies() -> None:
    def sub_bands(cell: VapourCell) -> None:
        cell.signals(cell.lo, _SUB_BANDS)

    three, warm = edited(_DELIVERED, 3, "laboratory"), raq.load_scenario("warm-cell")
    ratio = _exact_over_fitted(_LABORATORY, sub_bands)
    _study("`laboratory` at 10 dBm", _LABORATORY, ratio)
    print(
        f"(The process has taken {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB so far.)"
    )
    _study("at 30 dBm", _LABORATORY.replace({"uplink.power": "30 dBm"}), ratio)
    _study("with a third band", three, _exact_over_fitted(three, sub_bands))
    _study("`warm-cell`", warm, _exact_over_fitted(warm, sub_bands))


def _receivers() -> None:
    def one_if(cell: VapourCell) -> None:
        cell.signals(cell.lo, _SUB_BANDS[3:4])

    def points(cell: VapourCell) -> None:
        cell.solve(cell.tree.scanned(cell.lo, "probe", np.linspace(-2e7, 2e7, 8)), order=0)

    ratio = f"{_exact_over_fitted(_LABORATORY, one_if):.0f}", "one IF"
    row("`raq-qutip receiver`", duration(_cpu(lambda: receiver_facts(raq.Receiver(_LABORATORY)))), *ratio)
    edits = {"probe.power": "31 uW"}
    seconds = _cpu(lambda: raq.Receiver(_LABORATORY.replace(edits)).sensitivity(frequency="50 kHz"))
    row("a new cell and its sensitivity at one IF", duration(seconds), *ratio)
    detuning = raq.Quantity(np.linspace(-30, 30, 400), "MHz")
    seconds = _cpu(lambda: raq.Receiver(_LABORATORY).spectrum(detuning))
    row(
        "a spectrum of 400 points",
        duration(seconds),
        f"{_exact_over_fitted(_LABORATORY, points):.0f}",
        "8 points",
    )


def _bits() -> None:
    def frames(trials: int) -> Any:
        return raq.simulate(
            _LABORATORY, trials, schemes="qsdma-noopt", waveform=True, workers=1, progress=False
        )

    trials = int(np.ceil(_BITS / float(frames(1).bits.sum())))
    seconds = _cpu(lambda: frames(trials))

    # A piece of one cell's signal at 10 dBm, through the series and through the integrator.
    cell, link = VapourCell(_LABORATORY.si), Transceiver(_LABORATORY)
    step, samples = float(np.diff(link.times.m_as("s"))[0]), 256
    spectrum = np.zeros((1, samples, cell.bands), complex)
    lines = np.flatnonzero(np.abs(np.fft.fftfreq(samples, step) - 5e4) < 5e4)
    spectrum[0, lines] = np.random.default_rng(0).normal(size=(len(lines), 2 * cell.bands)).view(complex)
    envelope = np.fft.ifft(spectrum, axis=1)
    envelope *= float(frames(8).signal_to_lo.mean()) * cell.lo / envelope.std()
    hertz = np.fft.fftfreq(samples, step)[lines]
    gain = np.exp(cell.log_transmission(cell.lo).value) * cell.sideband_response(cell.lo, hertz)
    linear = np.zeros(samples, complex)
    linear[lines] = (gain * np.fft.fft(envelope[0], axis=0)[lines]).sum(axis=1)
    ours = (
        np.fft.ifft(linear).real + series.distortion(cell, cell.lo[None], envelope, step, np.zeros(0))[0][0]
    )
    start = time.process_time()
    theirs = time_domain.transmission(cell, cell.lo[None], step * np.arange(samples), envelope, step)[0]
    per_sample = (time.process_time() - start) / samples
    late = slice(samples // 3, -8)
    error = 20 * np.log10(np.std((ours - theirs)[late]) / np.std(theirs[late]))
    exact = per_sample * trials * _LABORATORY.si.array.elements * len(link.times)
    row(
        f"a million bits, {error:.0f} dB from the master equation",
        duration(seconds),
        f"{exact / seconds:,.0f}",
        "256 samples",
    )


def _other_cells() -> None:
    header("A new cell and its sensitivity", "CPU time", "over `laboratory`")

    def new_cell(scenario: raq.Scenario) -> float:
        raq.Receiver(scenario).sensitivity(frequency="50 kHz")  # the first of a ladder builds its operators
        return _cpu(lambda: raq.Receiver(scenario).sensitivity(frequency="50 kHz"))

    baseline = new_cell(_LABORATORY)
    ladders = {
        "Cs133": ("6P", "47D", "48P3/2", "45F"),
        "Rb85": ("5P", "50D", "51P3/2", "48F"),
        "Rb87": ("5P", "53D", "54P3/2", "51F"),
    }
    for species, (probe, control, first, second) in ladders.items():
        for line, j in (("D2", 3), ("D1", 1)):
            for rabi in ("8 MHz", "30 MHz"):
                scenario = {
                    "species": species,
                    "cell": {"length": "2 cm"},
                    "probe": {"level": f"{probe}{j}/2", "rabi": rabi, "waist": "0.4 mm"},
                    "control": {"level": f"{control}{j + 2}/2", "rabi": "2 MHz", "waist": "0.5 mm"},
                    "bands": [{"level": first}, {"level": f"{second}{j + 4}/2"}],
                }
                seconds = new_cell(raq.load_scenario(scenario))
                row(f"{species}, {line}, {rabi}", duration(seconds), f"{seconds / baseline:.1f}")


if __name__ == "__main__":
    keep_to_one_core()
    with benchmark():
        raq.simulate(edited(_DELIVERED, 1, "laboratory"), 8, waveform=True, progress=False)  # compiles
        header("Work", "CPU time", "exact rules over ours", "timed on")
        _studies()
        _receivers()
        _bits()
        _other_cells()
