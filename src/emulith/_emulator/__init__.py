"""Fitting, the emulator, its predictions and its file."""

from emulith._emulator import linked  # noqa: F401  (`load` must know its stored classes)
