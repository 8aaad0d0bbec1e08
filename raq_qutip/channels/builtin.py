"""The channel models ``rayleigh``, ``correlated`` and ``rician``."""

import math
from typing import NamedTuple

import numpy as np

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip.channels.model import ChannelBlock, ChannelLayout, ChannelModel, ModelOptions
from raq_qutip.errors import InputError, warn
from raq_qutip.hooks import hookimpl
from raq_qutip.units import format_si, to_si

# A spacing of λ/2, typed to three digits, should pass.
_DENSE_BELOW_WAVELENGTHS = 0.495


def _warn_if_dense(layout: ChannelLayout, remedy: str) -> None:
    longest = max(layout.wavelengths)
    if layout.elements > 1 and layout.spacing < _DENSE_BELOW_WAVELENGTHS * longest:
        warn(
            f"array.spacing is {format_si(layout.spacing, 'length')}, below half the longest wavelength "
            f"({format_si(longest / 2, 'length')}). Independent fading is unphysical there, and makes mutual "
            f"coupling look like a gain. Set {remedy}."
        )


def _correlation_roots(layout: ChannelLayout) -> Floats:
    """R^½ (band, 1, element, element), where R is the correlation of an isotropic field."""
    from raq_qutip.physics.blackbody import field_correlation  # here, as that part imports QuTiP

    matrices = [field_correlation(layout.elements, layout.spacing, each) for each in layout.wavelengths]
    values, vectors = np.linalg.eigh(np.array(matrices))
    roots = (vectors * np.sqrt(values.clip(min=0))[:, None, :]) @ vectors.mT
    return roots[:, None]


def _scattered(block: ChannelBlock, roots: Floats | None) -> Complexes:
    """R^½·W with i.i.d. CN(0, 1) entries in W: the Kronecker model, correlated at the receiver only."""
    fading = block.gaussian()
    return fading if roots is None else (roots @ fading.view(float)).view(complex)


def _set_up_rayleigh(layout: ChannelLayout, options: ModelOptions) -> None:
    _warn_if_dense(layout, 'uplink.channel = "correlated"')


class _Rician(NamedTuple):
    k_factor: float
    max_angle: float
    roots: Floats | None


def _set_up_rician(layout: ChannelLayout, options: ModelOptions) -> _Rician:
    k_factor = to_si(options["k_factor"], "ratio", "options.rician.k_factor", sign="nonnegative")
    max_angle = to_si(options["max_angle"], "angle", "options.rician.max_angle", sign="nonnegative")
    if max_angle > math.pi / 2 * (1 + 1e-12):
        raise InputError(
            f"options.rician.max_angle is {options['max_angle']}; it counts from broadside, "
            "so give at most '90 deg'."
        )
    if not isinstance(options["correlated"], bool):
        raise InputError(f"options.rician.correlated is {options['correlated']!r}; give true or false.")
    if options["correlated"]:
        return _Rician(k_factor, max_angle, _correlation_roots(layout))
    _warn_if_dense(layout, "options.rician.correlated = true")
    return _Rician(k_factor, max_angle, None)


def _steering(first: complex | np.ndarray, step: Floats, count: int) -> Complexes:
    """first·exp(i·step·n) for n below count, as a running product: exponentials are slow."""
    factors = np.repeat(np.exp(1j * step)[..., None], count, axis=-1)
    factors[..., 0] = first
    return factors.cumprod(axis=-1)


def _draw_rician(block: ChannelBlock, settings: _Rician) -> Complexes:
    """√(K/(K+1))·exp(iψ)·a·bᴴ + √(1/(K+1))·W, with the steering vectors a of the array and b of the user.

    a_n = exp(2πi·n·s·sin θ/λ) and b_t = exp(iπ·t·sin φ).
    """
    layout = block.layout
    arrival = settings.max_angle * (2 * block.uniform() - 1)
    departure = np.pi * (block.uniform() - 0.5)
    phase = 2 * np.pi * block.uniform()
    step = 2 * np.pi * layout.spacing / np.array(layout.wavelengths)[:, None] * np.sin(arrival)
    scattered_share = 1 / (settings.k_factor + 1)
    first = math.sqrt(settings.k_factor * scattered_share) * np.exp(1j * phase)
    receive = _steering(first, step, layout.elements)
    transmit = _steering(1, -np.pi * np.sin(departure), layout.antennas)
    fading = math.sqrt(scattered_share) * _scattered(block, settings.roots)
    fading += receive[..., :, None] * transmit[..., None, :]
    return fading


RAYLEIGH = ChannelModel("rayleigh", _scattered, "independent Rayleigh fading", setup=_set_up_rayleigh)
CORRELATED = ChannelModel(
    "correlated",
    _scattered,
    "Rayleigh fading, correlated between the elements as an isotropic field is",
    setup=lambda layout, options: _correlation_roots(layout),
)
RICIAN = ChannelModel(
    "rician",
    _draw_rician,
    "a line of sight on the line array, plus Rayleigh fading",
    options={"k_factor": "6 dB", "max_angle": "90 deg", "correlated": False},
    setup=_set_up_rician,
)


@hookimpl
def raq_channel_models() -> list[ChannelModel]:
    return [RAYLEIGH, CORRELATED, RICIAN]
