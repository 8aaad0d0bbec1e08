"""Dotted paths, such as `cell.length`, `bands.0.lo` and `options.rician.k_factor`."""

import re
from dataclasses import dataclass

from raq_qutip.errors import InputError, choices_hint
from raq_qutip.scenario.keys import Key
from raq_qutip.scenario.schema import FIELDS, KEYS, TABLES
from raq_qutip.units import shown

_INDEX = re.compile(r"[0-9]{1,6}")
_LONGEST_PATH = 200


@dataclass(frozen=True)
class Place:
    """Where a path points. With no `name` it is a whole section, a whole band or the list of bands."""

    section: str
    band: int | None = None
    name: str = ""
    inside: tuple[int, ...] = ()  # indices into a list value
    option: tuple[str, ...] = ()

    @property
    def key(self) -> Key | None:
        return KEYS[self.section][self.name] if self.name else None

    def __str__(self) -> str:
        parts = (self.section, self.band, self.name, *self.inside, *self.option)
        return ".".join(str(part) for part in parts if part not in ("", None))


def locate(path: object) -> Place:
    """Check a path against the schema. Whether its band exists is up to the scenario."""
    if not isinstance(path, str) or len(path) > _LONGEST_PATH or not all(path.strip().split(".")):
        raise InputError(f"{shown(path)} is not a path: write it like 'cell.length' or 'bands.0.lo'.")
    path = re.sub(r"\[([0-9]+)\]", r".\1", path.strip())
    parts = path.split(".")
    if parts[0] == "options":
        return Place("options", option=tuple(parts[1:]))
    section = parts.pop(0) if parts[0] and parts[0] in TABLES else ""
    band = None
    if section == "bands" and parts:
        if not _INDEX.fullmatch(parts[0]):
            raise InputError(f"{printable(path)}: a band is named by its number, from 0, as in 'bands.0.lo'.")
        band = int(parts.pop(0))
    if not parts:
        return Place(section, band)
    name, *inside = parts
    if name not in KEYS[section]:
        raise InputError(f"{printable(path)}: {unknown_key(section, name)}")
    place = Place(section, band, name)
    depth = KEYS[section][name].depth
    if len(inside) > depth or not all(_INDEX.fullmatch(index) for index in inside):
        indices = ("", f" or '{place}.0'", f" or '{place}.BAND.USER', counted from 0")[depth]
        raise InputError(f"{printable(path)}: unknown key. Write '{place}'{indices}.")
    return Place(section, band, name, tuple(int(index) for index in inside))


def unknown_key(section: str, name: str) -> str:
    homes = [
        str(Place(other, 0 if other == "bands" else None, name)) for other in KEYS if name in KEYS[other]
    ]
    elsewhere = f" That name belongs elsewhere: {', '.join(homes)}." if homes else ""
    return f"unknown key.{elsewhere} {choices_hint(name, FIELDS[section])}"


def printable(path: str) -> str:
    return path if path.isprintable() and 0 < len(path) <= 80 else shown(path)


def kind_of(path: str) -> str:
    """A kind of `units`, or "count", "number", "flag" or "text" (tables and options too).

    >>> kind_of("bands.0.lo"), kind_of("array.elements")
    ('field', 'count')
    """
    key = locate(path).key
    return key.kind if key else "text"
