"""Where to search among a distortion table's LO points, and how strongly to drive the atoms at first.

Both come from a scalar picture. If source a brings the power p_a to every cell, uncorrelated between cells,
each cell has an SINR s_a = |gain|²·p_a/(noise + distortion), and n streams on N cells carry about
n·ln(1 + s·N/2n). For each way to share the streams, and for many drives p, that picks the table's best point,
once for all trials.
"""

from itertools import combinations
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from raq_qutip._numerics.aliases import Floats, Integers
from raq_qutip.qwmmse.distortion import DistortionTable
from raq_qutip.qwmmse.general.delivered_model import delivered_model, merged
from raq_qutip.qwmmse.general.signal_model import Model
from raq_qutip.qwmmse.problem import Batch

_DRIVES = 400
_LEVELS_DB = -20.0, 60.0  # of a drive, over the power that equals the noise at the source's best point
_SPREAD_DB = 10.0  # of the sources around that level
_MOST_PAIRED_SOURCES = 5
_NEIGHBOURS = (
    1,
    2,
    4,
    8,
    16,
    32,
    64,
)  # by their rank in distance, among the points that are best for some drive


class Sharing(NamedTuple):
    """One way to share the streams among the sources, with the drives that no weaker drive beats."""

    streams: Floats  # (source)
    point: Integers  # (drive)
    drive: Floats  # (drive, source): the power in each cell, in W
    sinr_per_watt: Floats  # (drive, source)


class Merit(NamedTuple):
    """The objective in the scalar picture."""

    objective: str
    elements: int
    weight: Floats  # (source): for the sum, the mean of its weightiest streams; else its users' total
    share: Floats  # (source)

    def __call__(self, streams: Floats, sinr: Floats) -> Floats:
        """For the ``streams`` (source), at ``sinr`` (source, ...)."""
        sending = np.flatnonzero(streams)
        rates = {a: streams[a] * np.log1p(sinr[a] * self.elements / (2 * streams[a])) for a in sending}
        weight, total = self.weight, np.zeros(sinr.shape[1:])
        if self.objective == "sum" or not rates:
            return sum((weight[a] * rates[a] for a in sending), total)
        if self.objective == "max-min":  # smoothed, to prefer what is better for the others too
            terms = (np.fmax(rates[a] * self.share[a] / weight[a], 1e-30) ** -8 for a in sending)
            return np.asarray(sum(terms, total) ** (-1 / 8))
        terms = (weight[a] * np.log(np.fmax(rates[a], 1e-30)) for a in sending)
        return np.asarray(np.exp(sum(terms, total) / weight.sum()))


class OperatingPoints(NamedTuple):
    fine: Model
    coarse: Model
    merit: Merit
    sharings: list[Sharing]
    neighbours: Integers  # (point, neighbour)


def _stream_counts(model: Model, merit: Merit, users: Integers, most: int) -> Floats:
    """(sharing, source): all sources together and, for the sum, each alone, each pair, and all but one."""
    alone = np.eye(len(users))
    sets = [np.ones(len(users))]
    if merit.objective == "sum":
        pairs = map(sum, combinations(alone, 2)) if len(users) <= _MOST_PAIRED_SOURCES else []
        sets += [*alone, *pairs, *(1 - alone)]  # type: ignore[list-item]
    sending = np.array(sets) * users
    in_slice = sending @ (model.source_slice[:, None] == model.source_slice)
    streams = np.unique(np.minimum(merit.elements * sending / np.fmax(in_slice, 1), users * most), axis=0)
    return streams[streams.any(axis=1)] if streams.any() else streams


def _sharing(model: Model, merit: Merit, noise: Floats, streams: Floats) -> Sharing:
    """``model`` has one sub-band for each slice, and ``noise`` is (point, source)."""
    sources = len(streams)
    gain = np.abs(model.gain[:, model.source_slice, np.arange(sources)]) ** 2
    sensitivity = (gain / noise).max(axis=0)
    offsets = _SPREAD_DB * np.random.default_rng(0).uniform(-1, 1, (sources, _DRIVES))
    decibels = np.linspace(*_LEVELS_DB, _DRIVES) + offsets
    drive = 10 ** (decibels / 10) * ((streams > 0) / np.where(sensitivity > 0, sensitivity, np.inf))[:, None]
    products = [*drive, *drive]
    for left, right in model.factors[2 * sources :]:
        products.append(products[left] * products[right])
    distortion = (model.coefficient.real @ np.array(products))[:, model.source_slice]
    per_watt = gain[..., None] / (noise[..., None] + distortion)  # (point, source, drive)
    value = merit(streams, (per_watt * drive).swapaxes(0, 1)) * (model.reciprocal_limit @ drive <= 1)
    point, best = value.argmax(axis=0), value.max(axis=0)
    beaten = ((drive[:, :, None] >= drive[:, None]).all(axis=0) & (best[:, None] < best)).any(axis=1)
    kept = np.flatnonzero(~beaten)
    return Sharing(streams, point[kept], drive.T[kept], per_watt[point[kept], :, kept])


def _neighbours(table: DistortionTable, useful: Integers) -> Integers:
    log_lo = np.log(table.lo)
    distance = ((log_lo[:, None] - log_lo[useful]) ** 2).sum(axis=2)
    distance[useful, np.arange(len(useful))] = np.inf
    ranks = np.array([rank - 1 for rank in _NEIGHBOURS if rank < len(useful)], int)
    return useful[distance.argsort(axis=1, kind="stable")[:, ranks]]


def _find(batch: Batch, table: DistortionTable) -> OperatingPoints:
    layout, (elements, antennas) = batch.layout, batch.channels.shape[2:]
    part = np.repeat(np.arange(len(layout.share)), np.diff(layout.slice_start))
    source = ((layout.band[:, None] == table.source_band) & (part[:, None] == table.source_slice)).argmax(
        axis=1
    )
    fine = delivered_model(table, source)
    coarse, sources = merged(fine, 1), len(table.source_band)
    claim = layout.weight * batch.can_send
    users = np.bincount(source[claim > 0], minlength=sources)
    weight = np.bincount(source, claim, sources).astype(float)
    for a in np.flatnonzero(users if batch.objective == "sum" else []):
        by_stream = np.sort(claim[source == a])[::-1][: users[a]].repeat(min(batch.streams, antennas))
        weight[a] = by_stream[:elements].mean()
    merit = Merit(batch.objective, elements, weight, layout.share[table.source_slice])
    variances = layout.noise_terms[:, 0, 0].real
    response = coarse.response[:, table.source_slice]
    noise = merit.share * (response[..., -1] * variances[0] + response[..., :-1] ** 2 @ variances[1:])
    counts = _stream_counts(coarse, merit, users, min(batch.streams, antennas))
    sharings = [_sharing(coarse, merit, noise, streams) for streams in counts]
    useful = np.unique(np.concatenate([sharing.point for sharing in sharings]))
    return OperatingPoints(fine, coarse, merit, sharings, _neighbours(table, useful))


_FOUND: WeakKeyDictionary[DistortionTable, dict[object, OperatingPoints]] = WeakKeyDictionary()


def operating_points(batch: Batch, table: DistortionTable) -> OperatingPoints:
    """They depend on neither the channels nor the power's level, and are kept as long as the table is."""
    layout, found = batch.layout, _FOUND.setdefault(table, {})
    arrays = layout.band, layout.weight * batch.can_send, layout.slice_start, layout.share
    key = batch.objective, batch.streams, batch.channels.shape[2:], *(array.tobytes() for array in arrays)
    if key not in found:
        found[key] = _find(batch, table)
    return found[key]
