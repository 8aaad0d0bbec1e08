"""What ``receiver`` reports, as plain numbers with their units beside them."""

from typing import Any

import xarray as xr

from raq_qutip.cli.points import each_point, swept_units
from raq_qutip.receiver import Receiver


class _Numbers:
    """Takes the magnitudes of quantities, and keeps the unit of each name."""

    def __init__(self) -> None:
        self.units: dict[str, str] = {}

    def __call__(self, unit: str, **quantities: Any) -> dict[str, Any]:
        self.units |= dict.fromkeys(quantities, unit)
        return {name: quantity.m_as(unit) for name, quantity in quantities.items()}


def receiver_facts(receiver: Receiver) -> dict[str, Any]:
    numbers, diagram, point = _Numbers(), receiver.level_diagram(), receiver.response()
    sensitivity, budget, best_lo = receiver.sensitivity(), receiver.noise_budget(), receiver.best_lo()
    reached = diagram.levels[1:]  # each field leads to one level
    fields = [
        {
            "name": field.name,
            "lower": diagram.levels[field.lower].name,
            "upper": diagram.levels[field.upper].name,
            **numbers("Hz", frequency=field.frequency, rabi=field.rabi, detuning=field.detuning),
            **numbers("Hz", decay=level.decay),
            **numbers("m", wavelength=field.wavelength),
            **numbers("e*a0", dipole=field.dipole),
        }
        for field, level in zip(diagram.couplings, reached, strict=True)
    ]
    bands = {
        **numbers("V/m", lo_field=point.lo, compression_field=receiver.compression_field(), best_lo=best_lo),
        **numbers("S", transconductance=point.transconductance),
        **numbers("S*m/V", jacobian=point.jacobian),
        **numbers("K", noise_temperature=point.noise_temperature),
        **numbers("Hz", bandwidth=receiver.bandwidth()),
        **numbers("s", rise_time=receiver.rise_time()),
        **numbers(
            "V/m/Hz**0.5",
            sensitivity=sensitivity.field,
            blackbody_limit=sensitivity.blackbody_limit,
            projection_limit=sensitivity.projection_limit,
            sensitivity_at_best_lo=receiver.sensitivity(best_lo).field,
        ),
    }
    noise = [
        {
            "source": source,
            "share": budget.share[row],
            **numbers("A/Hz**0.5", current_density=budget.current_density[row]),
            **numbers("K", noise_temperature=budget.temperature[row]),
        }
        for row, source in enumerate(budget.sources)
    ]
    return {
        "species": receiver.scenario.si.species,
        "fields": fields,
        "coherence": [point.coherence.real, point.coherence.imag],
        "transmission": point.transmission,
        **numbers("A", photocurrent=point.photocurrent),
        "bands": bands,
        "noise": noise,
        "units": numbers.units,
    }


def sweep_facts(results: xr.Dataset) -> dict[str, Any]:
    arrays = {str(name): array.values for name, array in results.data_vars.items()}
    return {
        "sweep": swept_units(results),
        "units": {name: results[name].attrs["units"] for name in arrays},
        "results": [
            {"point": point, **{name: array[index] for name, array in arrays.items()}}
            for index, point in each_point(results)
        ],
    }
