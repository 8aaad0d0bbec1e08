"""How much of the linear model's spectral efficiency the atoms would not deliver, and the warning of it."""

from collections.abc import Callable, Sequence

import numpy as np

from raq_qutip._numerics.aliases import Floats
from raq_qutip.schemes.delivery import ESTIMATED_TRIALS, LARGE_LOSS

NOT_DELIVERED = "The atoms would not deliver"  # how the warning starts; users filter it by these words


def estimated_loss(
    printed: Floats, delivered: Floats, schemes: Sequence[str], label: Callable[[int], str]
) -> tuple[Floats, list[str]]:
    """The share (point, scheme) that is lost, and at most one warning.

    Both spectral efficiencies are (point, scheme, trial). ``delivered`` is what `Delivery.estimate` gives.
    """
    printed, delivered = (array[..., :ESTIMATED_TRIALS].sum(axis=-1) for array in (printed, delivered))
    loss = 1 - np.divide(delivered, printed, out=np.where(np.isnan(delivered), np.nan, 1), where=printed > 0)
    large, known = loss > LARGE_LOSS, np.where(np.isfinite(loss), loss, np.nan)
    if not large.any():
        return known, []
    point = int(np.argmax(np.where(large, np.nan_to_num(known, nan=LARGE_LOSS), 0).max(axis=1)))
    shares = [
        f"about {share * 100:.0f} % for {name}" if np.isfinite(share) else f"too much to estimate for {name}"
        for name, share in zip(schemes, loss[point], strict=True)
        if share > LARGE_LOSS
    ]
    where = f" at {large.any(axis=1).sum()} of {len(loss)} points; at {label(point)}" if len(loss) > 1 else ""
    return known, [
        f"{NOT_DELIVERED} the linear model's rates{where}: distortion and IF roll-off take "
        f"{', '.join(shares)}. Set readout.distortion = true to report and optimise what is delivered."
    ]
