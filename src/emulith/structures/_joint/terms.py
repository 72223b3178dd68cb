"""A covariance between outputs and runs, as a sum of `table[o, p] * kernel(x, x')`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array, Indices
from emulith._tables.schema import Inputs
from emulith.kernels._base import Kernel
from emulith.kernels._covariance import Covariance
from emulith.kernels._parameters import Parameters


@dataclass(frozen=True, eq=False)
class Term:
    label: str
    """Empty for a term that only ties outputs together."""
    kernel: Kernel
    inputs: Inputs
    theta: Array
    outputs: Indices
    """In increasing order."""
    table: Array
    """Symmetric, with a row and a column for each of `outputs`."""

    @cached_property
    def covariance(self) -> Covariance:
        return self.kernel._bind(self.inputs)

    @property
    def parameters(self) -> Parameters:
        return self.covariance.parameters

    def entries(self) -> Iterator[tuple[int, int, float]]:
        """Each pair of outputs with a covariance, and its factor."""
        for i, j in zip(*np.nonzero(self.table), strict=True):
            yield self.outputs[i], self.outputs[j], self.table[i, j]


class MovingTerm(NamedTuple):
    """A term with its derivatives, along the first axis, by all the parameters of its family."""

    term: Term
    theta_slopes: Array
    table_slopes: Array


class Family(ABC):
    """The terms of a structure as functions of its parameters."""

    parameters: Parameters

    @abstractmethod
    def terms(self, theta: Array) -> list[MovingTerm]:
        """Always with the same kernels and outputs, in the same order."""
