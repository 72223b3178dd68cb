"""A covariance at fixed parameters, evaluated within many small sets of points at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array, Indices
from emulith._errors import InputError
from emulith._solvers import small
from emulith.kernels._combined import ProductCovariance, SumCovariance
from emulith.kernels._covariance import Constant, Covariance
from emulith.kernels._levels import LevelCovariance
from emulith.kernels._stationary import Factor, StationaryCovariance

_MOST_LEVEL_AXES = 16


class Matrices(NamedTuple):
    values: Array
    """Packed, one for each set."""
    push: Callable[[Array, Array | float, Array], None]
    """`push(vectors, factor, out)` writes `(factor * dK/dt) @ vector` into `out[t]` for every
    parameter t. Vectors are (sets, size), and the factor is packed or a number."""


class Local(ABC):
    """A covariance with its parameters and a pool of points, which sets refer to by index."""

    @abstractmethod
    def matrices(self, sets: Indices) -> Matrices: ...

    @abstractmethod
    def axes(self) -> list[Array]:
        """Coordinates, each (points,), in which nearer points are more strongly correlated."""

    def coordinates(self, count: int) -> Array:
        """The axes for a pool of `count` points, (points, dimensions)."""
        return np.stack(self.axes() or [np.zeros(count)], axis=1)


def localise(covariance: Covariance, theta: Array, points: Array) -> Local:
    match covariance:
        case StationaryCovariance():
            features = covariance.features(theta, points)
            return _Stationary(covariance, theta, points, features)
        case LevelCovariance():
            return _Levels(covariance, theta, covariance.codes(points))
        case ProductCovariance() | SumCovariance():
            parts = [localise(part, own, points) for part, own in covariance.split(theta)]
            if isinstance(covariance, SumCovariance):
                return _Sum(parts, covariance.slices, covariance.shares(theta))
            return _Product(parts, covariance.slices)
        case Constant():
            return _Constant()
    raise InputError(
        "The Vecchia solver serves stationary and categorical kernels with their sums and "
        f"products, but not a {type(covariance).__name__}. Use solver='exact' or another kernel."
    )


class _Constant(Local):
    def matrices(self, sets: Indices) -> Matrices:
        return Matrices(np.ones(small.packed_shape(sets)), lambda vectors, factor, out: None)

    def axes(self) -> list[Array]:
        return []


class _Stationary(Local):
    def __init__(
        self, covariance: StationaryCovariance, theta: Array, points: Array, features: Array
    ) -> None:
        self._covariance, self._theta = covariance, theta
        self._points, self._features = points, features

    @cached_property
    def _tangents(self) -> Array:
        return self._covariance.features.tangents(self._theta, self._points)

    def axes(self) -> list[Array]:
        return list(self._features)

    def matrices(self, sets: Indices) -> Matrices:
        factors = [self._factor(factor, sets) for factor in self._covariance.factors]
        return _product(factors, [slice(None)] * len(factors))

    def _squares(self, factor: Factor, sets: Indices) -> Array:
        squares = np.empty(small.packed_shape(sets))
        small.squared_distances(self._features[factor.features], sets, squares)
        return squares

    def _factor(self, factor: Factor, sets: Indices) -> Matrices:
        covariance, exponent = self._covariance, self._theta[factor.exponent]
        values = self._squares(factor, sets)
        slopes = np.empty_like(values)
        covariance.profile(values, slopes, False, *exponent)

        def push(vectors: Array, others: Array | float, out: Array) -> None:
            weighted, owners = slopes * others, covariance.features.owners
            rows = np.flatnonzero(np.isin(owners, np.arange(len(self._features))[factor.features]))
            tangents = self._tangents if len(rows) == len(owners) else self._tangents[rows]
            out[rows] = small.push_features(
                weighted, self._features, owners[rows], tangents, sets, vectors
            )
            if covariance.parameters.free[factor.exponent].any():
                squares = self._squares(factor, sets)
                weighted *= squares * np.log(squares + 1e-200) / exponent
                out[factor.exponent] = small.apply(weighted, vectors)

        return Matrices(values, push)


class _Levels(Local):
    def __init__(self, covariance: LevelCovariance, theta: Array, codes: Array) -> None:
        self._covariance, self._theta, self._codes = covariance, theta, codes
        self._table = np.ascontiguousarray(covariance.table(theta))

    @cached_property
    def _slopes(self) -> Array:
        """(levels, levels, parameters). Central differences are good to ten digits, and take two
        tables for each parameter where pullbacks would take one for each pair of levels."""
        step, table = 1e-5, self._covariance.table
        slopes = np.empty((*self._table.shape, len(self._theta)))
        for t, nudge in enumerate(step * np.eye(len(self._theta))):
            slopes[..., t] = (table(self._theta + nudge) - table(self._theta - nudge)) / (2 * step)
        return slopes

    def axes(self) -> list[Array]:
        """Classical scaling of `-log |correlation|`, which is about a squared scaled distance."""
        order = np.array(self._covariance.column.neutral_order)
        table = self._table[np.ix_(order, order)]
        sd = np.sqrt(np.maximum(table.diagonal(), 1e-100))
        closeness = np.log(np.maximum(np.abs(table) / np.outer(sd, sd), 1e-3))
        centring = np.eye(len(order)) - 1 / len(order)
        sizes, directions = np.linalg.eigh(centring @ closeness @ centring / 2)
        kept = np.flatnonzero(sizes > max(1e-4 * sizes[-1], 0))[-_MOST_LEVEL_AXES:]
        places = (directions[:, kept] * np.sqrt(sizes[kept]))[np.argsort(order)]
        return list(places[self._codes].T)

    def matrices(self, sets: Indices) -> Matrices:
        codes, values = self._codes[sets], np.empty(small.packed_shape(sets))
        small.gather_levels(self._table, codes, values)

        def push(vectors: Array, factor: Array | float, out: Array) -> None:
            pushed = small.push_levels(self._slopes, codes, np.full(values.shape, factor), vectors)
            out[:] = pushed.transpose(2, 0, 1)

        return Matrices(values, push)


class _Product(Local):
    def __init__(self, parts: Sequence[Local], slices: Sequence[slice]) -> None:
        self._parts, self._slices = parts, slices

    def axes(self) -> list[Array]:
        return [axis for part in self._parts for axis in part.axes()]

    def matrices(self, sets: Indices) -> Matrices:
        return _product([part.matrices(sets) for part in self._parts], self._slices)


def _product(parts: Sequence[Matrices], slices: Sequence[slice]) -> Matrices:
    if len(parts) == 1:
        return parts[0]

    def push(vectors: Array, factor: Array | float, out: Array) -> None:
        after = [factor]
        for part in parts[:0:-1]:
            after.append(after[-1] * part.values)
        before: Array | float = 1.0
        for part, own in zip(parts, slices, strict=True):
            part.push(vectors, before * after.pop(), out[own])
            before = before * part.values

    return Matrices(reduce(np.multiply, (part.values for part in parts)), push)


class _Sum(Local):
    def __init__(self, parts: Sequence[Local], slices: Sequence[slice], shares: Array) -> None:
        self._parts, self._slices, self._shares = parts, slices, shares

    def axes(self) -> list[Array]:
        weighted = zip(np.sqrt(self._shares), self._parts, strict=True)
        return [weight * axis for weight, part in weighted for axis in part.axes()]

    def matrices(self, sets: Indices) -> Matrices:
        terms = list(zip(self._shares, (p.matrices(sets) for p in self._parts), strict=True))
        total = reduce(np.add, (share * term.values for share, term in terms))

        def push(vectors: Array, factor: Array | float, out: Array) -> None:
            for i, (share, term) in enumerate(terms):
                term.push(vectors, share * factor, out[self._slices[i]])
                out[i - len(terms)] = share * small.apply((term.values - total) * factor, vectors)

        return Matrices(total, push)
