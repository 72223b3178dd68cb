"""Covariances that depend on the distance between points."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array, Indices
from emulith._solvers import pairs, profiles, small
from emulith._solvers.pointwise import PROFILES
from emulith.kernels._covariance import Covariance, Facts, Gram
from emulith.kernels._features import Features
from emulith.kernels._flat import FlatFactor, FlatTerm, NoFlatForm
from emulith.kernels._local import Local, Matrices, product_of
from emulith.kernels._parameters import Parameters

Profile = Callable[..., None]
"""`profile(values, slopes, upper, *exponents)`, as in `_solvers.profiles`."""


class Distance(NamedTuple):
    """Features that share one distance, and where the exponent, if any, is in theta."""

    features: slice
    exponent: slice


class StationaryCovariance(Covariance):
    """A product of profiles: one of the whole distance (radial form), or one for each input.

    Its parameters are those of the features, then any exponents, one for each factor.
    """

    def __init__(
        self, features: Features, profile: Profile, radial: bool, exponents: Sequence[Parameters]
    ) -> None:
        self.features, self.profile = features, profile
        self.parameters = Parameters.join([features.parameters, *exponents])
        spans = [slice(None)] if radial else [slice(i, i + 1) for i in range(features.count)]
        first = len(features.parameters)
        self.factors = [
            Distance(span, slice(first + i, first + i + 1)) for i, span in enumerate(spans)
        ]

    def fill(
        self,
        factor: Distance,
        theta: Array,
        a: Array,
        b: Array,
        out: Array,
        slopes: Array,
        upper: bool,
    ) -> Array:
        """One factor's matrix and slopes, from the features of two sets of points."""
        pairs.squared_distances(a[factor.features], b[factor.features], out, upper)
        self.profile(out, slopes, upper, *theta[factor.exponent])
        return out

    def matrix(self, theta: Array, a: Array, b: Array) -> Array:
        return self.between(theta, self.features(theta, a), self.features(theta, b))

    def between(self, theta: Array, a: Array, b: Array) -> Array:
        shape, unwanted = (a.shape[1], b.shape[1]), np.empty((1, b.shape[1]))
        product = self.fill(self.factors[0], theta, a, b, np.empty(shape), unwanted, False)
        for factor in self.factors[1:]:
            product *= self.fill(factor, theta, a, b, np.empty(shape), unwanted, False)
        return product

    def diagonal(self, theta: Array, points: Array) -> Array:
        return np.ones(points.shape[1])

    def against(self, theta: Array, b: Array) -> Callable[[Array], Array]:
        known = self.features(theta, b)
        return lambda a: self.between(theta, self.features(theta, a), known)

    def slope(self, theta: Array, a: Array, b: Array, column: int) -> Array:
        if column not in self.features.positions:
            return np.zeros((a.shape[1], b.shape[1]))
        here, there = self.features(theta, a), self.features(theta, b)
        moves = self.features.moves(theta, a, column)
        result = np.zeros((a.shape[1], b.shape[1]))
        for i in np.flatnonzero(moves.any(axis=1)):
            result += 2 * moves[i, :, None] * np.subtract.outer(here[i], there[i])
        values, slopes = np.empty_like(result), np.empty_like(result)
        for factor in self.factors:
            self.fill(factor, theta, here, there, values, slopes, False)
            result *= slopes if moves[factor.features].any() else values
        return result

    def gram(self, points: Array) -> Gram:
        return _StationaryGram(self, points)

    def local(self, theta: Array, points: Array) -> Local:
        return _StationaryLocal(self, theta, points)

    def flat(self, theta: Array, runs: Array) -> list[FlatTerm]:
        if self.profile not in PROFILES:
            raise NoFlatForm
        features, kind = self.features, PROFILES.index(self.profile)
        bends, projections = np.zeros(len(runs)), np.zeros((features.count, len(runs)))
        bends[features.positions], projections[:, features.positions] = features.recipe(theta)
        known = features(theta, runs)
        factors = [
            FlatFactor(kind, np.r_[bends, theta[exponent].sum()], projections[rows], known[rows])
            for rows, exponent in self.factors
        ]
        return [FlatTerm(1.0, factors)]

    def gaussian_features(self, theta: Array) -> Callable[[Array], Array] | None:
        affine = self.profile is profiles.gaussian and not self.features.warp
        return partial(self.features, theta) if affine else None

    def facts(self, theta: Array) -> Facts:
        exponents: dict[str, float] = {}
        for factor in self.factors:
            names = ", ".join(column.name for column in self.features.columns[factor.features])
            exponents |= {f"exponent for {names}": float(t) for t in theta[factor.exponent]}
        return self.features.facts(theta) | Facts(others=exponents)


