"""Cached properties that threads can compute at the same time, and that pickles leave out."""

import functools
import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Without Python 3.11's lock, which is shared by all the objects of a class."""

        def __init__(self, function):
            super().__init__(function)
            self.lock = nullcontext()


def without_caches(instance: Any) -> dict[str, Any]:
    """As the `__getstate__` of a dataclass: its fields alone."""
    return {name: getattr(instance, name) for name in instance.__dataclass_fields__}


__all__ = ["cached_property", "without_caches"]
