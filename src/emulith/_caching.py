"""A `cached_property` that threads can compute at the same time on different objects."""

import functools
import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Without Python 3.11's lock, which is shared by all the objects of a class."""

        def __init__(self, function):
            super().__init__(function)
            self.lock = nullcontext()


__all__ = ["cached_property"]
