"""How inputs vary, and where to run a simulator."""

from emulith._analysis.design.first import design

__all__ = ["design"]
