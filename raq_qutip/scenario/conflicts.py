"""Faults that lie between keys. Values that are wrong on their own are left to the schema."""

from collections.abc import Iterator
from typing import Any

from raq_qutip.errors import InputError
from raq_qutip.scenario.document import Written
from raq_qutip.scenario.schema import KEYS, default_of
from raq_qutip.units import format_si, shown

BEAM_KEYS = ("rabi", "power", "waist")


def conflicts(document: Written) -> Iterator[str]:
    for section in ("probe", "dressing", "control"):
        if isinstance(document.get(section), dict):
            yield from _beam(section, document[section])
    bands = document.get("bands")
    bands = bands if isinstance(bands, list) else []
    for index, band in enumerate(bands):
        if isinstance(band, dict):
            yield from _lo_bounds(f"bands.{index}", band)
    if isinstance(uplink := document.get("uplink"), dict):
        yield from _distance(uplink)
        yield from _per_user(uplink, len(bands))


def _valid(section: str, table: Written, name: str) -> Any:
    try:
        return KEYS[section][name].read(table.get(name, default_of(section, name)), name)
    except InputError:
        return None


def _beam(section: str, table: Written) -> Iterator[str]:
    given = [name for name in BEAM_KEYS if name in table]
    keys = f"{section}.rabi, {section}.power and {section}.waist"
    came = f"only {section}.{given[0]}" if given else "none of them"
    if len(given) == 3:
        yield f"{keys}: got all three; any two give the third, so remove one."
    elif section == "probe" and len(given) < 2:
        yield f"{keys}: got {came}; give two, since the probe's power sets the photocurrent."
    elif len(given) < 2 and given != ["rabi"]:
        yield f"{keys}: got {came}; give rabi, or power and waist."
    elif given == ["rabi", "power"] and 0 in (_valid(section, table, name) for name in given):
        yield f"{section}.rabi, {section}.power: a zero gives no waist. If it is off, give rabi alone."


def _lo_bounds(path: str, band: Written) -> Iterator[str]:
    lo, low, high = (_valid("bands", band, name) for name in ("lo", "lo_min", "lo_max"))
    if low is None or high is None:
        return
    lowest, highest = (format_si(bound, "field", 15) for bound in (low, high))
    if low > high:
        yield f"{path}.lo_min: got {lowest}; it must not exceed {path}.lo_max, which is {highest}."
    elif lo is not None and not low <= lo <= high:
        came = f"got {shown(band['lo'])}" if "lo" in band else f"its default is {format_si(lo, 'field')}"
        yield (
            f"{path}.lo: {came}; it must lie between {path}.lo_min ({lowest}) and {path}.lo_max ({highest}). "
            "Change it, or move that bound."
        )


def _distance(uplink: Written) -> Iterator[str]:
    distance = _valid("uplink", uplink, "distance")
    if isinstance(distance, list) and (len(distance) != 2 or distance[0] > distance[1]):
        yield (
            f"uplink.distance: got {shown(uplink['distance'])}; give one distance, or the nearest and then "
            "the farthest, in that order, such as ['500 m', '1500 m']."
        )


def _per_user(uplink: Written, bands: int) -> Iterator[str]:
    users = _valid("uplink", uplink, "users_per_band")
    for name in ("power", "weights"):
        rows = _valid("uplink", uplink, name)
        if not (bands and users and isinstance(rows, list)):
            continue
        lengths = [len(row) if isinstance(row, list) else None for row in rows]
        if lengths != [users] * bands:
            came = (
                f"a flat list of {len(rows)}" if None in lengths or not rows else f"rows of {shown(lengths)}"
            )
            yield (
                f"uplink.{name}: got {came} values; give one value, or {bands} x {users}: "
                "a row for each band, with uplink.users_per_band values in each."
            )
