"""From the solutions of a scheme's time slots to the variables of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats
from raq_qutip._numerics.jit import kernel
from raq_qutip.qwmmse import Solution
from raq_qutip.qwmmse.api import pad, weighted_sum
from raq_qutip.schemes.allocation import Allocation
from raq_qutip.schemes.variables import COMPLEX, VARIABLES

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Atoms:
    """What turns gains into transconductances and powers into fields, by band."""

    conversion: Floats
    field_per_root_watt: Floats


@kernel
def _peak_power(channels: Complexes, precoder: Complexes, served: NDArray[np.bool_]) -> Floats:
    """The mean power of each band's signals at the element that gets the most, (trial, band)."""
    trials, bands, users, elements, antennas = channels.shape
    peak, power = np.zeros((trials, bands)), np.zeros(elements)
    for trial in range(trials):
        for band in range(bands):
            power[:] = 0.0
            for user in range(users):
                for s in range(precoder.shape[4] if served[band, user] else 0):
                    silent = True
                    for t in range(antennas):
                        silent &= precoder[trial, band, user, t, s] == 0
                    for n in range(0 if silent else elements):
                        arrival = 0j
                        for t in range(antennas):
                            arrival += channels[trial, band, user, n, t] * precoder[trial, band, user, t, s]
                        power[n] += arrival.real * arrival.real + arrival.imag * arrival.imag
            for n in range(elements):
                peak[trial, band] = max(peak[trial, band], power[n])
    return peak


def _held(history: Floats, length: int) -> Floats:
    """A history (trial, iteration, ...) of the given length, in which each trial keeps its last value."""
    last = np.isfinite(history.reshape(*history.shape[:2], -1)[..., 0]).sum(axis=1) - 1
    return history[np.arange(len(history))[:, None], np.minimum(np.arange(length), last[:, None])]


def _details(slots: list[tuple[Allocation, Solution]], owner: list[int], atoms: Atoms | None) -> Arrays:
    arrays: Arrays = {}
    for name in ("precoder", "combiner"):
        parts = [(allocation.slices >= 0, getattr(solution, name)) for allocation, solution in slots]
        if all(part is not None for _, part in parts):
            streams = max(part.shape[4] for _, part in parts)
            arrays[name] = np.sum(
                [pad(part, 4, streams, 0) * own[..., None, None] for own, part in parts], axis=0
            )
    histories = [solution.history for _, solution in slots if solution.history is not None]
    gains = [solution.gain_history for _, solution in slots if solution.gain_history is not None]
    if len(histories) == len(slots):
        ends = np.max([np.isfinite(history).sum(axis=1) for history in histories], axis=0)
        length = int(ends.max())
        running = np.where(np.arange(length) < ends[:, None], 1.0, np.nan)
        arrays["spectral_efficiency_history"] = sum(_held(history, length) for history in histories) * running
        if atoms is not None and len(gains) == len(slots):
            own_gains = np.stack(
                [_held(gains[slot][..., band], length) for band, slot in enumerate(owner)], axis=-1
            )
            arrays["transconductance_history"] = own_gains / atoms.conversion * running[..., None]
    return arrays


def report(
    channels: Complexes, slots: list[tuple[Allocation, Solution]], atoms: Atoms | None, details: bool
) -> Arrays:
    """One scheme's variables, with the trial as first axis. Those that it does not have are left out."""
    user_rate = np.sum([solution.user_rate * allocation.bandwidth for allocation, solution in slots], axis=0)
    arrays: Arrays = {
        "spectral_efficiency": np.sum([weighted_sum(s.user_rate, a.weights) for a, s in slots], axis=0),
        "sum_rate": user_rate.reshape(len(user_rate), -1).sum(axis=1),
        "iterations": np.max([solution.iterations for _, solution in slots], axis=0),
        "converged": np.all([solution.converged for _, solution in slots], axis=0),
        "user_rate": user_rate,
    }
    # A band is reported as it is in the first slot that serves it.
    owner = np.argmax([allocation.served_bands for allocation, _ in slots], axis=0).tolist()
    if atoms is not None:
        arrays["slot_lo_field"] = np.stack([solution.lo for _, solution in slots], axis=1)
        arrays["lo_field"] = np.column_stack([slots[slot][1].lo[:, band] for band, slot in enumerate(owner)])
        gain = np.column_stack([slots[slot][1].gain[:, band] for band, slot in enumerate(owner)])
        arrays["transconductance"] = gain / atoms.conversion
        ratios = [np.sqrt(_peak_power(channels, s.precoder, a.slices >= 0)) / s.lo for a, s in slots]
        arrays["signal_to_lo"] = atoms.field_per_root_watt * np.max(ratios, axis=0)
    return arrays | (_details(slots, owner, atoms) if details else {})


def summed(slots: Sequence[Arrays]) -> Arrays:
    """The variables that add over time slots. "powers" (2, trial) are the signals' and the distortion's."""
    arrays: Arrays = {name: np.sum([parts[name] for parts in slots], axis=0) for name in slots[0]}
    if "powers" in arrays:
        with np.errstate(divide="ignore", invalid="ignore"):
            arrays["signal_to_distortion"] = np.divide(*arrays.pop("powers"))
    return arrays


def stacked(
    reports: Sequence[Arrays], names: Sequence[str], sizes: Mapping[str, int], present: Booleans
) -> Arrays:
    """Each variable over the schemes, with NaN for what a scheme does not have and for absent users."""
    arrays, trials = {}, len(reports[0]["sum_rate"])
    for name in names:
        dims = VARIABLES[name].dims[2:]
        parts = {row: one[name] for row, one in enumerate(reports) if name in one}
        least = [trials, *(1 if dim == "iteration" else sizes[dim] for dim in dims)]
        shape = np.max([least, *(part.shape for part in parts.values())], axis=0)
        dtype = {"iterations": int, "converged": bool}.get(name, complex if name in COMPLEX else float)
        arrays[name] = np.full((len(reports), *shape), 0 if dtype in (int, bool) else np.nan, dtype)
        for row, part in parts.items():
            arrays[name][row][tuple(map(slice, part.shape))] = part
        if dims[:2] == ("band", "user"):
            arrays[name][:, :, ~present] = np.nan
    return arrays
