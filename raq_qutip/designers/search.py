"""The accelerated method: the search, for the linear model or for the rate that the atoms deliver."""

from dataclasses import replace

import numpy as np

from raq_qutip._numerics.aliases import Floats, Integers
from raq_qutip.designers.request import Request
from raq_qutip.front_ends.atoms import AtomicFrontEnd, WithoutDistortion
from raq_qutip.link.combiners import mean_arrivals
from raq_qutip.link.design import Design
from raq_qutip.link.score import BestDesign, score
from raq_qutip.qwmmse.api import with_final_history
from raq_qutip.qwmmse.search.delivered import search_delivered
from raq_qutip.qwmmse.search.method import search_linear

_START_TOLERANCE = 1e-4  # of the linear model's design, where it is a start and a rival
_FIRST_FIELD = 0.1  # of the LO's, at the most exposed cell: about where distortion begins to cost
_POWER_STEP = 10**0.5


def _offer_backed_off(best: BestDesign, atoms: AtomicFrontEnd, linear: Design, trials: Integers) -> None:
    """Beyond the expansion there is no gradient. So all users' power moves in steps, while that pays."""
    design, channels, weak_signals = linear.select(trials), best.channels[trials], WithoutDistortion(atoms)

    def offer(rows: Integers, power: Floats) -> Floats:
        """Only what could win without any distortion is sent through the master equation."""
        some = replace(
            design.select(rows), precoder=design.precoder[rows] * np.sqrt(power)[:, None, None, None, None]
        )
        bound = best.objective(score(some, channels[rows], weak_signals).user_rate, trials[rows])
        hopeful, value = np.flatnonzero(bound > best.value[trials[rows]]), np.full(len(rows), -np.inf)
        value[hopeful] = best.offer(some.select(hopeful), trials[rows[hopeful]])
        return value

    arrivals, most = mean_arrivals(channels, design.precoder), np.ones(len(trials))
    if atoms.keeps_to_expansion:
        most /= np.fmax(atoms.load(design.lo, arrivals), 1)
    arriving = (np.abs(arrivals) ** 2).sum(axis=(2, 4)).max(axis=2)
    exposure = (arriving * (atoms.field_per_root_watt / design.lo) ** 2).max(axis=1)
    first = np.fmin(_FIRST_FIELD**2 / np.fmax(exposure, _FIRST_FIELD**2), most)
    power, value = first.copy(), offer(np.arange(len(trials)), first)
    rows = np.flatnonzero(power < most)
    while len(rows):
        stronger = np.fmin(power[rows] * _POWER_STEP, most[rows])
        reached = offer(rows, stronger)
        rising = reached >= value[rows]
        power[rows[rising]], value[rows[rising]] = stronger[rising], reached[rising]
        rows = rows[rising & (stronger < most[rows])]
    rows = np.flatnonzero((power == first) & (value > -np.inf))
    while len(rows):
        reached = offer(rows, power[rows] / _POWER_STEP)
        rising = reached > value[rows]
        rows = rows[rising]
        power[rows], value[rows] = power[rows] / _POWER_STEP, reached[rising]


def _offer_delivered(request: Request, atoms: AtomicFrontEnd, best: BestDesign) -> None:
    """The search keeps to a table's LO points and to their range. The linear model's design need not."""
    batch, limits = request.batch, request.options.limits
    linear = search_linear(
        batch, limits._replace(tolerance=max(limits.tolerance, _START_TOLERANCE)), request.at_fixed_lo
    )
    linear = replace(linear, lo=atoms.affordable(linear.lo))
    found = search_delivered(batch, atoms.table, linear, limits)
    best.offer(found.design)
    may_win = found.linear_may_win | atoms.needs_more_sub_bands(found.design.lo)
    # With many bands, no point of the table is near enough to tell the load.
    is_within = (found.linear_load <= 1) & (not atoms.has_many_bands)
    within, beyond = np.flatnonzero(may_win & is_within), np.flatnonzero(may_win & ~is_within)
    best.offer(linear.select(within), within)
    if len(beyond) and (atoms.has_many_bands or not atoms.keeps_to_expansion):
        _offer_backed_off(best, atoms, linear, beyond)


def offer_searched(request: Request, best: BestDesign) -> None:
    batch = request.batch
    if isinstance(request.front_end, AtomicFrontEnd):
        _offer_delivered(request, request.front_end, best)
    else:
        best.offer(search_linear(batch, request.options.limits, request.at_fixed_lo))
    best.design = with_final_history(batch, best.design, best.score, never_falls=batch.objective == "sum")
