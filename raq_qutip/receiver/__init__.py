"""The atoms and their readout: steady state, gains, noise, dynamics, and the adapter for optimisers."""

from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.receiver import Receiver
from raq_qutip.receiver.results import Link, Response

__all__ = ["Link", "Receiver", "Response", "TransconductanceAdapter"]
