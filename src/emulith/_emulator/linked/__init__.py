"""Emulators that feed one another, as one model."""

from emulith._emulator.linked.model import LinkedModel
from emulith._emulator.linked.wiring import Stage

__all__ = ["LinkedModel", "Stage"]
