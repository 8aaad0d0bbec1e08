"""What a receiver's methods return: frozen records of arrays and quantities."""

import html
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.units import Quantity


class Record:
    """Prints one field a line, with small arrays in full and large ones by their shape."""

    def _lines(self) -> list[tuple[str, str]]:
        return [(name, _shown(value)) for name, value in vars(self).items()]

    def __repr__(self) -> str:
        return "\n".join([type(self).__name__, *(f"  {name}: {text}" for name, text in self._lines())])

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, self._lines())


def html_table(title: str, lines: list[tuple[str, str]]) -> str:
    cell = '<td style="text-align:left">{}</td>'
    rows = ("".join(cell.format(html.escape(text)) for text in line) for line in lines)
    table = f"<b>{html.escape(title)}</b><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'  # a user's dollar signs stay text


def _shown(value: object) -> str:
    if isinstance(value, str):
        return value
    array = np.asarray(getattr(value, "magnitude", value))
    unit = f" {value.units:~P}" if hasattr(value, "units") else ""
    if array.size > 12:
        return f"array of shape {array.shape}" + (f", in{unit}" if unit else "")
    return " ".join(np.array2string(array, separator=", ", formatter={"all": "{:.5g}".format}).split()) + unit


@dataclass(frozen=True, eq=False, repr=False)
class Response(Record):
    """The steady state at LO points of shape (..., band), and its response to slow, weak signals.

    >>> import raq_qutip as raq
    >>> round(float(raq.Receiver("dual-band").response().transmission), 4)
    0.0167
    """

    lo: Quantity
    """The LO fields (..., band)."""
    coherence: Complexes
    """ρ21 = <2|ρ|1> (...) at the cell's entrance, complex. Absorption has Im ρ21 < 0."""
    transmission: Floats
    """The share of the probe's power that leaves the cell (...)."""
    photocurrent: Quantity
    """I = η·e·P0·T/(h·f_p) (...)."""
    transconductance: Quantity
    """g_m = (1/L)·∂I/∂E_m (..., band), with its sign."""
    jacobian: Quantity
    """J_mn = ∂g_m/∂E_n (..., band, band)."""
    noise_temperature: Quantity
    """All the noise of one cell, referred to each band's input: C_tot[0, 0]/((g·C_sig)²·k·BW)."""


@dataclass(frozen=True, eq=False, repr=False)
class Link(Record):
    """The linear model y = Σ_m gain_m·H_m·x_m + w, for transmitted signals x in √W, as plain arrays.

    >>> import raq_qutip as raq
    >>> link = raq.Receiver("dual-band").link()
    >>> link.gain.shape, link.noise_covariance.shape
    ((2,), (5, 5))
    """

    gain: Floats | Complexes
    """g·C_sig (..., band), in 1/√W. It is complex at an IF."""
    noise_covariance: Floats
    """C_tot (..., element, element), the covariance of w over the full bandwidth. It has no unit."""


@dataclass(frozen=True, eq=False, repr=False)
class NoiseBudget(Record):
    """One cell's noise by source. The sources are independent, so shares and temperatures add.

    >>> import raq_qutip as raq
    >>> budget = raq.Receiver("dual-band").noise_budget()
    >>> budget.sources[budget.share.argmax()]
    'bias resistor'
    """

    sources: tuple[str, ...]
    """Each band's blackbody field, then shot, laser intensity, bias resistor and the amplifier's two."""
    current_density: Quantity
    """The single-sided noise current (source,) at the amplifier's input, in A/√Hz. These add in squares."""
    share: Floats
    """Each source's share (source,) of the noise power."""
    temperature: Quantity
    """Each source's part (source, band) of each band's noise temperature."""

    def _lines(self) -> list[tuple[str, str]]:
        columns = self.sources, self.share, self.current_density, self.temperature
        return [
            (source, f"{share:.2%}, {_shown(density)}, {_shown(temperature)}")
            for source, share, density, temperature in zip(*columns, strict=True)
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Record):
    """The field of a tone whose beat has the power of the noise in 1 Hz, in V/m/√Hz, for (..., band).

    All three are peak fields, unless `Receiver.sensitivity` was asked for rms ones, which are √2 lower.

    >>> import raq_qutip as raq
    >>> sensitivity = raq.Receiver("dual-band").sensitivity()
    >>> bool((sensitivity.field > sensitivity.blackbody_limit).all())
    True
    """

    field: Quantity
    """With all of the receiver's noise: √(8π·η0·k·T_noise)/λ."""
    blackbody_limit: Quantity
    """With the band's own blackbody noise alone, image included."""
    projection_limit: Quantity
    """ħ/(μ·√(N·T2)), for N Rydberg atoms whose RF coherence lasts T2. It is no part of ``field``."""
    rydberg_atoms: Floats
    """That N, for each LO point."""


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Record):
    """The probe's transmission while one laser is scanned.

    >>> import raq_qutip as raq
    >>> raq.Receiver("dual-band").spectrum(["-1 MHz", "0 MHz", "1 MHz"]).transmission.shape
    (3,)
    """

    laser: str
    """Which laser is scanned: "probe", "dressing" or "control"."""
    detuning: Quantity
    """Its detuning Δ/2π (detuning,)."""
    transmission: Floats
    """(..., detuning), for LO fields of shape (..., band)."""
    coherence: Complexes
    """ρ21 at the cell's entrance, of the same shape."""


class Level(NamedTuple):
    """A level. Its energy over h, above the ground level, follows from the fields' frequencies."""

    name: str
    energy: Quantity
    decay: Quantity  # γ/2π


class Coupling(NamedTuple):
    """A field, named "probe", "control" or "band 0" and so on, between two levels given by their indices."""

    name: str
    lower: int
    upper: int
    frequency: Quantity
    wavelength: Quantity
    dipole: Quantity
    rabi: Quantity  # Ω/2π
    detuning: Quantity  # Δ/2π


@dataclass(frozen=True, eq=False, repr=False)
class LevelDiagram(Record):
    """The levels, in the order of the Hamiltonian's rows, and the fields that couple them.

    >>> import raq_qutip as raq
    >>> [level.name for level in raq.Receiver("dual-band").level_diagram().levels]
    ['6S1/2', '6P3/2', '47D5/2', '48P3/2', '45F7/2']
    """

    levels: tuple[Level, ...]
    couplings: tuple[Coupling, ...]

    def _lines(self) -> list[tuple[str, str]]:
        return [
            (
                field.name,
                f"{self.levels[field.lower].name} – {self.levels[field.upper].name} at "
                f"{_shown(field.frequency.to_compact())}, Ω/2π = {_shown(field.rabi.to_compact())}",
            )
            for field in self.couplings
        ]


class Check(NamedTuple):
    """One comparison of the fast solver with QuTiP. The error is absolute for ρ, and relative otherwise.

    >>> import raq_qutip as raq
    >>> raq.Receiver("dual-band").validate()[0].name
    'steady state at the LO point'
    """

    name: str
    error: float
    tolerance: float
    passed: bool
