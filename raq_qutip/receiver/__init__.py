"""The atoms and their readout: steady state, gains, noise, dynamics, and the adapter for optimisers."""

from raq_qutip.receiver.adapter import TransconductanceAdapter
from raq_qutip.receiver.fitting import Fit, fit
from raq_qutip.receiver.fitting.trace import Trace, load_trace
from raq_qutip.receiver.receiver import Receiver
from raq_qutip.receiver.results import Check, LevelDiagram, Link, NoiseBudget, Response, Sensitivity, Spectrum

__all__ = [
    "Check",
    "Fit",
    "LevelDiagram",
    "Link",
    "NoiseBudget",
    "Receiver",
    "Response",
    "Sensitivity",
    "Spectrum",
    "Trace",
    "TransconductanceAdapter",
    "fit",
    "load_trace",
]
