"""Results at a glance: as HTML for a notebook, and as text for a console."""

from emulith._display.results import card_of

__all__ = ["card_of"]
