"""What a receiver's methods return: frozen records of arrays and quantities."""

import dataclasses
import html
from dataclasses import dataclass
from typing import Any

import numpy as np

from raq_qutip.gain_kernel import Floats

AnyQuantity = Any  # pint's Quantity, whose type parameters differ from release to release


class _Record:
    """Prints one field a line, with small arrays in full and large ones by their shape."""

    def _lines(self) -> list[tuple[str, str]]:
        lines = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, dict):
                lines += [(f"{field.name}[{key!r}]", _shown(item)) for key, item in value.items()]
            else:
                lines.append((field.name, _shown(value)))
        return lines

    def __repr__(self) -> str:
        return "\n".join([type(self).__name__, *(f"  {name}: {text}" for name, text in self._lines())])

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, self._lines())


def html_table(title: str, lines: list[tuple[str, str]]) -> str:
    cell = '<td style="text-align:left">{}</td>'
    rows = ("".join(cell.format(html.escape(text)) for text in line) for line in lines)
    return f"<b>{html.escape(title)}</b><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return value
    array = np.asarray(getattr(value, "magnitude", value))
    unit = f" {value.units:~P}" if hasattr(value, "units") else ""
    if array.size > 12:
        return f"array of shape {array.shape}" + (f", in{unit}" if unit else "")
    return " ".join(np.array2string(array, separator=", ", formatter={"all": "{:.5g}".format}).split()) + unit


@dataclass(frozen=True, eq=False, repr=False)
class Response(_Record):
    """The steady state at LO points of shape (..., band), and its response to slow, weak signals.

    >>> import raq_qutip as raq
    >>> round(float(raq.Receiver("dual-band").response().transmission), 4)
    0.0167
    """

    lo: AnyQuantity
    """The LO fields (..., band)."""
    coherence: Any
    """ρ21 = <2|ρ|1> (...) at the cell's entrance, complex. Absorption has Im ρ21 < 0."""
    transmission: Any
    """The share of the probe's power that leaves the cell (...)."""
    photocurrent: AnyQuantity
    """I = η·e·P0·T/(h·f_p) (...)."""
    transconductance: AnyQuantity
    """g_m = (1/L)·∂I/∂E_m (..., band), with its sign."""
    jacobian: AnyQuantity
    """J_mn = ∂g_m/∂E_n (..., band, band)."""
    noise_temperature: AnyQuantity
    """All the noise of one cell, referred to each band's input: C_tot[0, 0]/((g·C_sig)²·k·BW)."""


@dataclass(frozen=True, eq=False, repr=False)
class Link(_Record):
    """The linear model y = Σ_m gain_m·H_m·x_m + w, for transmitted signals x in √W, as plain arrays.

    >>> import raq_qutip as raq
    >>> link = raq.Receiver("dual-band").link()
    >>> link.gain.shape, link.noise_covariance.shape
    ((2,), (5, 5))
    """

    gain: Floats
    """g·C_sig (..., band), in 1/√W."""
    noise_covariance: Floats
    """C_tot (..., element, element), the covariance of w over the full bandwidth. It has no unit."""
