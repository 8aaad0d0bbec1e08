"""The values in force: what is written, and for the rest what follows from it and from the tables."""

import math
from typing import Any

from raq_qutip.errors import InputError
from raq_qutip.scenario import resolved
from raq_qutip.scenario.levels import Coupling, LevelTree, for_key
from raq_qutip.scenario.schema import BandTable, ProbeTable, ScenarioTable
from raq_qutip.units import from_si, to_si

# CODATA 2022, written out because importing scipy.constants would slow every start.
_LIGHT_SPEED = 299792458.0
_HBAR = 6.62607015e-34 / (2 * math.pi)
_EPSILON_0 = 8.8541878188e-12


def resolve(tables: ScenarioTable, tree: LevelTree) -> resolved.Resolved:
    ambient = tables.ambient_temperature
    bands = tuple(
        _band(f"bands.{index}", table, tree.couplings[f"bands.{index}"], tree, ambient)
        for index, table in enumerate(tables.bands)
    )
    spacing = tables.array.spacing or _LIGHT_SPEED / min(band.frequency for band in bands) / 2
    if math.isinf(spacing):
        raise InputError(
            "array.spacing: a band's frequency is too low to derive it from; check the carriers."
        )
    cell: dict[str, Any] = {**dict(tables.cell), "density": _density(tables, tree)}
    return resolved.Resolved(
        species=tree.name,
        ground_level=str(tree.species.ground),
        mass=to_si(tree.species.mass, "mass", "the species' mass"),
        ambient_temperature=ambient,
        cell=resolved.Cell(**cell),
        probe=_beam("probe", tables.probe, tree, ambient),
        dressing=_beam("dressing", tables.dressing, tree, ambient) if tables.dressing else None,
        control=_beam("control", tables.control, tree, ambient),
        bands=bands,
        readout=resolved.Readout(**dict(tables.readout)),
        array=resolved.Array(tables.array.elements, spacing),
        uplink=_uplink(tables),
        classical=resolved.Classical(**dict(tables.classical)),
    )


def _density(tables: ScenarioTable, tree: LevelTree) -> float:
    if tables.cell.density is not None:
        return tables.cell.density
    temperature = from_si(tables.cell.temperature, "temperature")
    density = for_key(
        "cell.density, derived from cell.temperature", lambda: tree.species.vapour_density(temperature)
    )
    return to_si(density, "density", "cell.density, derived from cell.temperature")


def _level_values(
    section: str, table: ProbeTable | BandTable, coupling: Coupling, tree: LevelTree, ambient: float
) -> dict[str, Any]:
    decay, dipole = table.decay, table.dipole or coupling.dipole
    if decay is None:
        path, temperature = f"{section}.decay", from_si(ambient, "temperature")
        lifetime = for_key(path, lambda: tree.species.lifetime(coupling.level, temperature=temperature))
        decay = 1 / to_si(lifetime, "time", f"{path}, derived from ambient_temperature", "positive")
    if not dipole:
        raise InputError(f"{section}.dipole: the table's value is zero; write one, such as '1000 e*a0'.")
    return {"level": str(coupling.level), "start": str(coupling.start), "decay": decay, "dipole": dipole}


def _band(
    section: str, table: BandTable, coupling: Coupling, tree: LevelTree, ambient: float
) -> resolved.Band:
    values = dict(table) | _level_values(section, table, coupling, tree, ambient)
    values["frequency"] = table.frequency or coupling.frequency
    return resolved.Band(**values, above=coupling.upward)


def _beam(section: str, table: ProbeTable, tree: LevelTree, ambient: float) -> resolved.Beam:
    """A Gaussian beam has the peak field E = sqrt(4P/(π·w²·c·ε0)), and Ω = μE/ħ."""
    coupling = tree.couplings[section]
    values: dict[str, Any] = {"direction": "with", **dict(table)}
    values |= _level_values(section, table, coupling, tree, ambient)
    values["wavelength"] = table.wavelength or coupling.wavelength
    rabi, power, waist = table.rabi, table.power, table.waist
    rabi_scale = values["dipole"] / _HBAR * math.sqrt(4 / (math.pi * _LIGHT_SPEED * _EPSILON_0))  # Ω·w/√P
    if power is not None and waist is not None:
        name, third = "rabi", rabi_scale * math.sqrt(power) / waist
    elif rabi is not None and power is not None:
        name, third = "waist", rabi_scale * math.sqrt(power) / rabi
    elif rabi is not None and waist is not None:
        root = rabi * waist / rabi_scale
        name, third = "power", root * root
    else:
        return resolved.Beam(**values)
    if not math.isfinite(third) or (third == 0 and 0 not in (rabi, power)):
        raise InputError(
            f"{section}.{name}: it comes out as {third}; check the beam's other values and units."
        )
    return resolved.Beam(**values | {name: third})


def _uplink(tables: ScenarioTable) -> resolved.Uplink:
    uplink = tables.uplink

    def per_user(value: Any) -> tuple[tuple[float, ...], ...]:
        rows = value if isinstance(value, list) else [[value] * uplink.users_per_band] * len(tables.bands)
        return tuple(tuple(row) for row in rows)

    distance = uplink.distance if isinstance(uplink.distance, list) else [uplink.distance] * 2
    derived: dict[str, Any] = {
        "streams": uplink.streams or min(uplink.antennas, tables.array.elements),
        "power": per_user(uplink.power),
        "weights": per_user(uplink.weights),
        "distance": tuple(distance),
    }
    return resolved.Uplink(**dict(uplink) | derived)
