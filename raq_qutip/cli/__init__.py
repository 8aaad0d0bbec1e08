"""The command ``raq-qutip``. A command's module is imported only once the command is chosen."""

from raq_qutip.cli.entry import main

__all__ = ["main"]
