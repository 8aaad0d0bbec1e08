"""The species and the levels of a scenario, checked against the species' tables."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from raq_qutip import atoms, hooks
from raq_qutip.errors import InputError
from raq_qutip.scenario.document import Written
from raq_qutip.scenario.keys import plain_text
from raq_qutip.scenario.schema import KEYS
from raq_qutip.units import shown, to_si

T = TypeVar("T")


@dataclass(frozen=True)
class Step:
    """One field's transition: the level that it drives to, and the table's values in SI."""

    level: atoms.Level
    upward: bool
    frequency: float
    wavelength: float
    dipole: float


@dataclass(frozen=True)
class Ladder:
    name: str  # what `atoms.species` finds it by: a registered name, or a folder's absolute path
    species: atoms.Species
    probe: Step
    control: Step
    bands: tuple[Step, ...]


def for_key(path: str, look_up: Callable[[], T]) -> T:
    """Put the scenario's key in front of a refusal from the tables."""
    try:
        return look_up()
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(path + ': ')}") from None


def read_ladder(document: Written, folder: Path | None, problems: list[str]) -> Ladder | None:
    """Note what is wrong with the ladder, as far as the document's other faults let one see."""
    try:
        text = KEYS[""]["species"].read(document.get("species"), "species")
    except InputError:
        return None  # the schema has said so
    try:
        name, species = for_key("species", lambda: _find_species(text, folder))
    except InputError as error:
        problems.append(str(error))
        return None

    climber = _Climber(species, problems)
    probe = climber.step("probe", document.get("probe"), species.ground)
    control = climber.step("control", document.get("control"), probe.level if probe else None)
    tables = document.get("bands")
    bands = [
        climber.step(f"bands.{index}", table, control.level if control else None)
        for index, table in enumerate(tables if isinstance(tables, list) else [])
    ]
    if probe is None or control is None or None in bands:
        return None
    return Ladder(name, species, probe, control, tuple(band for band in bands if band))


def _find_species(text: str, folder: Path | None) -> tuple[str, atoms.Species]:
    """A registered name comes first. A folder is taken from the scenario file's, not the working one."""
    with suppress(InputError):
        if _is_registered(species := atoms.species(text)):
            return species.name, species
    # A file from Windows may spell a relative path with backslashes.
    for spelling in (text, text.replace("\\", "/")):
        if os.path.exists(tables := (folder or Path()) / os.path.expanduser(spelling)):
            species = atoms.species(tables)
            return str(species.folder), species
    if folder is not None and os.path.exists(text):
        raise InputError(f"got {shown(text)}; a folder is relative to the scenario file's, {str(folder)!r}.")
    species = atoms.species(text)  # raises, with the choices
    return species.name, species


def _is_registered(species: atoms.Species) -> bool:
    return any(entry.item is species for entry in hooks.registered("species"))


class _Climber:
    def __init__(self, species: atoms.Species, problems: list[str]) -> None:
        self.species, self.problems = species, problems
        self.users = {str(species.ground): "the ground state"}

    def step(self, section: str, table: Any, start: atoms.Level | None) -> Step | None:
        path = f"{section}.level"
        try:
            text = plain_text(table.get("level") if isinstance(table, dict) else None, path)
        except InputError:
            return None  # the schema has said so
        try:
            level = for_key(path, lambda: self.species.level(text))
            if start is None:
                return None
            if (user := self.users.setdefault(str(level), path)) != path:
                raise InputError(
                    f"{path}: got {shown(text)}; {level} is {user} already, and each field needs a level "
                    "of its own."
                )
            step = for_key(path, lambda: self._transition(start, level))
            if not step.upward and not section.startswith("bands"):
                raise InputError(f"{path}: got {shown(text)}; the laser must drive to a level above {start}.")
        except InputError as error:
            self.problems.append(str(error))
            return None
        return step

    def _transition(self, start: atoms.Level, level: atoms.Level) -> Step:
        line = self.species.transition(start, level)
        energies = [to_si(self.species.energy(end), "frequency", "energy") for end in (start, level)]
        return Step(
            level,
            upward=energies[1] > energies[0],
            frequency=to_si(line.frequency, "frequency", "the table's frequency"),
            wavelength=to_si(line.wavelength, "length", "the table's wavelength"),
            dipole=to_si(line.dipole, "dipole", "the table's dipole"),
        )
