"""Running a simulator at each row of a design, and gathering its outputs."""

from emulith._running.batch import run

__all__ = ["run"]
