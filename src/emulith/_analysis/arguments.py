"""Checks that several analyses share."""

from emulith._emulator.emulator import Emulator
from emulith._errors import InputError


def require_emulator(value: object, analysis: str) -> None:
    if not isinstance(value, Emulator):
        raise InputError(
            f"{analysis} needs an emulator from em.fit or em.load, not a {type(value).__name__}."
        )
