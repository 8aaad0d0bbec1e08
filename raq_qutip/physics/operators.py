"""The physics of one atom, as QuTiP operators in rad/s. Every solver takes its terms from here."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import qutip

from raq_qutip._numerics.aliases import Booleans, Floats
from raq_qutip.physics.levels import Field, LevelTree


@dataclass(frozen=True, eq=False)
class AtomModel:
    """All that a solver knows of an atom: dρ/dt = −i[H, ρ] + Σ (C·ρ·C† − {C†·C, ρ}/2).

    H = fixed + Σ parameter_k·terms_k, for the parameters of a `LevelTree`. A signal with the complex
    envelope s in band m adds Re s·terms_m + Im s·quadratures_m.
    """

    fixed: qutip.Qobj
    terms: list[qutip.Qobj]
    quadratures: list[qutip.Qobj]
    collapse: list[qutip.Qobj]
    coherence: qutip.Qobj  # its mean is ρ21, whose imaginary part absorbs the probe
    rydberg: qutip.Qobj  # its mean is the population of the Rydberg levels
    doppler_shift: Floats  # of each parameter, for the velocity √(kT/m)
    labels: tuple[str, ...]  # of the states
    is_ground: Booleans  # of each state
    m_f: Floats | None = None  # of each state, if they are sublevels
    followed: Booleans | None = None  # (state, state): a reduction takes the other elements of ρ for zero

    def hamiltonian(self, parameters: Floats) -> qutip.Qobj:
        pairs = zip(parameters, self.terms, strict=True)
        return sum((float(value) * term for value, term in pairs), self.fixed)


def atom_model(tree: LevelTree) -> AtomModel:
    """One state for each level (Zhu and Dai, arXiv:2509.07832, eqs. (2) and (3))."""

    def jump(to: str, start: str) -> qutip.Qobj:
        return qutip.projection(len(tree.levels), tree.levels.index(to), tree.levels.index(start))

    jumps = [
        *((field.decay, jump(field.decays_to, field.level)) for field in tree.fields),
        *((tree.si.cell.transit_rate, jump(tree.ground, level)) for level in tree.levels),
    ]
    return assemble(tree, tree.levels, lambda field: jump(*(field.level, field.start)[:: field.sign]), jumps)


def assemble(
    tree: LevelTree,
    levels: list[str],
    raising: Callable[[Field], qutip.Qobj],
    jumps: list[tuple[float, qutip.Qobj]],
) -> AtomModel:
    """The model in the rotating frame, from each state's level and the ``jumps`` with their rates.

    A field of Rabi frequency Ω adds (Ω/2)·raising + h.c. to H/ħ, and its detuning Δ adds −s·Δ to the
    diagonal of every level beyond it, with s = +1 if it leads upward and −1 if downward.
    """
    dipoles = {field: raising(field) for field in tree.fields}

    def projector(chosen: Iterable[str]) -> qutip.Qobj:
        return qutip.qdiags(np.isin(levels, list(chosen)).astype(float), 0).to("csr")

    def coupling(field: Field, rabi: complex) -> qutip.Qobj:
        # Of the field Re[Ω·exp(iωt)], the part that turns as exp(−iωt) lifts the atom.
        lifting = rabi.conjugate() / 2 * dipoles[field]
        return lifting + lifting.dag()

    def detuning(field: Field) -> qutip.Qobj:
        return -field.sign * projector(tree.beyond(field))

    rydberg = projector(tree.rydberg_levels)
    processes = [
        *jumps,
        *((2 * math.pi * laser.linewidth, projector(tree.beyond(laser))) for laser in tree.lasers),
        (2 * tree.si.cell.dephasing, rydberg),
    ]
    per_field = list(zip(tree.bands, tree.rabi_per_field.tolist(), strict=True))
    return AtomModel(
        fixed=sum((band.detuning * detuning(band) for band in tree.bands), projector([])),
        terms=[
            *(coupling(band, rabi) for band, rabi in per_field),
            *(coupling(laser, 1) for laser in tree.lasers),
            *(detuning(laser) for laser in tree.lasers),
        ],
        quadratures=[coupling(band, 1j * rabi) for band, rabi in per_field],
        collapse=[math.sqrt(rate) * operator for rate, operator in processes if rate > 0],
        coherence=dipoles[tree.lasers[0]].dag(),
        rydberg=rydberg,
        doppler_shift=tree.doppler_shift(tree.si.mass),
        labels=tuple(levels),
        is_ground=np.isin(levels, tree.ground),
    )
