"""Likelihoods, the optimiser and restarts."""
