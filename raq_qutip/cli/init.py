"""``raq-qutip init``: a commented scenario file to edit."""

from argparse import Namespace

from raq_qutip.cli import output
from raq_qutip.scenario import preset_text


def execute(args: Namespace) -> None:
    output.toml_file(preset_text(args.preset))
