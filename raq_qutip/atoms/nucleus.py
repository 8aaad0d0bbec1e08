"""What belongs to one isotope: its nuclear spin, natural abundance and hyperfine constants."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import NamedTuple

from raq_qutip.atoms.level import Level, parse_level
from raq_qutip.errors import InputError
from raq_qutip.units import Quantity, to_si

# As written in species.toml, for messages.
EXAMPLES = {
    "nuclear_spin": "nuclear_spin = 1.5",
    "abundance": "abundance = 0.2783",
    "hyperfine": '{A = "84.72 MHz", B = "12.50 MHz"}',
}
_SPINS = {f"{twice}/2": twice / 2 for twice in range(21)}


class Hyperfine(NamedTuple):
    """The magnetic-dipole constant `A` and the electric-quadrupole constant `B` of a level, as frequencies.

    With K = F(F + 1) − I(I + 1) − J(J + 1), the hyperfine level F lies above the level's energy by

        ΔE/h = A K/2 + B [3K(K + 1)/2 − 2I(I + 1) J(J + 1)] / [4I(2I − 1) J(2J − 1)].

    B is 0 unless both I and J exceed 1/2. Arimondo, Inguscio and Violino, Rev. Mod. Phys. 49, 31 (1977).

    >>> import raq_qutip as raq
    >>> a, b = raq.species("Rb87").hyperfine("5P3/2")
    >>> round(a.m_as("MHz"), 2), round(b.m_as("MHz"), 2)
    (84.72, 12.5)
    """

    A: Quantity
    B: Quantity


class Nucleus(NamedTuple):
    """None stands for a value that the species does not give."""

    spin: float | None
    abundance: float | None
    hyperfine: dict[str, tuple[float, float]]  # A and B of each level, in Hz


def parse_nucleus(spin: object, abundance: object, hyperfine: object, levels: Collection[str]) -> Nucleus:
    nuclear_spin = None if spin is None else _parse_spin(spin)
    share = None if abundance is None else to_si(abundance, "fraction", "abundance", sign="nonnegative")
    if share is not None and share > 1:
        raise InputError(f"abundance is {abundance!r:.60}. Write a fraction up to 1, such as 0.28 or '28 %'.")
    if hyperfine is None:
        hyperfine = {}
    if not isinstance(hyperfine, Mapping):
        raise InputError(
            f"hyperfine must give each level a table like {EXAMPLES['hyperfine']}, not {hyperfine!r:.80}."
        )
    constants = {}
    for text, table in hyperfine.items():
        if nuclear_spin is None:
            raise InputError(f"hyperfine needs the nuclear spin. Add it, such as {EXAMPLES['nuclear_spin']}.")
        try:
            level = parse_level(text)
        except InputError as error:
            raise InputError(f"hyperfine: {error}") from None
        if str(level) not in levels:
            raise InputError(f"hyperfine: the level {level} has no energy. Add it to the levels.")
        if str(level) in constants:
            raise InputError(f"hyperfine: the level {level} is listed twice. Keep one.")
        constants[str(level)] = _parse_constants(table, level, nuclear_spin)
    return Nucleus(nuclear_spin, share, constants)


def _parse_spin(spin: object) -> float:
    value = _SPINS.get(spin.replace(" ", "")) if isinstance(spin, str) else spin
    if isinstance(value, bool) or not isinstance(value, Real) or value not in _SPINS.values():
        raise InputError(
            f"nuclear_spin is {spin!r:.60}. Write a multiple of 1/2 from 0 to 10, such as 1.5 or '3/2'."
        )
    return float(value)


def _parse_constants(table: object, level: Level, spin: float) -> tuple[float, float]:
    key = f"hyperfine.{level}"
    if not isinstance(table, Mapping) or not {"A"} <= table.keys() <= {"A", "B", "source"}:
        raise InputError(
            f"{key} takes A, and optionally B and source, like {EXAMPLES['hyperfine']}, not {table!r:.120}."
        )
    a, b = (to_si(table.get(name, "0 Hz"), "frequency", f"{key}.{name}") for name in "AB")
    if a and not spin:
        raise InputError(f"{key}.A must be 0, because the nuclear spin is 0.")
    if b and min(spin, level.j) < 1:
        raise InputError(f"{key}.B must be 0: a quadrupole term needs both I and J above 1/2.")
    return a, b


def coupled_momenta(j: float, spin: float) -> list[float]:
    """F = |J − I|, …, J + I."""
    return [abs(j - spin) + step for step in range(round(2 * min(j, spin)) + 1)]


def hyperfine_shift(constants: tuple[float, float], f: float, j: float, spin: float) -> float:
    """ΔE/h of the hyperfine level F, by the formula under `Hyperfine`, from A and B in Hz."""
    (a, b), squares = constants, spin * (spin + 1) * j * (j + 1)
    k = f * (f + 1) - spin * (spin + 1) - j * (j + 1)
    if min(spin, j) < 1:
        return a * k / 2
    return a * k / 2 + b * (1.5 * k * (k + 1) - 2 * squares) / (4 * spin * (2 * spin - 1) * j * (2 * j - 1))
