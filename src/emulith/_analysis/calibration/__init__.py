"""Learning a simulator's inputs from measurements."""

from emulith._analysis.calibration.entry import calibrate
from emulith._analysis.calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
