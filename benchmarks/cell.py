"""The cell model beside QuTiP and rydiqule: python -m benchmarks.cell"""

import math
from importlib.util import find_spec

import numpy as np
import qutip
from scipy.constants import Boltzmann, hbar

import raq_qutip as raq
from benchmarks.harness import benchmark, duration, header, row, seconds
from benchmarks.scenarios import edited

_FIELDS = np.geomspace(3e-3, 1, 100)
_GRID = raq.Quantity(np.stack(np.meshgrid(_FIELDS, _FIELDS, indexing="ij"), axis=-1), "V/m")
_MEGA = 1e-6  # rydiqule counts in Mrad/s


def _rydiqule_coherence(scenario: raq.Scenario) -> np.ndarray:
    """|Im ρ21| on the grid, by its exact Doppler solver."""
    import rydiqule

    si = scenario.si
    sensor = rydiqule.Sensor(5, vP=math.sqrt(2 * Boltzmann * si.cell.temperature / si.mass))
    for states, beam, direction in (((0, 1), si.probe, 1), ((1, 2), si.control, -1)):
        wave_vector = (direction * 2 * math.pi / beam.wavelength * _MEGA, 0, 0)
        sensor.add_coupling(
            states, rabi_frequency=beam.rabi * _MEGA, detuning=beam.detuning * _MEGA, kvec=wave_vector
        )
        sensor.add_decoherence(states[::-1], beam.decay * _MEGA)
    for level, band in enumerate(si.bands, 3):
        detuning = (band.detuning if band.above else -band.detuning) * _MEGA
        sensor.add_coupling(
            (2, level), rabi_frequency=band.dipole * _FIELDS / hbar * _MEGA, detuning=detuning
        )
        sensor.add_decoherence((level, 0), band.decay * _MEGA)
    return np.abs(rydiqule.solve_doppler_analytic(sensor).rho_ij(1, 0).imag)


def _bare_solve(hamiltonian: qutip.Qobj, collapse: list[qutip.Qobj]) -> np.ndarray:
    matrix = qutip.liouvillian(hamiltonian, collapse).full()
    matrix[0] = np.eye(hamiltonian.shape[0]).ravel()
    return np.linalg.solve(matrix, np.eye(len(matrix))[0])


def _grids() -> None:
    header("100 × 100 LO grid", "Ours, with gains", "Theirs, steady states alone", "ratio")
    cold = raq.Receiver("dual-band")
    collapse, hamiltonians = cold.collapse_operators(), [cold.hamiltonian(lo) for lo in _GRID[50]]
    theirs = 100 * seconds(lambda: [qutip.steadystate(one, collapse) for one in hamiltonians])
    ours = seconds(lambda: cold.response(_GRID), 10)
    row("cold; `qutip.steadystate`", duration(ours), duration(theirs), f"{theirs / ours:,.0f}")
    # Some releases of QuTiP spend most of that time on switching their options, so here is the bare work too.
    theirs = 100 * seconds(lambda: [_bare_solve(one, collapse) for one in hamiltonians])
    row(
        "cold; `qutip.liouvillian` and a dense solve",
        duration(ours),
        duration(theirs),
        f"{theirs / ours:,.0f}",
    )
    moving = raq.Receiver(edited({"cell.doppler": True}))
    ours = seconds(lambda: moving.response(_GRID))
    if find_spec("rydiqule") is None:
        row("Doppler", duration(ours), 'needs pip install ".[benchmark]"', "")
        return
    theirs = seconds(lambda: _rydiqule_coherence(moving.scenario))
    row("Doppler; rydiqule's exact solver", duration(ours), duration(theirs), f"{theirs / ours:.1f}")
    in_rows = seconds(lambda: [moving.response(lo) for lo in _GRID])
    row("the same, with every point solved", duration(in_rows), duration(theirs), f"{theirs / in_rows:.1f}")
    difference = np.abs(
        _rydiqule_coherence(moving.scenario) / -moving.response(_GRID).coherence.imag - 1
    ).max()
    print(f"\nThe largest relative difference from rydiqule in Im ρ21 is {difference:.0e}.")


if __name__ == "__main__":
    with benchmark():
        _grids()
