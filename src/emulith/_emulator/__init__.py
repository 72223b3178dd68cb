"""Fitting, the emulator, its predictions and its file."""
