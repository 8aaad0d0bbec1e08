"""Build level tables with ARC, the Alkali Rydberg Calculator.

    python atom_data/build.py                                      # the built-in tables, in place
    python -m raq_qutip.atoms.build Potassium39 --out tables       # any alkali class of ARC, into tables/K39

ARC integrates one pair of wavefunctions at a time, which would take hours for all pairs. Here each
wavefunction is computed once and the radial integrals are matrix products, checked against ARC's own.
"""

import argparse
import copy
import csv
import itertools
import math
import os
import re
import tempfile
import tomllib
from collections.abc import Iterable, Sequence
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias
from unittest import mock

import numpy as np
import tomli_w
from scipy import constants

State = tuple[int, int, float]  # n, l, j
Atom: TypeAlias = Any  # an AlkaliAtom of ARC, which is imported only when the script runs

BUILT_IN = ("Caesium", "Rubidium85", "Rubidium87")
MEASURED = tomllib.loads(Path(__file__).with_name("measured.toml").read_text(encoding="utf-8"))
LOWEST_N, HIGHEST_N = 15, 120  # below these, the tables hold the levels whose energies are measured
HIGHEST_PUBLISHED_N = 20  # ARC lists no published dipole above this
BLACKBODY_MARGIN = 50  # blackbody transfer is summed up to this far in n above the highest level
TEMPERATURES = (2, 4, 10, 20, 30, 50, 77, 100, 125, 150, 200, 250, 300, 350, 400, 500, 600, 800, 1000)
# S to H: the tables end at G, which decays to H as well.
SERIES = [(ell, ell + spin) for ell in range(6) for spin in (-0.5, 0.5) if ell + spin > 0]
STEP = 0.001  # in √(r/a0), as ARC takes it
STRIDE = 5  # the integrals need only every fifth point
# Where the vapour-pressure formula ends. ARC takes these numbers as °C; kelvin is the cautious reading.
VAPOUR_LIMIT_K = {"Li": 1000, "Na": 700, "K": 600, "Rb": 550, "Cs": 550}
ATOMIC_DIPOLE = constants.e * constants.value("Bohr radius")
HERTZ_PER_EV = constants.e / constants.h
# δ(nF7/2) − δ(nF5/2) of cesium: Goy, Raimond, Vitrant and Haroche, Phys. Rev. A 26, 2733 (1982).
CESIUM_F_SPLITTING = 0.033537 - 0.033392
# Rubidium's ⟨5P3/2‖d‖5D5/2⟩ as calculated by Hamilton et al., arXiv:2212.10743, over ARC's older value.
# The three 5P–5D lines share one radial integral, so all get this factor.
RUBIDIUM_5P_5D = 1.96 / 2.334


def label(state: State) -> str:
    return f"{state[0]}{'SPDFGH'[state[1]]}{round(2 * state[2])}/2"


def import_arc(home: str) -> ModuleType:
    """ARC keeps databases in the home folder. A fresh one holds no stale value and is shared with nobody."""
    import_module("matplotlib.font_manager")  # first, so that it finds its cache in the real home
    with mock.patch.dict(os.environ, HOME=home, USERPROFILE=home):
        return import_module("arc")


def quantum_defects(arc_class: Atom) -> list[list[list[float]]]:
    """ARC's Rydberg–Ritz coefficients [j = l ∓ 1/2][l][order], with the gaps in them filled."""
    defects = copy.deepcopy(arc_class.quantumDefect)
    if arc_class.elementName == "Cs133":
        defects[1][3][0] = defects[0][3][0] + CESIUM_F_SPLITTING
    for series in defects:
        if not series[4][0]:
            # The polarised core alone: δ = 3α/[4 (l − ½) l (l + ½) (l + 1) (l + 3/2)] for large n.
            # Gallagher, Rydberg Atoms (1994), chapter 17.
            series[4][0] = 3 * arc_class.alpha_d_eff / (4 * 3.5 * 4 * 4.5 * 5 * 5.5)
    return defects


