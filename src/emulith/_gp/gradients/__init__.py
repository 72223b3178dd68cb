"""Gaussian processes that are conditioned on derivatives as well as values."""
