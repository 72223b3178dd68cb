"""What uncertain inputs do to the outputs, and which of them matter."""

from emulith._analysis.sensitivity.indices import Sensitivity, sensitivity
from emulith._analysis.sensitivity.propagation import Propagation, propagate

__all__ = ["Propagation", "Sensitivity", "propagate", "sensitivity"]
