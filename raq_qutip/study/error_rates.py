"""The bit error rate and the EVM of a waveform study, pooled over its trials, bands and users.

Both are ratios R = Σ e_t/Σ n_t over the T trials. A trial's bits share a channel, so it is the trials that
are independent: var R = T/(T − 1)·Σ (e_t − R·n_t)²/(Σ n_t)², as for any sample of clusters.
"""

import numpy as np
import xarray as xr
from scipy.special import betaincinv, stdtrit

from raq_qutip._numerics.aliases import Floats

POOLED = ("bit_error_rate", "evm")
ATTRS = {"units": "1", "long_name": "bit error rate"}


def has_frames(results: xr.Dataset) -> bool:
    return "bit_errors" in results and "bits" in results


def by_trial(array: xr.DataArray) -> xr.DataArray:
    """The sum over bands and users, in which those who are absent or silent count as 0."""
    return array.fillna(0).sum([dim for dim in ("band", "user") if dim in array.dims])


def _ratio(amounts: Floats, bits: Floats) -> tuple[Floats, Floats]:
    """R and its variance, along the last axis."""
    total, trials = bits.sum(axis=-1), np.float64(bits.shape[-1])
    ratio = amounts.sum(axis=-1) / total
    return ratio, ((amounts - ratio[..., None] * bits) ** 2).sum(axis=-1) / total**2 * trials / (trials - 1)


def _error_interval(errors: Floats, bits: Floats, confidence: float) -> tuple[Floats, Floats, Floats]:
    """Clopper and Pearson's interval, for as many independent bits as would have the variance that is found.

    That is the method of Korn and Graubard (Survey Methodology 24, 193, 1998). With no error there is no
    variance, and the bound −ln(1 − confidence)/bits holds for the channels that were drawn.
    """
    (rate, variance), total, tail = _ratio(errors, bits), bits.sum(axis=-1), (1 - confidence) / 2
    student = stdtrit(total - 1, tail) / stdtrit(bits.shape[-1] - 1, tail)
    count = np.minimum(total, rate * (1 - rate) / variance * student**2)
    low = betaincinv(count * rate, count * (1 - rate) + 1, tail)
    high = betaincinv(count * rate + 1, count * (1 - rate), 1 - tail)
    bound = -np.expm1(np.log(1 - confidence) / total)
    return rate, np.where(rate == 0, 0, low), np.where(rate == 0, bound, high)


def _evm_interval(squares: Floats, bits: Floats, confidence: float) -> tuple[Floats, Floats, Floats]:
    """Student's interval for the logarithm, which keeps it above 0."""
    square, variance = _ratio(squares, bits)
    factor = np.exp(stdtrit(bits.shape[-1] - 1, (1 + confidence) / 2) * np.sqrt(variance) / (2 * square))
    return np.sqrt(square), np.sqrt(square) / factor, np.sqrt(square) * factor


def pooled_statistics(results: xr.Dataset, name: str, confidence: float = 0.95) -> xr.DataArray:
    """One of `POOLED`, with the rows of `summarise`. It is NaN where nothing was sent."""
    evm = name == "evm"
    amounts = by_trial(results.evm**2 * results.bits if evm else results.bit_errors)
    amounts, bits = (
        array.transpose(..., "trial") if "trial" in array.dims else array.expand_dims("trial", -1)
        for array in (amounts, by_trial(results.bits))
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rows = (_evm_interval if evm else _error_interval)(amounts.values, bits.values, confidence)
        each = (amounts.values / bits.values) ** (0.5 if evm else 1)
    fifth = np.nanpercentile(np.where(np.isnan(rows[0])[..., None], 0, each), 5, axis=-1) + 0 * rows[0]
    template = amounts.isel(trial=0, drop=True)
    coords = {**template.coords, "statistic": ["mean", "ci_low", "ci_high", "p5"]}
    attrs = results.evm.attrs if evm else ATTRS
    return xr.DataArray(np.stack([*rows, fifth]), coords, ("statistic", *template.dims), name, attrs)
