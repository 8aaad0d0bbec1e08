"""What the optimiser knows of a receiver: each band's gain and the noise, fixed or tuned by LO fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raq_qutip._numerics.aliases import Complexes, Floats
from raq_qutip._numerics.gain_kernel import GainKernel
from raq_qutip.arrays import chosen, frozen, plain_array
from raq_qutip.errors import InputError
from raq_qutip.qwmmse.lo_starts import promising_log_lo


@dataclass(frozen=True, eq=False)
class Tuning:
    """How the LO fields may move, and the adapter that says what follows. Kernels are built on first use."""

    lo_min: Floats
    lo_max: Floats
    adapter: Any

    @property
    def kernel(self) -> GainKernel:
        return self.adapter.kernel

    @property
    def search_kernel(self) -> GainKernel:
        return self.adapter.search_kernel


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Band gains and noise. Make one with `fixed` or `tunable`.

    ``gain`` (band) and ``noise_covariance`` (element, element) hold at the LO fields ``lo``, in V/m.
    A front end keeps read-only copies of the arrays that it is made from.

    >>> FrontEnd.fixed(gain=[2.0], noise_covariance=np.eye(3)).noise_covariance.shape
    (3, 3)
    """

    gain: Floats
    lo: Floats
    # The noise covariance is _electronic_noise·terms[0] + Σ gain[m]²·terms[1 + m], over the terms there are.
    _electronic_noise: float
    _noise_terms: Complexes
    _tuning: Tuning | None = None

    def __post_init__(self) -> None:
        own = {
            "gain": plain_array(self.gain, "gain", ("band",)),
            "lo": plain_array(self.lo, "lo", ("band",), unit="V/m", finite=False),
            "_noise_terms": self._noise_terms,
        }
        for name, array in own.items():
            object.__setattr__(self, name, frozen(array))

    @classmethod
    def fixed(cls, gain: ArrayLike, noise_covariance: ArrayLike, lo: ArrayLike | None = None) -> "FrontEnd":
        """A front end with nothing to tune. ``lo`` is only reported back; it is NaN if left out.

        >>> FrontEnd.fixed([1.0, 0.5], np.eye(2)).lo
        array([nan, nan])
        """
        gains = plain_array(gain, "gain", ("band",))
        noise = plain_array(noise_covariance, "noise_covariance", ("element", "element"), dtype=complex)
        if gains.ndim != 1 or noise.ndim != 2 or noise.shape[0] != noise.shape[1] or not noise.size:
            raise InputError(
                "Expected gain (band) and noise_covariance (element, element), "
                f"but got the shapes {gains.shape} and {noise.shape}."
            )
        skew = np.abs(noise - noise.conj().T).max()
        if skew > 1e-10 * np.abs(noise).max() or np.linalg.eigvalsh(noise)[0] <= 0:
            raise InputError("noise_covariance: expected a Hermitian, positive definite matrix.")
        fields = np.full(len(gains), np.nan) if lo is None else plain_array(lo, "lo", ("band",), unit="V/m")
        if fields.shape != gains.shape:
            raise InputError(f"lo: expected the shape (band) = {gains.shape}, but got {fields.shape}.")
        return cls(gains, fields, 1.0, noise[None])

    @classmethod
    def tunable(cls, adapter: Any, free_bands: Sequence[int] | None = None) -> "FrontEnd":
        """The atomic front end behind a receiver's ``adapter``, with its LO fields free inside their bounds.

        With ``free_bands``, as numbers or as a mask, the other bands' fields stay at the scenario's values.

        >>> import raq_qutip as raq
        >>> FrontEnd.tunable(raq.Receiver(raq.load_scenario("dual-band")).adapter).lo
        array([0.04, 0.04])
        """
        gain, noise = adapter.exact(adapter.lo)
        blackbody = np.asarray(adapter.blackbody_covariance)
        terms = np.concatenate([np.eye(blackbody.shape[-1])[None], blackbody]).astype(complex)
        bands = range(len(gain))
        free = np.isin(
            bands, bands if free_bands is None else chosen(free_bands, len(gain), "free_bands", "band")
        )
        low, high = (frozen(np.where(free, bound, adapter.lo)) for bound in (adapter.lo_min, adapter.lo_max))
        return cls(gain, adapter.lo, float(noise), terms, Tuning(low, high, adapter))

    def at(self, lo: ArrayLike) -> "FrontEnd":
        """A tunable front end, fixed at the LO fields ``lo`` (band) in V/m.

        >>> import raq_qutip as raq
        >>> FrontEnd.tunable(raq.Receiver(raq.load_scenario("dual-band")).adapter).at([0.02, 0.02]).lo
        array([0.02, 0.02])
        """
        fields = plain_array(lo, "lo", ("band",), unit="V/m")
        if fields.shape != self.lo.shape:
            raise InputError(f"lo: expected the shape (band) = {self.lo.shape}, but got {fields.shape}.")
        response = self._exact_response(fields[None])[0]
        return FrontEnd(response[:-1], fields, float(response[-1]), self._noise_terms)

    @property
    def noise_covariance(self) -> Complexes:
        return self._noise_at(self._response)

    @property
    def _response(self) -> Floats:
        """The gains, then the electronic noise: column 0 of a gain kernel's output."""
        return np.append(self.gain, self._electronic_noise)

    def _response_at(self, lo: Floats) -> Floats:
        """The same, as it is reported, at the LO points (point, band)."""
        response = np.tile(self._response, (len(lo), 1))
        if self._tuning is not None:
            moved = (lo != self.lo).any(axis=-1)
            response[moved] = self._tuning.kernel(np.log(lo[moved]))[..., 0]
        return response

    def _exact_response(self, lo: Floats) -> Floats:
        """The same without any table, at LO points (point, band) that come from outside."""
        low, high = (self.lo, self.lo) if self._tuning is None else (self._tuning.lo_min, self._tuning.lo_max)
        outside = ~((lo >= low * (1 - 1e-9)) & (lo <= high * (1 + 1e-9)))
        if outside.any():
            point, band = np.argwhere(outside)[0]
            allowed = (
                f"from {low[band]:g} to {high[band]:g} V/m" if low[band] < high[band] else "that is fixed"
            )
            raise InputError(f"lo: got {lo[point, band]:g} V/m for band {band}, which has a field {allowed}.")
        if self._tuning is None:
            return self._response_at(lo)
        points, places = np.unique(lo, axis=0, return_inverse=True)
        return np.column_stack(self._tuning.adapter.exact(points))[places.ravel()]

    def _noise_coefficients(self, response: Floats) -> Floats:
        squared_gains = response[..., : len(self._noise_terms) - 1] ** 2
        return np.concatenate([response[..., -1:], squared_gains], axis=-1)

    def _noise_at(self, response: Floats) -> Complexes:
        # Not a matrix product: BLAS rounds a row differently among different numbers of rows.
        coefficients = np.moveaxis(self._noise_coefficients(response), -1, 0)[..., None, None]
        return np.asarray(sum(map(np.multiply, coefficients, self._noise_terms)))

    @cached_property
    def _least_noise_eigenvalues(self) -> Floats:
        return np.linalg.eigvalsh(self._noise_terms)[:, 0].clip(min=0)

    @cached_property
    def _frozen(self) -> "FrontEnd":
        return FrontEnd(self.gain, self.lo, self._electronic_noise, self._noise_terms)

    @cached_property
    def _log_lo_starts(self) -> Floats:
        """Where searches begin, (start, band)."""
        if self._tuning is None:
            return np.zeros((1, len(self.gain)))
        tuning, variances = self._tuning, self._noise_terms[:, 0, 0].real

        def sensitivity(log_lo: Floats) -> Floats:
            response = tuning.search_kernel(log_lo)[..., 0]
            noise = self._noise_coefficients(response) @ variances
            return response[..., :-1] ** 2 / np.where(noise > 0, noise, np.inf)[..., None]

        return promising_log_lo(sensitivity, np.log(tuning.lo_min), np.log(tuning.lo_max))
