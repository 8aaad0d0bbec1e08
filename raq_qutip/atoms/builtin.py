"""The species that ship with the package."""

from functools import cache, partial
from pathlib import Path

from raq_qutip.atoms.model import Species
from raq_qutip.hooks import hookimpl

_PACKAGE = Path(__file__).parent.parent
# An installed package holds the tables; in a clone they lie beside it.
DATA_FOLDER = _PACKAGE / "atom_data" if (_PACKAGE / "atom_data").is_dir() else _PACKAGE.parent / "atom_data"

_ALIASES = {
    "Cs133": ("Cs", "cesium", "caesium"),
    "Rb85": ("Rb", "rubidium"),
    "Rb87": ("Rb", "rubidium"),
}


@cache
def _load(name: str) -> Species:
    return Species.from_folder(DATA_FOLDER / name)


@hookimpl
def raq_species() -> list[Species]:
    return [Species.deferred(name, partial(_load, name), aliases=names) for name, names in _ALIASES.items()]
