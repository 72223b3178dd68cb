"""How far to trust an emulator."""

from emulith._analysis.validation.methods import validate
from emulith._analysis.validation.result import Validation

__all__ = ["Validation", "validate"]
