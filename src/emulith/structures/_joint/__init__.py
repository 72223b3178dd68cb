"""Likelihoods of several outputs at once: by latent process, or stacked in one matrix."""
