"""What ``uplink.objective`` and ``uplink.antenna_power`` cannot be combined with."""

from collections.abc import Sequence

from raq_qutip.errors import InputError
from raq_qutip.scenario.resolved import Uplink
from raq_qutip.schemes.description import Scheme


def check_objective(uplink: Uplink, schemes: Sequence[Scheme], method: str, capacity: bool) -> None:
    """Refuse whatever would find its solution without heeding one of the two keys."""
    own = [scheme.name for scheme in schemes if scheme.solve is not None]
    if own and uplink.objective != "sum":
        raise InputError(
            f"uplink.objective: the scheme {own[0]!r} has its own solve, which {uplink.objective!r} cannot "
            "change. Leave out that scheme, or remove uplink.objective."
        )
    keys = []
    if uplink.objective != "sum":
        keys.append(("uplink.objective", f"the sum of the rates, not for {uplink.objective!r}"))
    if uplink.antenna_power is not None:
        keys.append(("uplink.antenna_power", "a power limit for each user, not for each antenna"))
    for key, meant_for in keys:
        if method == "qwmmse":
            raise InputError(
                f"{key}: Algorithm 1 is for {meant_for}. Use the method 'accelerated', or remove {key}."
            )
        if capacity:
            raise InputError(
                f"{key}: the capacity bound is for {meant_for}. Ask for it in a run without {key}; "
                "the same seed gives the same channels."
            )
        if uplink.combiner != "lmmse":
            raise InputError(
                f"{key}: with uplink.combiner = {uplink.combiner!r} the precoders are fixed eigenbeams at "
                f"full power, which cannot follow this key. Remove one of the two."
            )
