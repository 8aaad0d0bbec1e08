"""Read a folder of tables, in the format that atom_data/README.md describes."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from raq_qutip.atoms.level import Level, is_allowed, parse_level
from raq_qutip.atoms.sheet import Sheet, read_text
from raq_qutip.atoms.tables import Tables, above_ground, add_level, add_line, listed_level
from raq_qutip.atoms.vapour import parse_phases
from raq_qutip.errors import InputError, choices_hint
from raq_qutip.units import to_si

FILES = ("species.toml", "levels.csv", "dipoles.csv")
_FORMAT = 1
_KEYS = ("format", "name", "mass", "vapour_pressure", "sources")
_ENERGY_COLUMNS = {"energy_GHz": 1e9, "energy_per_cm": 29_979_245_800.0}
_BLACKBODY_COLUMN = re.compile(r"blackbody_(\d+(?:\.\d+)?)k_per_s")
_FREE_COLUMNS = ("source", "note", "notes", "comment", "")


def read_folder(folder: Path) -> tuple[str, Tables]:
    """The name and the checked tables of the species in a folder."""
    description_file, levels_file, dipoles_file = (folder / name for name in FILES)
    text = read_text(description_file)
    try:
        description = _checked(tomllib.loads(text))
        mass = to_si(description["mass"], "mass", "mass", sign="positive")
        phases = parse_phases(description.get("vapour_pressure", []))
    except (ValueError, RecursionError) as error:  # TOML's errors and ours are both ValueErrors
        raise InputError(f"{description_file}: {error}") from None
    energy, decay, temperatures, blackbody = _read_levels(Sheet(levels_file))
    dipoles = _read_dipoles(Sheet(dipoles_file), energy)
    tables = Tables(mass, energy, decay, temperatures, blackbody, dipoles, phases)
    return description.get("name", folder.name), tables


def _checked(description: dict[str, Any]) -> dict[str, Any]:
    if description.get("format", _FORMAT) != _FORMAT:
        raise InputError(
            f"format is {description['format']!r:.40}, and this release reads format {_FORMAT}. "
            "If a newer release wrote the tables, upgrade raq-qutip."
        )
    for key in description:
        if key not in _KEYS:
            raise InputError(f"unknown key {key!r:.60}. {choices_hint(key, _KEYS)}")
    if "mass" not in description:
        raise InputError('mass is missing. Write, say, mass = "132.905 u".')
    name = description.get("name", "unnamed")
    if not isinstance(name, str) or not name.strip():
        raise InputError(f'name is {name!r:.60}. Write text, such as name = "Cs133".')
    return description


def _columns(sheet: Sheet, known: list[str], required: list[str]) -> dict[str, int]:
    """Where each column is. An unknown one is refused: it may be a misspelt rate, which would count as 0."""
    spelling = {name.lower(): name for name in known}
    columns = {}
    for position, title in enumerate(sheet.header):
        name = spelling.get(title.lower(), title.lower())
        if name in _FREE_COLUMNS:
            continue
        if name not in known and not ("level" in known and _BLACKBODY_COLUMN.fullmatch(name)):
            raise sheet.error(
                f"unknown column {title!r:.60}. {choices_hint(title, [*known, 'source', 'note'])}"
            )
        if name in columns:
            raise sheet.error(f"the column {title!r} comes twice. Keep one.")
        columns[name] = position
    for name in required:
        if name not in columns:
            raise sheet.error(f"the column {name} is missing. The table needs {', '.join(required)}.")
    return columns


def _read_levels(
    sheet: Sheet,
) -> tuple[dict[str, float], dict[str, float], tuple[float, ...], dict[str, tuple[float, ...]]]:
    columns = _columns(sheet, ["level", *_ENERGY_COLUMNS, "decay_per_s", "blackbody_300K_per_s"], ["level"])
    energy_columns = [name for name in _ENERGY_COLUMNS if name in columns]
    if len(energy_columns) != 1:
        raise sheet.error(f"the table needs exactly one of the columns {' and '.join(_ENERGY_COLUMNS)}.")
    energy_column, hertz = columns[energy_columns[0]], _ENERGY_COLUMNS[energy_columns[0]]
    matches = [(_BLACKBODY_COLUMN.fullmatch(name.lower()), position) for name, position in columns.items()]
    thermal = sorted((float(match[1]), position) for match, position in matches if match)
    temperatures = tuple(kelvin for kelvin, _ in thermal)
    if len({0, *temperatures}) <= len(temperatures):
        raise sheet.error("each blackbody column needs a temperature of its own, above 0 K.")

    energy: dict[str, float] = {}
    decay: dict[str, float] = {}
    blackbody: dict[str, tuple[float, ...]] = {}
    try:
        for row in sheet.rows():
            name = add_level(energy, row[columns["level"]], sheet.number(row, energy_column) * hertz)
            if "decay_per_s" in columns and row[columns["decay_per_s"]].strip():
                decay[name] = _rate(sheet, row, columns["decay_per_s"])
            if any(row[position].strip() for _, position in thermal):
                blackbody[name] = tuple(_rate(sheet, row, position) for _, position in thermal)
        return above_ground(energy), decay, temperatures, blackbody
    except InputError as error:
        raise sheet.error(error) from None


def _rate(sheet: Sheet, row: list[str], column: int) -> float:
    rate = sheet.number(row, column)
    if rate < 0:
        raise InputError(f"{sheet.header[column]} is {rate:g}. A rate must be 0 or more.")
    return rate


def _read_dipoles(sheet: Sheet, energy: Mapping[str, float]) -> dict[str, dict[str, float]]:
    names = ["lower", "upper", "dipole_ea0"]
    lower, upper, value = map(_columns(sheet, names, names).__getitem__, names)
    atomic_unit = to_si("1 e*a0", "dipole", "dipole_ea0")
    plain = sheet.plain_columns(lower, upper, value)
    if plain and (dipoles := _dipoles_in_bulk(plain, energy, atomic_unit)):
        return dipoles
    dipoles = {name: {} for name in energy}
    try:
        for row in sheet.rows():
            first, second = listed_level(energy, row[lower]), listed_level(energy, row[upper])
            add_line(dipoles, first, second, sheet.number(row, value) * atomic_unit)
    except InputError as error:
        raise sheet.error(error) from None
    return dipoles


def _dipoles_in_bulk(
    columns: list[list[str]], energy: Mapping[str, float], unit: float
) -> dict[str, dict[str, float]] | None:
    """Every run reads some 50,000 rows. None if any needs a closer look, which names the fault."""
    lower, upper, cells = columns
    dipoles: dict[str, dict[str, float]] = {name: {} for name in energy}
    try:
        values = np.fromiter(map(float, cells), float)
        for first, second, dipole in zip(lower, upper, (values * unit).tolist(), strict=True):
            dipoles[first][second] = dipoles[second][first] = dipole
    except (KeyError, ValueError):
        return None
    series: dict[tuple[int, float], list[Level]] = {}
    for level in map(parse_level, energy):
        series.setdefault((level.l, level.j), []).append(level)
    for members in series.values():
        allowed = {
            str(level) for other in series.values() if is_allowed(members[0], other[0]) for level in other
        }
        if not all(allowed.issuperset(dipoles[str(level)]) for level in members):
            return None
    no_repeats = sum(map(len, dipoles.values())) == 2 * len(values)
    return dipoles if no_repeats and np.all((values > 0) & np.isfinite(values)) else None