def corrected_atom(arc_class: Atom, alkalis: Sequence[Atom]) -> Atom:
    """ARC's atom, with each isotope's own low levels and the corrections above."""
    measured = MEASURED.get(arc_class.elementName, {}).get("energy", {})
    common = max((other for other in alkalis if other.Z == arc_class.Z), key=lambda other: other.abundance)
    # The normal mass shift: energies scale with the electron's reduced mass.
    mass_shift = arc_class.scaledRydbergConstant / common.scaledRydbergConstant

    class Corrected(arc_class):
        # ARC ships dipoles that it computed earlier; without them it integrates with these energies.
        dipoleMatrixElementFile = quadrupoleMatrixElementFile = ""
        quantumDefect = quantum_defects(arc_class)
        # ARC takes even the ground levels of sodium and potassium from quantum defects.
        minQuantumDefectN = max(arc_class.minQuantumDefectN, arc_class.groundStateN + 3)

        def energy_source(self, n: int, ell: int, j: float) -> str:
            if label((n, ell, j)) in measured:
                return measured[label((n, ell, j))]["source"]
            return "nist" if n < self.minQuantumDefectN and self._getSavedEnergy(n, ell, j) else "defect"

        def getEnergy(self, n: int, ell: int, j: float, s: float = 0.5) -> float:
            """In eV from the ionisation limit."""
            energy, limit = super().getEnergy(n, ell, j, s), self.ionisationEnergy
            match self.energy_source(n, ell, j):
                case "defect":
                    return energy
                case "nist":
                    return (energy + limit) * mass_shift - limit
            return measured[label((n, ell, j))]["value"] * 1e6 / HERTZ_PER_EV - limit

        def getLiteratureDME(self, *both: float, s: float = 0.5) -> tuple[bool, float, list[object]]:
            found, radial, details = super().getLiteratureDME(*both, s=s)
            if self.Z == 37 and {both[:2], both[3:5]} == {(5, 1), (5, 2)}:
                return found, radial * RUBIDIUM_5P_5D, [*details[:3], "arXiv:2212.10743"]
            return found, radial, details

    return Corrected()


def series_states(atom: Atom, ell: int, j: float, highest_n: int) -> list[State]:
    below_ground_n = [n for n, *rest in atom.extraLevels if rest == [ell, j]]
    numbers = {*below_ground_n, *range(max(atom.groundStateN, ell + 1), highest_n + 1)}
    return [(n, ell, j) for n in sorted(numbers)]


def wavefunctions(atom: Atom, states: list[State]) -> np.ndarray:
    """Rows w such that w1 @ w2 is the radial integral. ARC's grids all start at one radius."""
    rows = []
    for n, ell, j in states:
        energy = atom.getEnergy(n, ell, j) / constants.value("Hartree energy in eV")
        # Levels above the tables only add to blackbody sums, for which the coarse grid will do.
        step, stride = (STEP, STRIDE) if n <= HIGHEST_N + 5 else (STEP * STRIDE, 1)
        r, psi = atom.radialWavefunction(
            ell, 0.5, j, energy, atom.alphaC ** (1 / 3), 2.0 * n * (n + 15), step
        )
        r, psi = r[::stride], psi[::stride]
        weight = 2 * np.sqrt(r) * STEP * STRIDE  # the trapezoidal rule in √r
        weight[[0, -1]] /= 2
        rows.append(psi * np.sqrt(r * weight))
    matrix = np.zeros((len(rows), max(map(len, rows))))
    for padded, row in zip(matrix, rows, strict=True):
        padded[: len(row)] = row
    return matrix


