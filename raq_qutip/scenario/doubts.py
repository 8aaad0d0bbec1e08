"""Warnings about a valid scenario: edits that written values mask, and values that look like slips."""

from collections.abc import Iterator

from raq_qutip.atoms.vapour import celsius_hint
from raq_qutip.scenario.document import Written
from raq_qutip.scenario.editing import Edit
from raq_qutip.scenario.ladder import Ladder
from raq_qutip.scenario.resolved import Band, Beam, Resolved
from raq_qutip.units import format_si

_FARTHEST_FROM_LINE = 0.01


def masked_changes(before: Resolved, after: Resolved, written: Written, edit: Edit) -> Iterator[str]:
    """One message for each changed value that should move others, but cannot since they are written."""
    tables = {section: written[section] for section in ("cell", *after.lasers)}
    tables |= {
        f"bands.{number}": band for number, band in zip(edit.band_numbers, written["bands"], strict=True)
    }
    present = {f"{section}.{name}" for section, table in tables.items() for name in table}
    for cause, followers in _followers(before, after, edit):
        masks = [path for path in followers if path in present and not edit.touches(path)]
        present -= set(masks)
        if masks:
            stay, it = ("stays as written", "it") if len(masks) == 1 else ("stay as written", "them")
            yield (
                f"{cause} changed, but {', '.join(masks)} {stay}. Remove {it} (set to None) "
                f"to follow the change, or set {it} in the same edit."
            )


def _fields(si: Resolved) -> dict[str, Beam | Band]:
    return {**si.lasers, **{f"bands.{index}": band for index, band in enumerate(si.bands)}}


def _followers(before: Resolved, after: Resolved, edit: Edit) -> Iterator[tuple[str, list[str]]]:
    """Each path whose value changed, with the keys that are derived from it unless written."""
    bands = [f"bands.{number}" for number in edit.band_numbers]

    def line(section: str) -> list[str]:
        return [f"{section}.{name}" for name in ("frequency", "wavelength", "dipole")]

    def level(section: str) -> list[str]:
        return [*line(section), f"{section}.decay"]

    if before.species != after.species:
        yield (
            "species",
            ["cell.density", *(path for at in (*after.lasers, *bands) for path in level(at))],
        )
    old_fields = _fields(before)
    fields = dict(zip([*after.lasers, *bands], _fields(after).values(), strict=True))
    changed = {
        new.level: f"{at}.level"
        for at, new in fields.items()
        if at in old_fields and old_fields[at].level != new.level
    }
    followers: dict[str, list[str]] = {}
    for at, field in fields.items():
        if at not in old_fields:
            continue
        if field.level in changed:
            followers.setdefault(f"{at}.level", []).extend(level(at))
        elif field.start != old_fields[at].start:
            cause = "dressing" if at in after.lasers else f"{at}.from"
            followers.setdefault(changed.get(field.start, cause), []).extend(line(at))
    yield from followers.items()
    if before.cell.temperature != after.cell.temperature:
        yield "cell.temperature", ["cell.density"]
    if before.ambient_temperature != after.ambient_temperature:
        # Blackbody radiation does not shorten the life of the probe's level.
        yield "ambient_temperature", [f"{section}.decay" for section in ("control", *bands)]
    for section in (laser for laser in after.lasers if laser in before.lasers):
        old, new = getattr(before, section), getattr(after, section)
        if "power" in edit.document[section] and edit.touches(f"{section}.power") and old.power != new.power:
            yield f"{section}.power", [f"{section}.rabi"]
        # Writing a waist for the first time only says how wide the beam is.
        if (
            "waist" in edit.document[section].keys() & edit.original[section].keys()
            and old.waist != new.waist
        ):
            yield f"{section}.waist", [f"{section}.rabi"]


def doubtful_values(si: Resolved, written: Written, ladder: Ladder) -> tuple[str, ...]:
    return *_far_from_lines(si, ladder), *_cold_temperature(si, written)


def _cold_temperature(si: Resolved, written: Written) -> Iterator[str]:
    """A derived density warns by itself."""
    kelvin = si.cell.temperature
    if si.cell.doppler and "density" in written["cell"] and (hint := celsius_hint(kelvin)):
        yield (
            f"cell.temperature is {kelvin:g} K, which is very cold for a vapour cell, and it sets the "
            f"Doppler width.{hint}"
        )


def _far_from_lines(si: Resolved, ladder: Ladder) -> Iterator[str]:
    for section, field in _fields(si).items():
        name, kind = ("wavelength", "length") if section in si.lasers else ("frequency", "frequency")
        path, line = f"{section}.{name}", f"{field.start}–{field.level}"
        value, tabulated = getattr(field, name), getattr(ladder.steps[section], name)
        if abs(value / tabulated - 1) > _FARTHEST_FROM_LINE:
            yield (
                f"{path} is {format_si(value, kind)}, more than 1 % from the line {line} at "
                f"{format_si(tabulated, kind)}, and it does not move {section}.detuning. "
                f"Remove {path} to use the line's value, or choose another level."
            )
