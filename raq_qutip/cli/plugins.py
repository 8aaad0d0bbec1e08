"""``raq-qutip plugins``: what is registered, and by which package."""

from argparse import Namespace

from raq_qutip import hooks
from raq_qutip.cli import output

_KINDS = {"species": "species", "scheme": "schemes", "channel_model": "channel_models"}


def _record(entry: hooks.Entry) -> dict[str, str]:
    aliases = ", ".join(getattr(entry.item, "aliases", ()))
    description = str(getattr(entry.item, "description", aliases and f"also {aliases}"))
    return {
        "name": entry.name,
        "package": entry.package,
        "version": entry.version,
        "description": description,
    }


def execute(args: Namespace) -> None:
    facts = {key: [_record(entry) for entry in hooks.registered(kind)] for kind, key in _KINDS.items()}
    if args.json:
        return output.as_json(facts, args.warnings)
    for number, (kind, records) in enumerate(zip(_KINDS, facts.values(), strict=True)):
        if number:
            output.line()
        headers = [kind.replace("_", " "), "package", "version", "description"]
        output.table(headers, [list(record.values()) for record in records], left=len(headers))
