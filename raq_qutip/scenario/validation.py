"""From an unchecked document to its stored form and its values in force, or to all its faults at once."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from raq_qutip import __version__
from raq_qutip.errors import InputError
from raq_qutip.limits import MAX_BANDS, MAX_SCENARIO_BYTES
from raq_qutip.scenario.conflicts import conflicts
from raq_qutip.scenario.derive import derive
from raq_qutip.scenario.document import Written, loose_copy, stored_document, toml_text
from raq_qutip.scenario.ladder import Ladder, read_ladder
from raq_qutip.scenario.options import stored_options
from raq_qutip.scenario.paths import printable, unknown_key
from raq_qutip.scenario.resolved import Resolved
from raq_qutip.scenario.schema import FIELDS, FORMAT, KEYS, Document
from raq_qutip.units import KINDS, shown

_MOST_PROBLEMS = 30
_EXAMPLES = {
    "species": "Cs133",
    "probe": "6P3/2",
    "dressing": "7S1/2",
    "control": "47D5/2",
    "bands": "48P3/2",
}


def validate(
    source: Mapping[Any, Any], folder: Path | None = None, earlier: tuple[str, ...] = ()
) -> tuple[Written, Resolved, Ladder]:
    """`folder` is where a relative folder of tables starts; `earlier` are faults found on the way here."""
    _check_format(source.get("format"))
    bands = source.get("bands")
    if isinstance(bands, list | tuple) and len(bands) > MAX_BANDS:
        raise InputError(f"bands: got {len(bands)} bands; the limit is {MAX_BANDS}.")
    document, problems, tables, unshown = loose_copy(source), list(earlier), None, 0
    try:
        tables = Document.model_validate(document)
    except ValidationError as error:
        problems += [_describe(fault) for fault in error.errors(include_url=False)[:_MOST_PROBLEMS]]
        unshown = max(0, error.error_count() - _MOST_PROBLEMS)
    if document.get("bands") == []:
        problems.append("bands: got none; give at least one [[bands]] table.")
    ladder = read_ladder(document, folder, problems)
    problems += conflicts(document)
    try:
        stored_options(document.get("options", {}))
    except InputError as error:
        problems.append(str(error))
    if problems or tables is None or ladder is None:
        raise InputError(_listed(problems, unshown))

    stored = stored_document(document) | {"species": ladder.name}
    # What is accepted here must load again from its own text.
    if "options" in stored and len(toml_text(stored).encode()) > MAX_SCENARIO_BYTES:
        raise InputError("options: too large; the limit of a scenario is 1 MB.")
    return stored, derive(tables, ladder), ladder


def _check_format(written: object) -> None:
    """First and alone: a newer format's keys would only show up as a list of unknown ones."""
    try:
        number = KEYS[""]["format"].read(written, "format")
    except InputError:
        return
    if number > FORMAT:
        raise InputError(
            f"format: got {shown(written)}; a newer release of raq-qutip wrote this scenario. This release "
            f"({__version__}) reads format {FORMAT}: upgrade raq-qutip."
        )


def _listed(problems: list[str], unshown: int) -> str:
    if len(problems) == 1:
        return problems[0]
    lines = [*problems, f"and {unshown} more."] if unshown else problems
    return "\n  - ".join([f"{len(problems) + unshown} problems:", *lines])


def _describe(fault: Any) -> str:
    location = [str(part) for part in fault["loc"]]
    path, name = printable(".".join(location)), location[-1]
    section = location[0] if len(location) > 1 else ""
    if fault["type"] == "value_error":
        return f"{path}{fault['ctx']['error']}"
    if fault["type"] in ("extra_forbidden", "invalid_key"):
        return f"{path}: {unknown_key(section, name)}"
    if fault["type"] == "missing" and name in KEYS[section]:
        kind = KINDS.get(KEYS[section][name].kind)
        return f"{path}: missing; write it like {kind.example if kind else _EXAMPLES[section or name]!r}."
    came = "missing" if fault["type"] == "missing" else f"got {shown(fault['input'])}"
    if path == "bands":
        return f"bands: {came}; give a list of tables, each under its own [[bands]] heading."
    keys = ", ".join(FIELDS[location[0]])
    return f"{path}: {came}; give a table, whose keys are: {keys}."
