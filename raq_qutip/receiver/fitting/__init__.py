"""Calibration: scenario values fitted to a measured spectrum, with their standard errors."""

import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from raq_qutip._numerics.aliases import Floats
from raq_qutip.arrays import plain_array
from raq_qutip.errors import InputError, ModelWarning, warn
from raq_qutip.physics.cell import VapourCell
from raq_qutip.receiver import arguments
from raq_qutip.receiver.arguments import Laser, LOFields
from raq_qutip.receiver.fitting.result import Fit
from raq_qutip.receiver.fitting.search import Errors, Minimum, Search, smoothed
from raq_qutip.receiver.fitting.variables import REACH, FreeValues, Variable, free_places
from raq_qutip.receiver.receiver import Receiver
from raq_qutip.scenario import Scenario, ScenarioLike, load_scenario
from raq_qutip.scenario.schema import KeyPath
from raq_qutip.units import Quantity, QuantityLike, from_si

_FEWEST_POINTS = 5
_TANGLED = 10  # an error this many times what it would be if the other values were known
_LOOSE = 0.25  # an error of this share of the value
_SIGNIFICANT = 4  # standard errors, by which a curve must beat a flat line


def fit(
    scenario: ScenarioLike,
    detuning: QuantityLike,
    signal: ArrayLike,
    free: str | Sequence[str],
    laser: Laser = "control",
    lo: LOFields = None,
    scale: bool = False,
    shift: bool = False,
) -> Fit:
    """Fit values of a scenario to a measured spectrum, by least squares with the same weight on each point.

    - ``scenario``: a `Scenario`, a preset's name, a TOML file or a dict. The search starts from its values.
    - ``detuning``: Δ/2π (point,) of the scanned laser, in a unit such as MHz and in any order.
    - ``signal``: the probe's transmission (point,), from 0 to 1; or (trace, point) for several LO points.
    - ``free``: the paths to fit, such as "cell.dephasing" or "bands.0.lo". They may be derived, or zero.
    - ``laser``: the one that is scanned: "control", "probe" or "dressing".
    - ``lo``: the peak LO fields (band,) or (trace, band) during the scan; by default the scenario's.
    - ``scale``: also fit a gain and an offset, for a signal in volts or in arbitrary units.
    - ``shift``: also fit the zero of the detuning axis. Like gain and offset, it stays out of the scenario.

    A `ModelWarning` names the values that the trace cannot tell apart, and says if the curve misses it.

    >>> import raq_qutip as raq
    >>> detuning = raq.Quantity(np.linspace(-5, 5, 101), "MHz")
    >>> cell = raq.load_scenario("dual-band").replace({"cell.dephasing": "300 kHz"})
    >>> signal = raq.Receiver(cell).spectrum(detuning, "control").transmission
    >>> found = fit("dual-band", detuning, signal, ["cell.dephasing"])
    >>> round(found.scenario["cell.dephasing"].m_as("kHz"))
    300
    """
    scenario = load_scenario(scenario)
    places = free_places(free, scenario)
    scale, shift = arguments.flag(scale, "scale"), arguments.flag(shift, "shift")
    arguments.one_of(laser, scenario.si.lasers, "laser")
    fields = arguments.lo_fields(lo, np.array([band.lo for band in scenario.si.bands]))
    axis, measured = _checked(detuning, signal, fields, len(places) + 2 * scale + shift, scale)
    traces = measured.reshape(-1, len(axis))
    values = FreeValues(scenario, places, laser, float(np.ptp(axis)), _centres(axis, traces))
    spectrum = _Spectrum(scenario, values, laser, fields, len(traces), shift)
    search = Search(spectrum, spectrum.variables, axis, traces, scale)
    with warnings.catch_warnings():  # only the values at the end deserve a warning
        warnings.simplefilter("ignore", ModelWarning)
        minimum = search.best()
        errors = search.errors(minimum)
        idle = search.idle(minimum, errors)

    variables, count = spectrum.variables, len(places)
    found = [
        v.origin if stays else v.value(x) for v, x, stays in zip(variables, minimum.x, idle, strict=True)
    ]
    names = [*map(str, places), *["shift"] * shift, *["gain", "offset"] * scale]
    spreads = [
        v.written(v.slope(x) * e) for v, x, e in zip(variables, minimum.x, errors.standard, strict=False)
    ]
    unfixed = _unfixed(names, variables, minimum, errors, idle)
    for message in (*_misfit(minimum, errors, traces, laser), *unfixed):
        warn(message)
    edits = values.edits(variables[:count], found[:count])
    fitted, fields = scenario.replace(edits), spectrum.fields(found)
    cell = VapourCell(fitted.si)
    cell.warn_of_missing_peaks(cell.tree.scanned(fields, laser, spectrum.shifted(axis, found)))
    return Fit(
        scenario=fitted,
        values={path: fitted[path] for path in names[:count]},
        errors=dict(zip(names, [*spreads, *errors.standard[len(variables) :].tolist()], strict=True)),
        correlation=errors.correlation,
        other_changes={
            path: None if edits[path] is None else fitted[path] for path in edits if path not in names
        },
        shift=from_si(found[-1] if shift else 0.0, "angular"),
        gain=minimum.gain,
        offset=minimum.offset,
        noise=errors.noise,
        laser=laser,
        lo=Quantity(fields, "V/m"),
        detuning=from_si(axis, "angular"),
        signal=measured,
        curve=minimum.curve.reshape(measured.shape),
    )


