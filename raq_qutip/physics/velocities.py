"""Which velocity classes a vapour takes: the poles behind its rules, and the points that share one."""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Booleans, Complexes, Floats
from raq_qutip.physics import doppler
from raq_qutip.physics.accuracy import Accuracy
from raq_qutip.physics.doppler import VelocityRule
from raq_qutip.physics.equations import Equations
from raq_qutip.physics.levels import LevelTree
from raq_qutip.physics.rings import beam_rings

Classes = tuple[Floats, Floats]  # velocities and Maxwell weights

_KEPT_RULES = 512
_PUMPED_WIDTHS = np.array([1.0, 3.0, 9.0])  # optical pumping widens a resonance by up to such factors
_MOST_INTENSITIES = 8
_STEPS_BETWEEN_INTENSITIES = 4
_DEPLETED = 0.05  # of the probe's Rabi frequency
_SAMPLED_RINGS = 6  # every third of them, from the outermost
_ALONG_A_SWING = np.array([-1.0, -0.5, 0.0, 0.3, 0.6, 1.0])  # a strong signal moves the poles
_EIT_REACH = 3.0  # times the sum of the ladder's frequencies
_WEIGHT_WITHOUT_EIT = 0.1  # a line with no EIT adds to the depth, and not to the far smaller gain
_HARMLESS_SHARPNESS = 5.0
_SHARP = 10.0  # from here on, points take the fine lattice
_FINER = 4
_LEAST_ERROR = 1e-10
_LONGEST_WALK = 1.0  # in widths
_ALIKE = 10.0  # a ratio of widths
_FAST_ATOMS = 3.5  # thermal speeds; few atoms are faster


class _Poles(NamedTuple):
    """At some places in a cell."""

    velocities: Complexes
    in_depth: Floats  # the weight of each one's error in the optical depth
    in_gain: Floats
    stay_put: bool  # between the places


