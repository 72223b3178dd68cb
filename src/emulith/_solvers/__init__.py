"""All linear algebra and compiled loops."""
