"""A scenario for people: as text, and as a notebook's table."""

from collections.abc import Iterator
from html import escape
from typing import Any

from raq_qutip.scenario.document import Written
from raq_qutip.scenario.lookup import si_at, written_table
from raq_qutip.scenario.paths import Place, printable
from raq_qutip.scenario.resolved import Resolved
from raq_qutip.scenario.schema import KEYS
from raq_qutip.units import KINDS, format_si, shown

_MOST_ITEMS = 6


def summary(si: Resolved) -> str:
    chain = " → ".join([si.ground_level, *(beam.level for beam in si.lasers.values())])
    bands = ", ".join(
        f"{band.level} at {format_si(band.frequency, 'frequency')}"
        + (f" from {band.start}" if band.start != si.control.level else "")
        for band in si.bands
    )
    return (
        f"<Scenario {si.species}: {chain} → {bands}; "
        f"{format_si(si.cell.length, 'length')} cell{' with Doppler' if si.cell.doppler else ''}, "
        f"elements: {si.array.elements}, users per band: {si.uplink.users_per_band}>"
    )


def as_plain_text(document: Written, si: Resolved) -> str:
    rows = list(_rows(document, si))
    width = max(len(path) for path, _, _ in rows)
    return "\n".join(
        f"{path:{width}}  {value}" + (f"  ({origin})" if origin != "written" else "")
        for path, value, origin in rows
    )


def as_html(document: Written, si: Resolved) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        return (
            "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(c)}</{tag}>' for c in cells) + "</tr>"
        )

    body = "".join(row(cells, "td") for cells in _rows(document, si))
    # The classes keep MathJax from reading a user's dollar signs.
    return (
        f'<details class="tex2jax_ignore mathjax_ignore" open><summary>{escape(summary(si)[1:-1])}</summary>'
        f"<table><thead>{row(('Path', 'Value', 'Origin'), 'th')}</thead>"
        f"<tbody>{body}</tbody></table></details>"
    )


def _rows(document: Written, si: Resolved) -> Iterator[tuple[str, str, str]]:
    for section, keys in KEYS.items():
        if section and getattr(si, section) is None:
            continue
        for band in range(len(si.bands)) if section == "bands" else [None]:
            for name, key in keys.items():
                place = Place(section, band, name)
                value = si_at(document, si, place)
                if value is not None and name != "format":
                    unwritten = "derived" if key.derived else "default"
                    origin = "written" if name in written_table(document, place) else unwritten
                    yield str(place), _for_people(value, key.kind), origin
    for owner, table in document.get("options", {}).items():
        for name, value in table.items():
            yield printable(f"options.{owner}.{name}"), shown(value), "written"


def _for_people(value: Any, kind: str) -> str:
    if isinstance(value, tuple):
        items = [_for_people(item, kind) for item in value[:_MOST_ITEMS]]
        return f"[{', '.join(items)}{', …' if len(value) > _MOST_ITEMS else ''}]"
    if kind in KINDS:
        return format_si(value, kind)
    return f"{value:g}" if kind == "number" else str(value).lower() if kind == "flag" else str(value)
