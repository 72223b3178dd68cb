"""Covariances of one categorical input, each a small table of levels by levels."""

from abc import abstractmethod

import numpy as np

from emulith._arrays import Array
from emulith._solvers import pairs
from emulith._tables.schema import Categorical
from emulith.kernels._covariance import Covariance, Facts, Gram, LevelFacts

_MOST_FOR_CURVATURE = 12
"""With more parameters than this, Newton steps cost more than they save."""


class LevelCovariance(Covariance):
    """A subclass gives the table and its pullback. The runs never enter its algebra."""

    def __init__(self, position: int, column: Categorical) -> None:
        self.position, self.column = position, column

    @abstractmethod
    def table(self, theta: Array) -> Array:
        """(levels, levels) by level code, with a diagonal that averages one."""

    @abstractmethod
    def table_pullback(self, theta: Array, weights: Array) -> Array:
        """`sum(weights * d table / dt)` for every parameter t, given symmetric weights."""

    def codes(self, points: Array) -> Array:
        return points[self.position].astype(np.uint32)

    def matrix(self, theta: Array, a: Array, b: Array) -> Array:
        return self.table(theta)[self.codes(a)].take(self.codes(b), axis=1)

    def diagonal(self, theta: Array, points: Array) -> Array:
        return self.table(theta).diagonal()[self.codes(points)]

    def gram(self, points: Array) -> Gram:
        return _LevelGram(self, self.codes(points))

    def facts(self, theta: Array) -> Facts:
        return Facts(levels=(LevelFacts(self.column.name, self.column.levels, self.table(theta)),))


class _LevelGram(Gram):
    def __init__(self, covariance: LevelCovariance, codes: Array) -> None:
        self._covariance, self._codes = covariance, codes
        self._matrix = np.zeros((len(codes), len(codes)))

    def build(self, theta: Array) -> Array:
        self._theta, self._table = theta, np.ascontiguousarray(self._covariance.table(theta))
        pairs.gather_levels(self._table, self._codes, self._matrix)
        return self._matrix

    def pullback(self, weights: Array) -> Array:
        summed = pairs.sum_by_levels(weights, self._codes, len(self._table))
        return self._covariance.table_pullback(self._theta, summed)

    def push(self, vector: Array, factor: Array | None = None) -> Array | None:
        if len(self._theta) > _MOST_FOR_CURVATURE:
            return None
        if factor is None:
            shares = np.bincount(self._codes, vector, len(self._table))
        else:
            shares = pairs.apply_by_levels(factor, vector, self._codes, len(self._table))
        # Curvature only steers the search, so a difference quotient of the table is enough.
        step, pushed = 1e-6, np.empty((len(self._theta), len(vector)))
        for t, nudge in enumerate(step * np.eye(len(self._theta))):
            change = (self._covariance.table(self._theta + nudge) - self._table) / step
            pushed[t] = (change[self._codes] * shares).sum(axis=1)
        return pushed
