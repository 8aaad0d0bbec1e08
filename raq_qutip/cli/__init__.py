"""The command ``raq-qutip``. Each command is a module, imported only once it is chosen."""

from raq_qutip.cli.entry import main

__all__ = ["main"]
