"""Conformance checks for plugin authors. Each raises AssertionError with the fault that it found."""

from raq_qutip.testing.channel_models import check_channel_model
from raq_qutip.testing.schemes import check_scheme
from raq_qutip.testing.species import check_species

__all__ = ["check_channel_model", "check_scheme", "check_species"]
