"""History matching: ruling out the inputs at which a simulator cannot match measurements."""

from emulith._analysis.history.match import history_match
from emulith._analysis.history.result import HistoryMatch

__all__ = ["HistoryMatch", "history_match"]
