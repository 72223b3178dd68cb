"""A model of the mean, with a model of the noise beside it."""

from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import Array, Indices
from emulith.structures._auto.weights import CorrelationRoot
from emulith.structures._model import Part
from emulith.structures._stochastic.variance import NoiseVariance
from emulith.structures._wrapped import WrappedModel


@dataclass(frozen=True, eq=False)
class StochasticModel(WrappedModel):
    """The inner model gives the noise-free function. Its own noise, that of means, is not used."""

    noise: NoiseVariance
    typical: Array
    """Each output's noise variance, averaged over the runs."""
    root: CorrelationRoot
    """Of the noise's correlation between outputs."""
    tail_dof: float

    @property
    def dof(self) -> Array:
        return np.full(len(self.typical), self.tail_dof)

    @property
    def varying_noise(self) -> Indices:
        return self.noise.varying

    def run_noise(self, points: Array) -> Array:
        return self.noise(points)

    def mean(self, points: Array) -> Array:
        return self.inner.mean(points)

    def slope(self, points: Array, column: int) -> Array:
        return self.inner.slope(points, column)

    def moments(self, points: Array, noise: bool) -> Array:
        moments = self.inner.moments(points, False)
        if noise:
            moments[1] += self.noise(points)
        return moments

    def variance(self, points: Array, noise: bool) -> Array:
        return self.inner.variance(points, False) + (self.noise(points) if noise else 0.0)

    def for_few_points(self) -> "StochasticModel":
        noise = replace(self.noise, few_points=True)
        return replace(self, inner=self.inner.for_few_points(), noise=noise)

    def between_points(self, points: Array, outputs: Indices, noise: bool) -> Array:
        result, each = self.inner.between_points(points, outputs, False), range(points.shape[1])
        if noise:
            sizes = self.root.squared_rows(outputs).sum(axis=1)
            result[:, each, each] += (self.noise(points)[:, outputs] * sizes).T
        return result

    def covariance(self, points: Array, group: int, weights: Array, noise: bool) -> Array:
        result, k = self.inner.covariance(points, group, weights, False), weights.shape[1]
        if noise:
            white = self.root.times(np.sqrt(self.noise(points))[:, None, :] * weights.T)
            own = (white @ white.mT).reshape(-1, group, k, k).swapaxes(0, 1)
            result[:, range(group), :, range(group), :] += own
        return result

    def deviations(
        self, points: Array, count: int, rng: np.random.Generator, *, noise: bool, tails: bool
    ) -> Array:
        draws = self.inner.deviations(points, count, rng, noise=False, tails=False)
        if noise:
            draws += self.root.times(rng.standard_normal(draws.shape)) * np.sqrt(self.noise(points))
        if tails and np.isfinite(self.tail_dof):
            draws *= np.sqrt((self.tail_dof - 2) / rng.chisquare(self.tail_dof, (count, 1, 1)))
        return draws

    def operations(self, power: int) -> int:
        return self.inner.operations(power) + sum(s.runs**power for s in self.noise.shapes)

    def parts(self) -> list[Part]:
        return [
            part
            if part.outputs is None
            else replace(part, noise_sd=np.sqrt(self.typical[part.outputs]))
            for part in self.inner.parts()
        ]
