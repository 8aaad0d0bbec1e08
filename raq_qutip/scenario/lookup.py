"""The value in force at a path, as users get it."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from raq_qutip.errors import InputError, choices_hint
from raq_qutip.scenario.document import Written
from raq_qutip.scenario.editing import check_band, check_item
from raq_qutip.scenario.paths import Place, locate, printable
from raq_qutip.scenario.resolved import Resolved
from raq_qutip.scenario.schema import FORMAT, KEYS, default_of
from raq_qutip.units import KINDS, Quantity, from_si, magnitude_in


class Section(dict[str, Any]):
    """A table's written and default values. Derived ones can be looked up, but are not listed, so that
    handing the table back to `replace` does not write them down."""

    derived: Callable[[str], Any]

    def __missing__(self, name: str) -> Any:
        return self.derived(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def written_table(document: Written, place: Place) -> Written:
    if place.band is not None:
        return document["bands"][place.band]
    return document.get(place.section, {}) if place.section else document


def si_at(document: Written, si: Resolved, place: Place) -> Any:
    """The SI value of a key; a list value is one number where one was written for all its items."""
    if place.name == "format":
        return FORMAT
    table: Any = getattr(si, place.section) if place.section else si
    if table is None:
        raise InputError(f"{place}: the scenario has no [{place.section}] table.")
    attribute = "start" if place.name == "from" else place.name
    value = getattr(table if place.band is None else table[place.band], attribute)
    for index in place.inside:
        check_item(place, index, len(value))
        value = value[index]
    written = written_table(document, place).get(place.name, default_of(place.section, place.name))
    if isinstance(value, tuple) and not place.inside and not isinstance(written, list):
        return float(np.ravel(value)[0])
    return value


def value_at(document: Written, si: Resolved, place: Place) -> Any:
    if place.section == "options":
        return _option(document, place)
    check_band(place, len(si.bands))
    if place.key is None:
        if place.section == "bands" and place.band is None:
            return [_section(document, si, Place("bands", band)) for band in range(len(si.bands))]
        return _section(document, si, place) if getattr(si, place.section) else None
    kind, value = place.key.kind, si_at(document, si, place)
    if isinstance(value, tuple):
        value = np.array(value)
    if value is None or kind not in KINDS or kind == "fraction":
        return value
    if kind == "ratio":
        return Quantity(magnitude_in(value, "dB", kind, str(place)), "dB")
    return from_si(value, kind)


def _section(document: Written, si: Resolved, place: Place) -> Section:
    written, section = written_table(document, place), Section()
    section.derived = lambda name: value_at(document, si, locate(f"{place}.{name}"))
    for name, key in KEYS[place.section].items():
        if name in written or not key.derived:
            section[name] = section.derived(name)
    return section


def _option(document: Written, place: Place) -> Any:
    value = document.get("options", {})
    for name in place.option:
        if not isinstance(value, dict) or name not in value:
            hint = f" {choices_hint(name, value)}" if isinstance(value, dict) and value else ""
            raise InputError(f"{printable(str(place))}: the scenario does not set it.{hint}")
        value = value[name]
    return copy.deepcopy(value)