class Calculation:
    """Energies (Hz), π dipoles at m_j = 1/2 (e·a0) and squared reduced dipoles, over all states."""

    def __init__(self, atom: Atom, highest_n: int) -> None:
        self.atom = atom
        series = [series_states(atom, ell, j, highest_n) for ell, j in SERIES]
        self.states = [state for states in series for state in states]
        self.index = {state: i for i, state in enumerate(self.states)}
        self.energy = np.array([atom.getEnergy(*state) for state in self.states]) * HERTZ_PER_EV
        self.dipole = np.zeros((len(self.states),) * 2)
        self.strength = np.zeros_like(self.dipole)
        self.references: dict[frozenset[State], str] = {}
        waves = [wavefunctions(atom, states) for states in series]
        for (first, left), (second, right) in itertools.combinations(zip(series, waves, strict=True), 2):
            if second[0][1] - first[0][1] == 1 and abs(second[0][2] - first[0][2]) <= 1:
                self._couple(first, second, left @ right.T)

    def _couple(self, first: list[State], second: list[State], radial: np.ndarray) -> None:
        for (row, a), (column, b) in itertools.product(enumerate(first), enumerate(second)):
            if max(a[0], b[0]) <= HIGHEST_PUBLISHED_N:  # like ARC, prefer a published value
                published, value, details = self.atom.getLiteratureDME(*a, *b)
                if published:
                    radial[row, column] = value
                    self.references[frozenset((a, b))] = str(details[3]).replace(",", "").strip()
        a, b = first[-1], second[-2]
        reduced = self.atom.getReducedMatrixElementJ(*a, *b) / self.atom.getRadialMatrixElement(*a, *b)
        projection = self.atom.getSphericalDipoleMatrixElement(a[2], 0.5, b[2], 0.5, 0)
        block = np.ix_([self.index[state] for state in first], [self.index[state] for state in second])
        self.dipole[block] = self.dipole.T[block] = np.abs(radial * reduced * projection)
        self.strength[block] = self.strength.T[block] = (radial * reduced) ** 2

    def rates(self, state: State) -> list[float]:
        """The spontaneous decay rate, then the blackbody rate at each temperature, in 1/s.

        A = ω³ |⟨j‖d‖j′⟩|² / [3π ε0 ħ c³ (2j + 1)]. Γ0 = Σ A over the lower levels, and
        Γbb = Σ A / (exp(ħω/kT) − 1) over all levels: Beterov et al., Phys. Rev. A 79, 052504 (2009).
        """
        i = self.index[state]
        coupled = (self.strength[i] > 0) & (self.energy != self.energy[i])
        omega = 2 * np.pi * (self.energy[i] - self.energy[coupled])
        einstein = np.abs(omega) ** 3 * self.strength[i, coupled] * ATOMIC_DIPOLE**2 / (2 * state[2] + 1)
        einstein /= 3 * np.pi * constants.epsilon_0 * constants.hbar * constants.c**3
        ratio = constants.hbar * np.abs(omega) / (constants.k * np.array(TEMPERATURES)[:, None])
        photons = np.exp(-ratio) / -np.expm1(-ratio)
        return [einstein[omega > 0].sum(), *np.round(photons @ einstein, 6)]

    def check_against_arc(self, pairs: list[tuple[State, State]]) -> float:
        """The largest relative deviation from ARC's integrals, over some optical, near and far lines."""
        pairs = [pair for pair in pairs if frozenset(pair) not in self.references]
        near = [(a, b) for a, b in pairs if abs(a[0] - b[0]) <= 2]
        optical = [(a, b) for a, b in pairs if a[0] < LOWEST_N]
        worst = 0.0
        for group in (optical, near, pairs):
            for a, b in group[:: len(group) // 12 + 1]:
                expected = abs(self.atom.getDipoleMatrixElement(*a, 0.5, *b, 0.5, 0))
                deviation = abs(self.dipole[self.index[a], self.index[b]] - expected)
                if deviation > 1e-4 * expected + 1e-6:
                    raise SystemExit(
                        f"{label(a)}–{label(b)} is {deviation:.3g} off ARC's {expected:.6g} e·a0."
                    )
                worst = max(worst, deviation / expected)
        return worst


def vapour_pressure(atom: Atom) -> list[dict[str, object]]:
    """ARC's formula for each phase, log10(p/Pa) = a − b/T + c·log10(T), solved from three of its values."""
    limit = VAPOUR_LIMIT_K[re.sub(r"\d", "", atom.elementName)]
    pieces = []
    for low, high in ((298, atom.meltingPoint), (atom.meltingPoint, limit)):
        kelvin = np.array([0.7, 0.8, 0.9]) * high if low == 298 else np.linspace(low + 1, high - 1, 3)
        terms = np.stack([np.ones(3), -1 / kelvin, np.log10(kelvin)], axis=1)
        solution = np.linalg.solve(terms, [math.log10(atom.getPressure(t)) for t in kelvin])
        a, b, c = (round(float(value), 6) + 0.0 for value in solution)
        pieces.append({"range": [f"{low:g} K", f"{high:g} K"], "a": a, "b": b, "c": c})
    return pieces


def hyperfine_constants(atom: Atom, states: list[State]) -> dict[str, dict[str, str]]:
    """A and B of the ground level and of the low P levels, wherever they are measured."""
    measured = MEASURED.get(atom.elementName, {}).get("hyperfine", {})
    table = {}
    for state in states[:1] + [state for state in states if state[1] == 1 and state[0] < LOWEST_N]:
        row = measured.get(label(state))
        if row is None:
            try:
                a, b = atom.getHFSCoefficients(*state)
            except ValueError:
                continue
            row = {"A": a / 1e6, "B": b / 1e6, "source": "hyperfine"}
        table[label(state)] = {**row, "A": f"{row['A']:.12g} MHz", "B": f"{row['B']:.12g} MHz"}
    return table


def description(atom: Atom, states: list[State]) -> dict[str, object]:
    hyperfine = hyperfine_constants(atom, states)
    cited = {atom.energy_source(*state) for state in states} | {row["source"] for row in hyperfine.values()}
    arc = f"ARC {metadata.version('ARC-Alkali-Rydberg-Calculator')}"
    return {
        "format": 1,
        "name": atom.elementName,
        "mass": f"{atom.mass:.10e} kg",
        "nuclear_spin": float(atom.I),
        "abundance": atom.abundance,
        "sources": {
            "mass": f"NIST Atomic Weights and Isotopic Compositions, through {arc}",
            "nuclear_spin": arc,
            "abundance": f"NIST Atomic Weights and Isotopic Compositions, through {arc}",
            "hyperfine": f"Steck's D line data, Arimondo et al. (1977) or Falke et al. (2006), through {arc}",
            "vapour_pressure": f"Alcock, Itkin and Horrigan, Can. Metall. Q. 23, 309 (1984), through {arc}",
            "nist": f"energy measured, from the NIST level list in {arc}, with the normal mass shift",
            "defect": f"energy from the quantum defects in {arc}, completed as build.py says",
            "model": f"dipole from the model-potential wavefunctions of {arc}",
            "rates": "sums over the bound levels, with these energies and dipoles",
            **{key: text for key, text in MEASURED["sources"].items() if key in cited},
        },
        "hyperfine": hyperfine,
        "vapour_pressure": vapour_pressure(atom),
    }


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def build(atom: Atom, out: Path) -> None:
    calculation = Calculation(atom, HIGHEST_N + BLACKBODY_MARGIN)
    index, energy = calculation.index, calculation.energy
    states = [
        (n, ell, j)
        for n, ell, j in calculation.states
        if ell <= 4 and (LOWEST_N <= n <= HIGHEST_N or atom.energy_source(n, ell, j) != "defect")
    ]
    states.sort(key=lambda state: energy[index[state]])
    pairs = [(a, b) for a, b in itertools.combinations(states, 2) if calculation.dipole[index[a], index[b]]]
    deviation = calculation.check_against_arc(pairs)

    folder = out / atom.elementName
    folder.mkdir(parents=True, exist_ok=True)
    write_csv(
        folder / "levels.csv",
        ["level", "energy_GHz", "decay_per_s", *(f"blackbody_{t}K_per_s" for t in TEMPERATURES), "source"],
        (
            [
                label(state),
                f"{(energy[index[state]] - energy[index[states[0]]]) / 1e9:.7f}",
                *(f"{rate:.6g}" for rate in calculation.rates(state)),
                atom.energy_source(*state),
            ]
            for state in states
        ),
    )
    write_csv(
        folder / "dipoles.csv",
        ["lower", "upper", "dipole_ea0", "source"],
        (
            [
                label(a),
                label(b),
                f"{calculation.dipole[index[a], index[b]]:.6g}",
                calculation.references.get(frozenset((a, b)), "model"),
            ]
            for a, b in pairs
        ),
    )
    text = tomli_w.dumps(description(atom, states))
    (folder / "species.toml").write_text(text, encoding="utf-8", newline="\n")
    print(
        f"{folder}: {len(states)} levels, {len(pairs)} dipoles; a sample is within {deviation:.1e} of ARC's"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Build level tables with ARC.")
    parser.add_argument("atoms", nargs="*", help="alkali classes of ARC, such as Sodium")
    parser.add_argument("--out", type=Path, help="gets a folder for each atom (default: here)")
    arguments = parser.parse_args()
    names = arguments.atoms or BUILT_IN
    out = arguments.out or (Path() if arguments.atoms else Path(__file__).parent)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        try:
            arc = import_arc(home)
        except ModuleNotFoundError as error:
            parser.error(f"{error}. Install ARC with: pip install ARC-Alkali-Rydberg-Calculator")
        choices = [name for name in arc.alkali_atom_data.__all__ if name != "Hydrogen"]
        for name in names:
            if name not in choices:
                parser.error(f"ARC has no alkali {name!r}. The choices are: {', '.join(choices)}.")
        for name in names:
            build(corrected_atom(getattr(arc, name), [getattr(arc, other) for other in choices]), out)


if __name__ == "__main__":
    main()