class _Spectrum:
    """The model of a fit. A free detuning of the scanned laser is that at which the trace's axis reads 0."""

    def __init__(
        self, scenario: Scenario, values: FreeValues, laser: Laser, lo: Floats, traces: int, shift: bool
    ) -> None:
        self._scenario, self._values = scenario, values
        self._laser, self._lo, self._traces = laser, lo, traces
        places, scanned = values.places, KeyPath(laser, None, "detuning")
        self._free_lo = {index: place.band for index, place in enumerate(places) if place.name == "lo"}
        for index, band in self._free_lo.items():
            if len(np.unique(lo[..., band])) > 1 or not lo[..., band].all():
                raise InputError(
                    f"free: {places[index]} cannot be fitted while lo makes it zero, or different from trace "
                    "to trace. Give one field to start from, or leave lo out."
                )
        if shift and scanned in places:
            raise InputError(
                f"shift: it moves the axis just as the free {scanned} does. Fit {scanned} if the laser will "
                "work where the axis reads 0, and otherwise the shift."
            )
        starts = {index: float(lo[..., band].flat[0]) for index, band in self._free_lo.items()}
        self.variables = [values.variable(place, starts.get(index)) for index, place in enumerate(places)]
        self.variables += [values.variable(scanned, 0.0)] if shift else []
        self._moves_axis = [variable.path == str(scanned) for variable in self.variables]

    def fields(self, values: Sequence[float]) -> Floats:
        lo = self._lo.copy()
        for index, band in self._free_lo.items():
            lo[..., band] = values[index]
        return lo

    def shifted(self, detuning: Floats, values: Sequence[float]) -> Floats:
        return detuning + np.dot(self._moves_axis, values)

    def __call__(self, x: Floats, detuning: Floats) -> Floats:
        values = [variable.value(one) for variable, one in zip(self.variables, x, strict=True)]
        count = len(self._values.places)
        receiver = Receiver(
            self._scenario.replace(self._values.edits(self.variables[:count], values[:count]))
        )
        shifted = from_si(self.shifted(detuning, values), "angular")
        transmission = receiver.spectrum(
            shifted, self._laser, Quantity(self.fields(values), "V/m")
        ).transmission
        return np.broadcast_to(transmission, (self._traces, len(detuning)))


def _checked(
    detuning: QuantityLike, signal: ArrayLike, lo: Floats, unknowns: int, scale: bool
) -> tuple[Floats, Floats]:
    axis = arguments.offsets(detuning, "angular", "detuning")
    if isinstance(signal, Quantity):
        if not (scale or signal.dimensionless):
            raise InputError(f"signal: got a quantity in {signal.units}, not a transmission. Turn scale on.")
        signal = signal.m_as("") if signal.dimensionless else signal.magnitude
    measured = plain_array(getattr(signal, "values", signal), "signal").copy()
    if axis.ndim != 1 or measured.ndim > 2 or measured.shape[-1:] != axis.shape or not measured.size:
        raise InputError(
            f"detuning, signal: got the shapes {axis.shape} and {measured.shape}, but they must be (point,), "
            "and (point,) or (trace, point)."
        )
    if lo.shape[:-1] not in ((), measured.shape[:-1]):
        raise InputError(
            f"lo: got {lo.shape[:-1]} LO points for a signal of shape {measured.shape}. Give one point, or "
            "one for each trace."
        )
    if (points := len(np.unique(axis))) < (needed := max(_FEWEST_POINTS, unknowns + 2)):
        raise InputError(f"detuning: got {points} different values, but this fit needs at least {needed}.")
    if not np.ptp(measured):
        raise InputError(f"signal: every value is {measured.flat[0]:g}, so there is no line to fit.")
    level, margin = smoothed(measured), 0.02 + 4 * np.median(np.abs(np.diff(measured)))
    if not scale and (level.min() < -margin or level.max() > 1 + margin):
        raise InputError(
            f"signal: it runs from {measured.min():.3g} to {measured.max():.3g}, but a transmission lies "
            "between 0 and 1. Turn scale on to fit a gain and an offset too."
        )
    return axis, measured


