"""The level diagram."""

from typing import Any

from matplotlib.axes import Axes

from raq_qutip.plots.canvas import axes_for, plain
from raq_qutip.plots.styles import series_style
from raq_qutip.scenario import load_scenario
from raq_qutip.units import format_si

_INTERMEDIATE, _RYDBERG = 1.0, 2.4  # heights in the drawing
_NEAREST, _FARTHEST = 0.5, 0.8  # of a band's level from the Rydberg level
_ROOMY_BANDS = 3


def _level(ax: Axes, left: float, right: float, height: float) -> None:
    ax.plot([left, right], [height, height], color="black", linewidth=2, solid_capstyle="butt")


def _text(ax: Axes, text: str, point: tuple[float, float], offset: tuple[int, int], **keywords: Any) -> None:
    ax.annotate(text, point, offset, textcoords="offset points", usetex=False, **keywords)


def _field(ax: Axes, x: float, start: float, end: float, colour: str, text: str, **keywords: Any) -> None:
    arrow = {"arrowstyle": "<|-|>", "color": colour, "linewidth": 1.5, "shrinkA": 1, "shrinkB": 1}
    ax.annotate("", (x, end), (x, start), arrowprops=arrow)
    _text(ax, text, (x, (start + end) / 2), (5, 0), va="center", **({"fontsize": "small"} | keywords))


def plot_levels(receiver: Any, ax: Axes | None = None) -> Axes:
    """The ladder of a `Receiver` or a scenario, with the field on each step. Heights are not to scale.

    >>> "48P3/2" in [text.get_text() for text in plot_levels("dual-band").texts]
    True
    """
    si = load_scenario(getattr(receiver, "scenario", receiver)).si
    ax, count = axes_for(ax), len(si.bands)
    roomy = count <= _ROOMY_BANDS
    pitch = 1.0 if roomy else _ROOMY_BANDS / count
    right = 1.1 + pitch * count
    rungs = [(si.ground_level, 0.0), (si.probe.level, _INTERMEDIATE), (si.control.level, _RYDBERG)]
    for name, height in rungs:
        _level(ax, 0, right if height == _RYDBERG else 0.8, height)
        _text(ax, plain(name), (0, height), (-6, 0), ha="right", va="center")
    for name, beam, start, end, colour in (
        ("probe", si.probe, 0.0, _INTERMEDIATE, "#b53a00"),
        ("control", si.control, _INTERMEDIATE, _RYDBERG, "#007a5a"),
    ):
        facts = f"{name}\n{format_si(beam.wavelength, 'length')}\nΩ = {format_si(beam.rabi, 'angular', 3)}"
        _field(ax, 0.1, start, end, colour, facts)
    highest = max((band.frequency for band in si.bands), default=0)
    for index, band in enumerate(si.bands):
        sign, left = 1 if band.above else -1, 1.2 + pitch * index
        height = _RYDBERG + sign * (_NEAREST + (_FARTHEST - _NEAREST) * band.frequency / highest)
        _level(ax, left, left + 0.7 * pitch, height)
        small = {} if roomy else {"rotation": 90, "fontsize": "x-small"}
        beyond = {"ha": "center", "va": "bottom" if band.above else "top"}
        name = plain(band.level) if roomy else f"{index}: {plain(band.level)}"
        _text(ax, name, (left + 0.35 * pitch, height), (0, 4 * sign), **beyond, **small)
        facts = format_si(band.frequency, "frequency", 5 if roomy else 3)
        if roomy:
            facts = f"band {index}\n{facts}\nLO {format_si(band.lo, 'field', 3)}"
        _field(ax, left + 0.1 * pitch, _RYDBERG, height, series_style(index)["color"], facts, **small)
    headroom = (_FARTHEST + (0.25 if roomy else 0.6)) if any(band.above for band in si.bands) else 0.2
    ax.set(xlim=(-0.55, right + 0.1), ylim=(-0.2, _RYDBERG + headroom), xticks=[], yticks=[], frame_on=False)
    ax.set_ylabel("energy (not to scale)", usetex=False)
    ax.set_title(plain(si.species), usetex=False, fontsize="medium")
    return ax
