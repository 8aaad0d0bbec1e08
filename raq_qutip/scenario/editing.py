"""Apply `{path: value}` changes to a written document. Nothing is validated here but the paths."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from raq_qutip.errors import InputError
from raq_qutip.scenario.document import Written
from raq_qutip.scenario.keys import is_list
from raq_qutip.scenario.paths import Place, locate, printable
from raq_qutip.scenario.schema import KEYS, default_of
from raq_qutip.units import shown


@dataclass(frozen=True)
class Edit:
    original: Written
    document: Written
    paths: tuple[str, ...]  # those that were set or removed
    band_numbers: tuple[int, ...]  # the number by which the edit knew each band that remains
    problems: tuple[str, ...]

    def touches(self, path: str) -> bool:
        return any(f"{path}.".startswith(f"{edited}.") for edited in self.paths)


def apply_changes(original: Written, changes: Mapping[Any, Any]) -> Edit:
    document, problems, located = copy.deepcopy(original), [], []
    for path, value in changes.items():
        try:
            located.append((locate(path), value))
        except InputError as error:
            problems.append(str(error))
    # Wholes before their parts, so that the order of the changes does not matter.
    located.sort(key=lambda change: (str(change[0]).count("."), change[0].band or 0))
    for place, value in located:
        try:
            _apply(document, place, value)
        except InputError as error:
            problems.append(str(error))
    numbers: tuple[int, ...] = ()
    if isinstance(bands := document.get("bands"), list):
        # Removed bands leave last, so that every path of the edit counts bands alike.
        numbers = tuple(number for number, band in enumerate(bands) if band is not None)
        document["bands"] = [bands[number] for number in numbers]
    return Edit(original, document, tuple(str(place) for place, _ in located), numbers, tuple(problems))


def _apply(document: Written, place: Place, value: Any) -> None:
    if place.section == "bands" and place.band is not None:
        bands = document["bands"] = _own(document.get("bands", []), list, "bands")
        if place.band == len(bands) and not place.name and value is not None:
            bands.append(value)
            return
        check_band(place, len(bands))
        if not place.name:
            bands[place.band] = value
            return
        table = bands[place.band] = _own(bands[place.band], dict, f"bands.{place.band}")
        name = place.name
    else:
        *parents, name = (part for part in (place.section, place.name, *place.option) if part)
        table = document
        for depth, parent in enumerate(parents, 1):
            if value is None and parent not in table and not place.inside:
                return
            table[parent] = _own(table.get(parent, {}), dict, ".".join(parents[:depth]))
            table = table[parent]
        if name == "bands" and not parents and isinstance(value, tuple):
            value = list(value)
    if place.inside:
        value = _with_item(_as_list(document, table, place), place, place.inside, value)
    if value is None:
        table.pop(name, None)
    else:
        table[name] = value


def check_band(place: Place, count: int) -> None:
    if place.band is not None and place.band >= count:
        raise InputError(f"{place}: there is no such band; the scenario has {count}, counted from 0.")


def _own(container: Any, kind: type, path: str) -> Any:
    """A copy to write into: the container may be the caller's."""
    if not isinstance(container, Mapping if kind is dict else list):
        noun = "table" if kind is dict else "list"
        raise InputError(
            f"{printable(path)}: got {shown(container)}; it must be a {noun} to edit a part of it."
        )
    return kind(container)


def _as_list(document: Written, table: Written, place: Place) -> Any:
    """The whole value as a list, also where one value stands for all of its items."""
    whole = table.get(place.name, default_of(place.section, place.name))
    if is_list(whole):
        return whole
    if place.name == "distance":
        return [whole] * 2
    users = table.get("users_per_band", default_of("uplink", "users_per_band"))
    users = KEYS["uplink"]["users_per_band"].read(users, "uplink.users_per_band")
    return [[whole] * users for band in _own(document.get("bands"), list, "bands") if band is not None]


def _with_item(items: Any, place: Place, indices: tuple[int, ...], value: Any) -> Any:
    if not indices:
        if value is None:
            raise InputError(
                f"{place}: an item of a list cannot be removed; give a value, or the whole list."
            )
        return value
    check_item(place, indices[0], len(items) if is_list(items) else 0)
    items = list(items)
    items[indices[0]] = _with_item(items[indices[0]], place, indices[1:], value)
    return items


def check_item(place: Place, index: int, count: int) -> None:
    if index >= count:
        raise InputError(f"{place}: there is no item {index}; the list has {count}, counted from 0.")
