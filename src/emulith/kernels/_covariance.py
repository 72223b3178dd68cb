"""A kernel bound to the columns of a table: what estimation and prediction work with.

Points are encoded arrays (inputs, points). `theta` holds the unconstrained parameters.
Every covariance has a diagonal that averages one, since the structure holds the only variance.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from emulith._arrays import Array
from emulith.kernels._parameters import NO_PARAMETERS, Parameters


@dataclass(frozen=True, eq=False)
class LevelFacts:
    """What a fit says about one categorical input."""

    column: str
    levels: tuple[str, ...]
    covariance: Array
    """(levels, levels), with a diagonal that averages one."""
    groups: tuple[tuple[str, ...], ...] = ()
    positions: Array | None = None
    """For an ordinal kernel, where the warping puts each level, from 0 to 1."""

    @property
    def correlation(self) -> Array:
        sd = np.sqrt(self.covariance.diagonal())
        return self.covariance / np.outer(sd, sd)


@dataclass(frozen=True, eq=False)
class Facts:
    """A fitted kernel in the user's terms."""

    lengths: dict[str, float] = field(default_factory=dict)
    """By input name, in its units. For an input in several terms, the shortest."""
    levels: tuple[LevelFacts, ...] = ()
    others: dict[str, float] = field(default_factory=dict)
    """Any other parameter, by a label that a reader understands."""

    def __or__(self, other: "Facts") -> "Facts":
        both = self.lengths.keys() & other.lengths.keys()
        shortest = {name: min(self.lengths[name], other.lengths[name]) for name in both}
        lengths = self.lengths | other.lengths | shortest
        return Facts(lengths, self.levels + other.levels, self.others | other.others)


class Gram(ABC):
    """The matrix of one set of points and its derivatives, in buffers that are reused.

    Matrices count on and above the diagonal only. `pullback` and `push` refer to the last `build`.
    """

    @abstractmethod
    def build(self, theta: Array) -> Array:
        """The matrix K, which the caller must not change."""

    @abstractmethod
    def pullback(self, weights: Array) -> Array:
        """`sum(weights * dK/dt)` over the upper triangle, for every parameter t."""

    def push(self, vector: Array, factor: Array | None = None) -> Array | None:
        """`(factor * dK/dt) @ vector` for every parameter, (parameters, n).

        This gives the curvature for Newton steps. Without it the optimiser uses gradients alone.
        """
        return None


class Covariance(ABC):
    """The covariance between points, as a function of its parameters."""

    parameters: Parameters

    @abstractmethod
    def matrix(self, theta: Array, a: Array, b: Array) -> Array:
        """A new C-ordered array (points of a, points of b)."""

    def against(self, theta: Array, b: Array) -> Callable[[Array], Array]:
        """`matrix` as a function of `a` alone, with the work on `b` done once where that pays."""
        return lambda a: self.matrix(theta, a, b)

    def diagonal(self, theta: Array, points: Array) -> Array:
        return np.ones(points.shape[1])

    def slope(self, theta: Array, a: Array, b: Array, column: int) -> Array:
        """The derivative of `matrix` with respect to one continuous input of `a`."""
        return np.zeros((a.shape[1], b.shape[1]))

    @abstractmethod
    def gram(self, points: Array) -> Gram: ...

    def facts(self, theta: Array) -> Facts:
        return Facts()


class Constant(Covariance):
    """One everywhere."""

    parameters = NO_PARAMETERS

    def matrix(self, theta: Array, a: Array, b: Array) -> Array:
        return np.ones((a.shape[1], b.shape[1]))

    def gram(self, points: Array) -> Gram:
        return _ConstantGram(points.shape[1])


class _ConstantGram(Gram):
    def __init__(self, n: int) -> None:
        self._ones = np.ones((n, n))

    def build(self, theta: Array) -> Array:
        return self._ones

    def pullback(self, weights: Array) -> Array:
        return np.empty(0)

    def push(self, vector: Array, factor: Array | None = None) -> Array:
        return np.empty((0, len(vector)))
