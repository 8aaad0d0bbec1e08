"""Load a scenario from a preset, a file, a dict or TOML text."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from raq_qutip.errors import InputError
from raq_qutip.scenario.files import parse_toml, preset_names, preset_text, read_text
from raq_qutip.scenario.scenario import Scenario, from_mapping
from raq_qutip.units import shown


def load_scenario(source: str | os.PathLike[str] | Mapping[str, Any] | Scenario = "dual-band") -> Scenario:
    """A scenario from a preset's name, the path of a TOML file, or a dict of the same layout.

    All that is wrong with it comes in one `InputError`.

    >>> load_scenario("dual-band")
    <Scenario Cs133: 6S1/2 → 6P3/2 → 47D5/2 → 48P3/2 at 6.938 GHz, 45F7/2 at 31.793 GHz; ...>
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return from_mapping(source)
    if isinstance(source, str) and source in preset_names():
        return loads(preset_text(source))
    name = os.fspath(source) if isinstance(source, os.PathLike) else source
    if not isinstance(name, str) or not name or "\n" in name:
        raise InputError(
            f"scenario: got {shown(source)}; give a preset's name ({', '.join(preset_names())}), "
            "a file's path or a dict. TOML text goes to raq_qutip.scenario.loads."
        )
    path = Path(os.path.expanduser(name))
    try:
        return from_mapping(parse_toml(read_text(path)), path.absolute().parent)
    except InputError as error:
        raise InputError(
            f"{name if name.isprintable() and len(name) < 500 else shown(name)}: {error}"
        ) from None


def loads(text: str) -> Scenario:
    """A scenario from TOML text: the inverse of `Scenario.to_toml`.

    >>> scenario = load_scenario("warm-cell")
    >>> loads(scenario.to_toml()) == scenario
    True
    """
    if not isinstance(text, str):
        raise InputError(f"scenario: got {shown(text)}; give TOML text.")
    return from_mapping(parse_toml(text))
