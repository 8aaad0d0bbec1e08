"""A distortion table in the form that the kernels read."""

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Integers
from raq_qutip.qwmmse.distortion import DistortionTable
from raq_qutip.qwmmse.general.signal_model import Model


def _product_tree(table: DistortionTable) -> tuple[Integers, Complexes]:
    """The `Model`'s factors, and what each of the table's products adds to each of its own, (product, own).

    A product and its conjugate are formed once, since α·P + β·conj(P) = (α + β)·Re P + i·(α - β)·Im P.
    """
    sources = len(table.source_band)
    places = {((index + sources) % (2 * sources),): index for index in range(2 * sources)}
    factors, terms = [(0, 0)] * len(places), []
    for product in table.products.tolist():
        plain = tuple(sorted(index for index in product if index < 2 * sources))
        conjugate = tuple(sorted((index + sources) % (2 * sources) for index in plain))
        formed = min(plain, conjugate, key=lambda way: (sum(index >= sources for index in way), way))
        for length in range(2, len(formed) + 1):
            if formed[:length] not in places:
                places[formed[:length]] = len(factors)
                factors.append((places[formed[: length - 1]], places[formed[length - 1 : length]]))
        terms.append((places[formed], 1 + 1j if formed == plain else 1 - 1j))
    adds = np.zeros((len(terms), len(factors)), complex)
    for product, (place, signs) in enumerate(terms):
        adds[product, place] = signs
    return np.array(factors), adds


def delivered_model(table: DistortionTable, source: Integers) -> Model:
    """``source`` is each member's."""
    factors, adds = _product_tree(table)
    share = np.bincount(table.sub_band_slice, table.width)[table.sub_band_slice]
    electronic = np.broadcast_to(table.electronic_noise[:, None, None], (*table.gain.shape[:2], 1))
    # Only the size of a band's gain matters, and without its phase sub-bands can be averaged.
    gain = table.gain[:, :, table.source_band]
    turn = np.exp(-1j * np.angle(gain))[..., None]
    arrays = (
        source,
        table.source_band,
        table.source_slice,
        table.sub_band_slice,
        table.width / share,
        factors,
        np.abs(gain).astype(complex),
        table.gain_change[:, :, table.source_band] * turn,
        np.concatenate([np.sqrt(table.blackbody_gain), electronic], axis=2),
        (table.coefficients * share[:, None]) @ adds,
        1 / table.limit,
        table.mean_gain(np.arange(len(table.lo))),
    )
    return Model._make(np.array(array, order="C") for array in arrays)


def merged(model: Model, most: int) -> Model:
    """With each slice's sub-bands averaged into ``most`` wider ones, which is cheaper and nearly the same."""
    groups = [
        group
        for part in np.unique(model.slice)
        for group in np.array_split(np.flatnonzero(model.slice == part), most)
        if len(group)
    ]

    def mean(array: np.ndarray) -> np.ndarray:
        parts = [np.average(array[:, group], axis=1, weights=model.width[group]) for group in groups]
        return np.ascontiguousarray(np.stack(parts, axis=1))

    return model._replace(
        slice=model.slice[[group[0] for group in groups]],
        width=np.array([model.width[group].sum() for group in groups]),
        gain=mean(model.gain),
        gain_change=mean(model.gain_change),
        response=mean(model.response),
        coefficient=mean(model.coefficient),
    )
