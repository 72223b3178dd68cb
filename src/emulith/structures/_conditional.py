"""A model on which an input has no effect wherever its part is absent."""

from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import Array
from emulith._tables.coordinates import Coordinates
from emulith._tables.frames import Table
from emulith._tables.outputs import Outputs
from emulith._tables.schema import Inputs
from emulith.structures._field.calibration import FieldTerms
from emulith.structures._model import Model
from emulith.structures._wrapped import WrappedModel


@dataclass(frozen=True, eq=False)
class ConditionalModel(WrappedModel):
    """The inner model sees each inactive input at the one value that it had in the fit."""

    inputs: Inputs

    @property
    def log_likelihood(self) -> float | None:
        return self.inner.log_likelihood

    def mean(self, points: Array) -> Array:
        return self.inner.mean(self.inputs.filled(points))

    def moments(self, points: Array, noise: bool) -> Array:
        return self.inner.moments(self.inputs.filled(points), noise)

    def variance(self, points: Array, noise: bool) -> Array:
        return self.inner.variance(self.inputs.filled(points), noise)

    def run_noise(self, points: Array) -> Array:
        return self.inner.run_noise(self.inputs.filled(points))

    def covariance(self, points: Array, group: int, weights: Array, noise: bool) -> Array:
        return self.inner.covariance(self.inputs.filled(points), group, weights, noise)

    def deviations(
        self, points: Array, count: int, rng: np.random.Generator, *, noise: bool, tails: bool
    ) -> Array:
        return self.inner.deviations(
            self.inputs.filled(points), count, rng, noise=noise, tails=tails
        )

    def slope(self, points: Array, column: int) -> Array:
        active = ~self.inputs.inactive(points)[column]
        return self.inner.slope(self.inputs.filled(points), column) * active[:, None]

    @property
    def coordinates(self) -> Coordinates | None:
        return self.inner.coordinates

    def field_terms(self, coordinates: Table, outputs: Outputs) -> FieldTerms | None:
        """None, as those terms would read the inactive inputs. Calibration then uses `at`."""
        return None

    def at(self, coordinates: Table, outputs: Outputs) -> tuple[Model, Outputs]:
        inner, moved = self.inner.at(coordinates, outputs)
        return replace(self, inner=inner), moved
