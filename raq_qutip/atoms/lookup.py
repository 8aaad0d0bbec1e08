"""Find a species by its name, in any usual spelling, or by its folder."""

import os
import re
import unicodedata
from functools import lru_cache
from pathlib import Path

from raq_qutip import hooks
from raq_qutip.atoms.folder import FILES
from raq_qutip.atoms.model import Species
from raq_qutip.errors import InputError, choices_hint


def species(name: str | os.PathLike[str] | Species) -> Species:
    """The species with this name, or the one whose tables are in this folder.

    A registered name comes first: write "./Cs133" for a folder that has such a name.

    >>> import raq_qutip as raq
    >>> raq.species("cesium").name, raq.species("⁸⁷Rb").name
    ('Cs133', 'Rb87')
    """
    if isinstance(name, Species):
        return name
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"species must be a name such as 'Cs133' or a folder of tables, not {name!r:.60}.")
    known = [entry.item for entry in hooks.registered("species")]
    if isinstance(name, str):
        matches = [one for one in known if _key(one.name) == _key(name)]
        matches = [one for one in matches if one.name == name] or matches
        matches = matches or [one for one in known if _key(name) in _alias_keys(one)]
        if len(matches) > 1:
            names = " or ".join(repr(one.name) for one in matches)
            raise InputError(
                f"The species {name!r} is ambiguous. Write {names}: the isotope that the lasers address. For "
                'a cell of the natural mixture, also set cell.abundance = "natural".'
            )
        if matches:
            return matches[0]
    path = os.path.expanduser(name) if "\0" not in str(name) else ""
    if os.path.basename(path) == FILES[0] and os.path.isfile(path):
        path = os.path.dirname(path) or os.curdir
    if os.path.isdir(path):
        folder = Path(os.path.realpath(path))
        return _from_folder(folder, tuple(_stamp(folder / file) for file in FILES))
    raise InputError(
        f"Unknown species {str(name)!r:.200}: it is neither a registered name nor a folder of tables. "
        + choices_hint(name, [one.name for one in known])
    )


def _key(name: str) -> str:
    """What Cs133, cs-133, 133Cs and ¹³³Cs have in common."""
    plain = re.sub(r"[\s_^{}$\-‐–−]", "", unicodedata.normalize("NFKC", name[:200])).casefold()
    return re.sub(r"^(\d+)([a-z]+)$", r"\2\1", plain)


def _alias_keys(one: Species) -> set[str]:
    """Each alias, also with the mass number: rubidium and rubidium-87."""
    mass_number = re.sub(r"\D", "", one.name)
    return {_key(alias) + ending for alias in one.aliases for ending in ("", mass_number)}


@lru_cache(maxsize=8)
def _from_folder(folder: Path, stamps: object) -> Species:
    """A sweep asks for its species at every point. A file's stamp changes when it is edited."""
    return Species.from_folder(folder)


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size
