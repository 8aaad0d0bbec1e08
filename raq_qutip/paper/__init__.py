"""The figures of Zhu and Dai, "RAQ-MIMO" (arXiv:2509.07832), and a test of each of its claims."""

from raq_qutip.paper.figures import make_figures

__all__ = ["make_figures"]