class _StationaryGram(Gram):
    """The radial form keeps its slopes from the build. The product form makes them again one
    input at a time, so that memory does not grow with the number of inputs."""

    def __init__(self, covariance: StationaryCovariance, points: Array) -> None:
        self._covariance, self._points = covariance, points
        # Pages of the scratch buffer cost nothing until they are written.
        self._matrix, self._slopes, self._scratch = np.zeros((3, *[points.shape[1]] * 2))

    def _fill(self, factor: Distance, out: Array) -> Array:
        here = self._features
        return self._covariance.fill(factor, self._theta, here, here, out, self._slopes, True)

    def build(self, theta: Array) -> Array:
        self._theta, self._features = theta, self._covariance.features(theta, self._points)
        self._tangents = self._covariance.features.tangents(theta, self._points)
        first, *rest = self._covariance.factors
        self._fill(first, self._matrix)
        for factor in rest:
            pairs.scale_upper(self._matrix, self._fill(factor, self._scratch))
        return self._matrix

    def _slopes_of(self, factor: Distance) -> Array:
        """The derivative of the whole matrix with respect to this factor's squared distances."""
        if len(self._covariance.factors) > 1:
            pairs.replace_factor(self._slopes, self._fill(factor, self._scratch), self._matrix)
        return self._slopes

    def pullback(self, weights: Array) -> Array:
        covariance, gradient = self._covariance, np.zeros(len(self._theta))
        by_feature = np.empty_like(self._features)
        for factor in covariance.factors:
            slopes, features = self._slopes_of(factor), self._features[factor.features]
            by_feature[factor.features] = pairs.pull_to_features(weights, slopes, features)
            if covariance.parameters.free[factor.exponent].any():
                total = pairs.pull_to_exponent(weights, slopes, features)
                gradient[factor.exponent] = total / self._theta[factor.exponent]
        moved = by_feature[covariance.features.owners]
        gradient[: len(moved)] = np.einsum("ij,ij->i", moved, self._tangents)
        return gradient

    def push(self, vector: Array, factor: Array | None = None) -> Array | None:
        covariance, owners = self._covariance, self._covariance.features.owners
        if covariance.parameters.free[len(owners) :].any():
            return None
        pushed = np.zeros((len(self._theta), len(vector)))
        for part in covariance.factors:
            slopes = self._slopes_of(part)
            if factor is not None:
                pairs.multiply_upper(slopes, factor, self._scratch)
                slopes = self._scratch
            rows = np.arange(len(owners)).reshape(-1, len(self._features))[:, part.features].ravel()
            pushed[rows] = pairs.push_from_features(
                slopes, self._features, owners[rows], self._tangents[rows], vector
            )
        return pushed


class _StationaryLocal(Local):
    def __init__(self, covariance: StationaryCovariance, theta: Array, points: Array) -> None:
        self._covariance, self._theta = covariance, theta
        self._points, self._features = points, covariance.features(theta, points)

    @cached_property
    def _tangents(self) -> Array:
        return self._covariance.features.tangents(self._theta, self._points)

    def axes(self) -> list[Array]:
        return list(self._features)

    def matrices(self, sets: Indices) -> Matrices:
        factors = [self._factor(factor, sets) for factor in self._covariance.factors]
        return product_of(factors, [slice(None)] * len(factors))

    def _squares(self, factor: Distance, sets: Indices) -> Array:
        squares = np.empty(small.packed_shape(sets))
        small.squared_distances(self._features[factor.features], sets, squares)
        return squares

    def _factor(self, factor: Distance, sets: Indices) -> Matrices:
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
