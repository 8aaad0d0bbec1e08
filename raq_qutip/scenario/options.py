"""The free-form `[options.name]` tables. Their owners check them; here they only have to fit TOML."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from raq_qutip.arrays import refuse_masked
from raq_qutip.errors import InputError
from raq_qutip.limits import MAX_SCENARIO_BYTES
from raq_qutip.scenario.keys import is_list
from raq_qutip.scenario.paths import printable
from raq_qutip.units import KINDS, Quantity, as_text, shown

_DEEPEST = 8


def stored_options(options: object) -> dict[str, dict[str, Any]]:
    if not isinstance(options, Mapping):
        raise InputError(f"options: got {shown(options)}; give tables by name, as in [options.rician].")
    for name, table in options.items():
        if table is not None and not isinstance(table, Mapping):
            path = printable(f"options.{name}")
            raise InputError(f"{path}: got {shown(table)}; give a table of settings, as in {path}.KEY.")
    return {name: table for name, table in _Copier().copy(options, "options", 0).items() if table}


class _Copier:
    def __init__(self) -> None:
        self.room = MAX_SCENARIO_BYTES

    def copy(self, value: Any, path: str, depth: int) -> Any:
        refuse_masked(value, printable(path))
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            value = value.item()
        self.room -= len(value) + 4 if isinstance(value, str) else 4
        if self.room < 0:
            raise InputError(f"{printable(path)}: too large; the limit of a scenario is 1 MB.")
        if depth > _DEEPEST:
            raise InputError(f"{printable(path)}: nested too deeply; the limit is {_DEEPEST} levels.")
        if isinstance(value, Mapping) and all(_is_text(key) for key in value):
            items = ((str(key), item) for key, item in value.items() if item is not None)
            return {key: self.copy(item, f"{path}.{key}", depth + 1) for key, item in items}
        if is_list(value):
            return [self.copy(item, f"{path}.{index}", depth + 1) for index, item in enumerate(value)]
        return _one(os.fspath(value) if isinstance(value, os.PathLike) else value, printable(path))


def _one(value: Any, path: str) -> Any:
    if isinstance(value, Quantity):
        for kind in KINDS:
            with suppress(InputError):
                return as_text(value, kind, path)
        raise InputError(f"{path}: got {shown(value)}; give this quantity as text, as its owner spells it.")
    if _is_text(value):
        return str(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if isinstance(value, int) and abs(value) < 2**63:
        return value if isinstance(value, bool) else int(value)
    raise InputError(
        f"{path}: got {shown(value)}; give text, a finite number, a quantity, true, false or a list."
    )


def _is_text(value: object) -> bool:
    return isinstance(value, str) and not any("\ud800" <= character <= "\udfff" for character in value)