class VelocityRules:
    """Parameters are rounded to a lattice before their poles are found, so that neighbours share a rule."""

    def __init__(self, tree: LevelTree, equations: Equations, accuracy: Accuracy) -> None:
        self._tree, self._equations, self._accuracy = tree, equations, accuracy
        self._has_sublevels = equations.model.operators.m_f is not None
        self._rabi = list(tree.rabi_index.values())
        # A change of a frequency by so much moves no resonance by more than its half-width.
        self._resolution = max(tree.damping.of_ringing, 1.0)
        self._scales = np.append(tree.steepest_rabi_slope, np.ones(2 * len(tree.lasers)))
        self._is_field = np.arange(len(self._scales)) < len(tree.bands) + len(tree.lasers)
        self._steps = self._resolution / self._scales
        self._own = tree.parameters(np.zeros(len(tree.bands)))
        self._poles_at = lru_cache(maxsize=_KEPT_RULES)(self._weighed_poles)
        self._fitted = lru_cache(maxsize=_KEPT_RULES)(self._fit)

    def standing_for(self, offsets: Floats) -> Floats:
        """For each angular frequency, the one whose rule it takes."""
        return offsets if self._accuracy.is_exact else self._on_lattice(offsets)

    def at_one_place(self, parameters: Floats, offsets: Floats, swing: Floats | float = 0.0) -> Classes:
        """For one point (P,), and signals at ``offsets`` in rad/s whose fields reach ``swing`` (M,)."""
        places = np.tile(parameters, (len(_ALONG_A_SWING), 1))
        places[:, : self._equations.bands] += _ALONG_A_SWING[:, None] * swing
        places = np.unique(self._rounded(np.where(self._is_field, np.abs(places), places)), axis=0)
        sizes = np.unique(self._on_lattice(np.abs(offsets)))
        return self._fitted(places.tobytes(), tuple(sizes[sizes > 0].tolist()), for_gains=True)

    def for_weak_signals(self, parameters: Floats, offset: float, for_gains: bool) -> VelocityRule:
        """For each point (point, P), the rule that averages the steady state and its response at ``offset``.

        All rings and depths have the same fitted rule. Where the light shifts move a narrow resonance between
        them, each takes its exact rule instead.
        """
        offsets = (offset,) if offset else ()
        if self._accuracy.is_exact:
            return self._exact(parameters, offsets)
        places = [self._across_cell(point) for point in self._rounded(parameters, for_gains)]
        rules = [self._fitted(own, offsets, for_gains) for own in places]
        if unfit := [point for point, own in enumerate(places) if not self._poles_at(own, offsets).stay_put]:
            nodes, weights, starts = self._exact(parameters[unfit], offsets)
            for point, start, end in zip(unfit, starts, starts[1:], strict=False):
                rules[point] = nodes[start:end], weights[start:end]
        each_nodes, each_weights = zip(*rules, strict=True)
        starts = np.cumsum([0, *map(len, each_nodes)])
        return VelocityRule(np.concatenate(each_nodes), np.concatenate(each_weights), starts)

    def _exact(self, parameters: Floats, offsets: tuple[float, ...]) -> VelocityRule:
        poles = self._poles(parameters, offsets, every_m_f=True)
        return doppler.exact_rule(poles, doppler.ROUGH_ELLIPSE if self._has_sublevels else doppler.ELLIPSE)

    def _across_cell(self, point: Floats) -> bytes:
        places = np.tile(point, (len(self._rabi_frequencies), 1))
        places[:, self._rabi] = self._rabi_frequencies
        return places.tobytes()

    @cached_property
    def _rabi_frequencies(self) -> Floats:
        """Of the lasers (place, laser), at enough places in the cell to follow the poles."""
        cell, on_axis = self._tree.si.cell, np.array([beam.rabi for beam in self._tree.si.lasers.values()])
        if cell.profile == "uniform" and not cell.depletion:
            return on_axis[None]
        steps = math.ceil(on_axis[0] / (_STEPS_BETWEEN_INTENSITIES * self._steps[self._rabi[0]]))
        weakened = np.tile(on_axis, (min(_MOST_INTENSITIES, 1 + max(1, steps)), 1))
        weakened[:, 0] *= np.linspace(1, _DEPLETED, len(weakened))
        by_ring = on_axis * beam_rings(self._tree, _SAMPLED_RINGS).scales[::3, self._rabi]
        return np.unique(np.vstack([weakened, by_ring]), axis=0)

    def _on_lattice(self, offsets: Floats) -> Floats:
        return np.round(offsets / self._resolution) * self._resolution

    def _rounded(self, parameters: Floats, for_gains: bool = True) -> Floats:
        """The points (point, P). No field is rounded to zero, and the scenario's own detunings stay."""
        is_sharp = self._spread(parameters) > _SHARP * self._resolution
        is_fine = is_sharp[:, None] & (self._is_field | for_gains)  # a scan of the depth needs fewer rules
        steps = self._steps / np.where(is_fine, _FINER, 1)
        origin = np.where(self._is_field, steps / 2, self._own)
        return origin + np.round((parameters - origin) / steps) * steps

    def _spread(self, parameters: Floats) -> Floats:
        """How far apart the ladder's resonances lie (...), in rad/s."""
        tree, bands = self._tree, len(self._tree.bands)
        splitting = np.linalg.norm(parameters[..., :bands] * self._scales[:bands], axis=-1)
        return tree.lasers[0].decay + splitting + np.abs(parameters[..., ~self._is_field]).sum(axis=-1)

    def _poles(self, parameters: Floats, offsets: tuple[float, ...], every_m_f: bool) -> Complexes:
        each = [None, *(np.full(len(parameters), offset) for offset in offsets)]
        return np.hstack(
            [doppler.velocity_poles(self._equations, parameters, one, every_m_f) for one in each]
        )

    def _fit(self, places: bytes, offsets: tuple[float, ...], for_gains: bool) -> Classes:
        poles = self._poles_at(places, offsets)
        weights = poles.in_gain if for_gains else poles.in_depth
        largest = weights[np.abs(poles.velocities.real) < _FAST_ATOMS].max(initial=1)
        return doppler.fitted_rule(
            poles.velocities, weights / largest, self._accuracy.velocity_error / largest
        )

    def _weighed_poles(self, places: bytes, offsets: tuple[float, ...]) -> _Poles:
        parameters = np.frombuffer(places).reshape(-1, len(self._steps))
        by_place = self._poles(parameters, offsets, every_m_f=False)
        poles: Complexes = by_place.ravel()
        if not offsets:  # they come in conjugate pairs
            poles = poles[poles.imag >= 0]
        has_eit = np.ones(len(poles), bool)
        if self._has_sublevels:
            has_eit = ~self._far_from_eit(poles.real, parameters.max(axis=0), max(offsets, default=0))
            poles = (poles + 1j * np.outer(_PUMPED_WIDTHS - 1, poles.imag)).ravel().astype(complex)
            has_eit = np.tile(has_eit, len(_PUMPED_WIDTHS))
        in_depth = np.where(has_eit, 1, _WEIGHT_WITHOUT_EIT)
        in_gain = in_depth * self._magnification(poles, parameters)
        return _Poles(poles, in_depth, in_gain, _longest_walk(by_place) <= _LONGEST_WALK)

    def _magnification(self, poles: Complexes, parameters: Floats) -> Floats:
        """Of each pole's error, in the gain.

        A field moves a resonance, whose two flanks then cancel in the average. What is left of them falls as
        the cube of its width over the spread of all resonances, while the rule's error stays.
        """
        per_speed = abs(self._equations.model.doppler_shift[self._tree.detuning_index["probe"]])
        sharpness = self._spread(parameters).max() / np.fmax(per_speed * np.abs(poles.imag), 1.0)
        return np.clip(
            (sharpness / _HARMLESS_SHARPNESS) ** 3, 1, self._accuracy.velocity_error / _LEAST_ERROR
        )

    def _far_from_eit(self, velocities: Floats, parameters: Floats, offset: float) -> Booleans:
        tree, model = self._tree, self._equations.model
        detunings = list(tree.detuning_index.values())
        at_rest = parameters[detunings].sum() - model.peak_detuning
        to_rydberg = at_rest + velocities * model.doppler_shift[detunings].sum()
        rates = (parameters * self._scales)[self._is_field].sum() + tree.lasers[0].decay + self._resolution
        return np.abs(to_rydberg) > _EIT_REACH * (
            rates + offset + sum(abs(band.detuning) for band in tree.bands)
        )


def _longest_walk(poles: Complexes) -> float:
    """The most widths between a pole (place, pole) and the nearest like it at any other place."""
    if len(poles) < 2:
        return 0.0
    longest, centres, widths = 0.0, poles.real, np.abs(poles.imag) + 1e-300
    for place, own in enumerate(poles):
        own = own[(np.abs(own.real) < _FAST_ATOMS) & (own.imag > 0), None]
        other_centres, other_widths = (np.delete(part, place, axis=0).ravel() for part in (centres, widths))
        apart = np.abs(own.real - other_centres) / (own.imag + other_widths)
        apart[other_widths > _ALIKE * own.imag] = np.inf
        longest = max(longest, apart.min(axis=1).max(initial=0))
    return longest
