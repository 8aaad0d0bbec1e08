"""``uplink.pilots``: who sends pilots, how strongly, and what the receiver then knows of the channels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.channels.estimation import Estimator, mean_power_gain, pilot_noise
from raq_qutip.errors import InputError
from raq_qutip.physics.blackbody import field_per_root_watt
from raq_qutip.physics.cell import VapourCell
from raq_qutip.physics.compression import compression_field
from raq_qutip.qwmmse import FrontEnd
from raq_qutip.qwmmse.rates import require_noise
from raq_qutip.scenario.resolved import Resolved
from raq_qutip.schemes.allocation import Allocation
from raq_qutip.schemes.description import Scheme

BACK_OFF = 10**-1.5  # of a band's pilots together, from the power that compresses its gain by 1 dB


def check_pilots(si: Resolved, schemes: Sequence[Scheme], allocations: list[list[Allocation]]) -> None:
    pilots, coherence = si.uplink.pilots, si.uplink.coherence
    if pilots is None and coherence is None:
        return
    if pilots is None or coherence is None:
        given, missing = ("pilots", "coherence") if pilots else ("coherence", "pilots")
        raise InputError(
            f"uplink.{missing}: missing. Of each block of uplink.coherence symbols, uplink.pilots are "
            f"pilots, so give both, or remove uplink.{given} for known channels."
        )
    users = [max(np.bincount(slot.slices[slot.slices >= 0]).max() for slot in slots) for slots in allocations]
    if pilots < (needed := max(users) * si.uplink.antennas):
        name = schemes[users.index(max(users))].name
        raise InputError(
            f"uplink.pilots: got {pilots}, but {name!r} needs at least {needed}: "
            f"an orthogonal sequence for each antenna in a slice (users: {max(users)}, antennas of each: "
            f"{si.uplink.antennas})."
        )


@lru_cache(maxsize=8)
def _linear_power(si: Resolved) -> Floats:
    """The most that a band's pilots may bring to a cell at the scenario's LO fields, (band) in W."""
    cell = VapourCell(si)
    return BACK_OFF * (compression_field(cell, cell.lo) / field_per_root_watt(si)) ** 2


class Draw(NamedTuple):
    """What all schemes share in a run of trials."""

    path_gain: Floats  # (trial, band, user)
    noise: Complexes  # CN(0, 1), shaped like the channels


def draw_pilots(channels: Complexes, seed: int, first_trial: int, path_gain: Floats | None) -> Draw:
    known = mean_power_gain(channels) if path_gain is None else path_gain
    return Draw(known, pilot_noise(seed, first_trial, channels.shape))


class Pilots:
    """One scheme's pilots. They are received at its ``front_end``'s own LO fields, before any are tuned."""

    def __init__(self, si: Resolved, scheme: Scheme, front_end: FrontEnd, coupling: Complexes | None) -> None:
        assert si.uplink.pilots is not None
        require_noise(front_end, front_end.response)
        self._count, self._antennas, self._gain = float(si.uplink.pilots), si.uplink.antennas, front_end.gain
        self._linear_power: Floats = np.full(len(si.bands), np.inf)
        if scheme.front_end == "atomic":
            # The points of a sweep mostly differ in the uplink or the array, and a warm cell takes a second.
            self._linear_power = _linear_power(replace(si, uplink=None, array=None))  # type: ignore[arg-type]
        correlation = np.eye(si.array.elements, dtype=complex)[None, None]
        if coupling is not None:
            correlation = (coupling @ coupling.conj().mT)[:, None]
        self._mean_power = self._antennas * np.trace(correlation, axis1=2, axis2=3).real
        self._estimator = Estimator(front_end.noise_covariance, correlation)

    def antenna_power(self, slot: Allocation, path_gain: Floats) -> Floats:
        """In W, (trial, band, user). A user who would exceed its share of the linear range sends less."""
        sending = slot.slices >= 0
        share = (self._linear_power / np.fmax(sending.sum(axis=1), 1))[:, None]
        most = np.divide(share, path_gain, out=np.zeros_like(path_gain), where=path_gain > 0)
        return np.fmin(slot.power, most) * sending / self._antennas

    def estimate(self, channels: Complexes, slots: list[Allocation], draw: Draw) -> tuple[Complexes, Floats]:
        """The estimates of the ``channels`` behind any coupling, and their normalised square errors.

        A user is in at most one slot, so one array serves all. Who is in none has zeros, and the error NaN.
        """
        power = sum(self.antenna_power(slot, draw.path_gain) / slot.shares[slot.slices] for slot in slots)
        energy = self._count * self._gain[:, None] ** 2 * power
        estimate = self._estimator.estimate(channels, draw.path_gain, energy, draw.noise)
        error = mean_power_gain(estimate - channels) * np.prod(channels.shape[3:])
        expected = draw.path_gain * self._mean_power * np.any([slot.slices >= 0 for slot in slots], axis=0)
        return estimate, np.divide(error, expected, out=np.full_like(error, np.nan), where=expected > 0)
