"""A scenario as it is written: nested tables of what TOML can hold."""

from collections.abc import Mapping
from typing import Any

import tomli_w

from raq_qutip.scenario.options import stored_options
from raq_qutip.scenario.schema import FORMAT, KEYS

Written = dict[str, Any]


def loose_copy(source: Mapping[Any, Any]) -> Written:
    """Unchecked input with its tables as dicts and without the keys that are None."""
    document = _table(source)
    for section in KEYS:
        if section in document:
            document[section] = _table(document[section])
    if isinstance(document.get("bands"), list | tuple):
        document["bands"] = [_table(band) for band in document["bands"]]
    return document


def _table(table: Any) -> Any:
    if not isinstance(table, Mapping):
        return table
    return {name: value for name, value in table.items() if value is not None}


def stored_document(valid: Written) -> Written:
    """A validated document with its quantities as text, its keys in order, and nothing shared with it."""
    document = {"format": FORMAT} | _stored_table("", valid)
    for section in KEYS:
        if section == "bands":
            document[section] = [_stored_table(section, band) for band in valid[section]]
        elif section and valid.get(section):
            document[section] = _stored_table(section, valid[section])
    if options := stored_options(valid.get("options", {})):
        document["options"] = options
    return document


def _stored_table(section: str, table: Written) -> Written:
    return {name: key.stored(table[name], name) for name, key in KEYS[section].items() if name in table}


def toml_text(document: Written) -> str:
    blocks = [tomli_w.dumps({name: document[name] for name in KEYS[""] if name in document})]
    for section, table in document.items():
        if section == "bands":  # tomli_w would squeeze short bands into one inline list
            blocks += ["[[bands]]\n" + tomli_w.dumps(band) for band in table]
        elif isinstance(table, dict):
            blocks.append(tomli_w.dumps({section: table}))
    return "\n".join(blocks)