def _centres(axis: Floats, traces: Floats) -> Floats:
    """Where the line seems to lie: at its extreme, and at its centre of mass, as between two peaks."""
    order = np.argsort(axis)
    level = smoothed(traces[:, order])
    weight = ((level - np.median(level, axis=1, keepdims=True)) ** 2).sum(axis=0) + np.finfo(float).tiny
    return np.array([axis[order][weight.argmax()], np.average(axis[order], weights=weight)])


def _misfit(minimum: Minimum, errors: Errors, traces: Floats, laser: str) -> Iterator[str]:
    advice = (
        f"Check that the {laser} laser was the one scanned, and at which LO fields; free more values, or "
        "turn on scale or shift."
    )
    if not minimum.converged:
        yield "The search ended before it converged. Fit fewer values, or start from the fitted scenario."
    explained = np.sum((traces - traces.mean()) ** 2) - minimum.squares
    if explained < _SIGNIFICANT**2 * errors.noise**2 * errors.correlation_length:
        yield f"The fitted curve does not follow the trace, so its values mean little. {advice}"
    elif (length := errors.correlation_length) > 1:
        yield (
            f"The residuals are correlated over about {length:.0f} points: the model misses a part of the "
            f"line, or the noise is filtered. The errors are widened {math.sqrt(length):.1f} times for that, "
            f"but cannot cover a wrong model. {advice}"
        )


def _unfixed(
    names: list[str], variables: list[Variable], minimum: Minimum, errors: Errors, idle: list[bool]
) -> Iterator[str]:
    """Warnings of values that the trace leaves open: each by itself, or several together."""
    count = len(variables)
    # Each value's size, in its coordinate. A detuning has none of its own, and is judged by the scan's.
    sizes = [
        max(v.value(x), v.origin) / v.slope(x) if v.sign else 1
        for v, x in zip(variables, minimum.x, strict=True)
    ]
    tangled = np.isfinite(errors.alone) & (errors.standard > _TANGLED * errors.alone)
    for index, (name, variable) in enumerate(zip(names, variables, strict=False)):
        if idle[index]:
            yield (
                f"The spectrum does not depend on {name} in this scenario, so it stays as it was. An effect "
                "may be off, or a written value may mask it."
            )
        elif math.isinf(errors.alone[index]):
            yield f"{name} ran so far that the spectrum no longer depends on it, so it is only a limit."
        elif variable.sign == "positive" and abs(minimum.x[index]) > 0.999 * REACH:
            yield f"{name} ran to the end of the search's range. Start nearer to it, or fit other values."
        # What starts from zero and stays within its error of zero has an upper limit, which is an answer.
        elif (
            not tangled[index]
            and errors.standard[index] > sizes[index]
            and (variable.origin or not variable.sign)
        ):
            yield f"The trace hardly depends on {name}, so its fitted value means little."
    groups: list[set[int]] = []
    for loose in np.flatnonzero(tangled[:count] & (errors.standard[:count] > _LOOSE * np.array(sizes))):
        strength = (
            np.abs(errors.correlation[loose]) * np.isfinite(errors.alone) * (np.array(names) != "offset")
        )
        group = set(np.flatnonzero(strength >= min(0.9, 0.9 * np.sort(strength)[-2])).tolist())
        joined = group.union(*(other for other in groups if other & group))
        groups = [*(other for other in groups if not other & group), joined]
    for group in groups:
        *others, last = (
            f"the {names[i]}" if names[i] in ("shift", "gain") else names[i] for i in sorted(group)
        )
        yield (
            f"The trace cannot tell {', '.join(others)} and {last} apart: a change of one is made up by the "
            "rest. Measure one of them in another way, and leave it out of the fit."
        )
