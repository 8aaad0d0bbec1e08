"""QAM over OFDM through the atoms: the parts of ``waveform=True``, for a detector or a code of your own."""

from raq_qutip.waveform.qam import demodulate, modulate
from raq_qutip.waveform.transceiver import Transceiver

__all__ = ["Transceiver", "demodulate", "modulate"]
