"""The model of a table whose outputs are all constant."""

from dataclasses import dataclass

import numpy as np

from emulith._arrays import Array
from emulith.structures._model import Model, Part


@dataclass(frozen=True)
class NothingToModel(Model):
    runs: int

    @property
    def title(self) -> str:
        return "constant"

    @property
    def dof(self) -> Array:
        return np.empty(0)

    def mean(self, points: Array) -> Array:
        return np.empty((points.shape[1], 0))

    def moments(self, points: Array, noise: bool) -> Array:
        return np.zeros((2, points.shape[1], 0))

    def slope(self, points: Array, column: int) -> Array:
        return self.mean(points)

    def covariance(self, points: Array, group: int, weights: Array, noise: bool) -> Array:
        return np.zeros((points.shape[1] // group, *(group, weights.shape[1]) * 2))

    def deviations(
        self, points: Array, count: int, rng: np.random.Generator, *, noise: bool, tails: bool
    ) -> Array:
        return np.empty((count, points.shape[1], 0))

    def leave_one_out(self) -> tuple[Array, Array]:
        return np.empty((self.runs, 0)), np.empty((self.runs, 0))

    def output_covariance(self) -> Array:
        return np.empty((0, 0))

    def operations(self, power: int) -> int:
        return 0

    def parts(self) -> list[Part]:
        return []
