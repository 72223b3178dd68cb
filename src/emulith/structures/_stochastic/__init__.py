"""Simulators whose runs are random: noise from replicates, and noise that varies."""
