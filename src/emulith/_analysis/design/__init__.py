"""Choosing where to run a simulator."""

from emulith._analysis.design.first import design
from emulith._analysis.design.next_runs import propose

__all__ = ["design", "propose"]
