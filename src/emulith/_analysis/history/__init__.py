"""History matching: ruling out the inputs at which a simulator cannot match measurements."""

from emulith._analysis.history.match import HistoryMatch, history_match

__all__ = ["HistoryMatch", "history_match"]
