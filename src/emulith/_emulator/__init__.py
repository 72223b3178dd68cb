"""Fitting, the emulator and its predictions."""
