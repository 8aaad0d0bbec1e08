"""Values typed on a command line, where quotes are a nuisance."""

import json
import re
from contextlib import suppress
from typing import Any

from raq_qutip.errors import InputError
from raq_qutip.scenario.files import parse_toml
from raq_qutip.scenario.paths import locate
from raq_qutip.units import KINDS, shown

# A comma between two digits belongs to the number.
_SEPARATOR = r"[;\[\]]|(?<!\d),|,(?!\d)"


def parse_value(path: str, text: str) -> Any:
    """What `--set PATH=text` means, as a value for `Scenario.replace`. "none" removes the key.

    >>> parse_value("array.elements", "8"), parse_value("cell.density", "none")
    (8, None)
    >>> parse_value("uplink.distance", "[0,5 km, 2 km]")
    ['0,5 km', '2 km']
    """
    place, text = locate(path), text.strip()
    key = place.key
    if text.lower() == "none":
        return None
    if key is None:
        if text.startswith(("[", "{", '"', "'")) or place.section != "options":
            return _literal(text, path)
        with suppress(InputError):
            if isinstance(value := _literal(text, path), bool | int | float):
                return value
        return text
    if key.shape != "one" and re.search(_SEPARATOR, text):
        try:
            return _literal(text, path)
        except InputError:
            return _bare_list(text, path)
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    return text if key.kind in KINDS else key.stored(text, str(place))


def _literal(text: str, path: str) -> Any:
    with suppress(InputError):
        if list(document := parse_toml(f"value = {text}")) == ["value"]:
            return document["value"]
    raise InputError(
        f'{path}: got {shown(text)}; write a list like [1, 2] and a table like {{level = "48P3/2"}}, '
        "or set one key by its full path."
    )


def _bare_list(text: str, path: str) -> Any:
    """A list whose items have no quotes, with or without its outer brackets."""
    pieces = [piece.strip() for piece in re.split(f"({_SEPARATOR})", text if text[0] == "[" else f"[{text}]")]
    quoted = [
        piece.replace(";", ",")
        if piece in ("", "[", "]", ",", ";")
        else json.dumps(piece.strip("'\""), ensure_ascii=False)
        for piece in pieces
    ]
    try:
        return _literal("".join(quoted), path)
    except InputError:
        raise InputError(f"{path}: got {shown(text)}; write a list like [500 m, 1500 m].") from None
