"""A field's posterior with the sizes of its errors, which vary from place to place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulith._arrays import Array
from emulith._estimation.block import LEAST_DOF
from emulith._estimation.field.posterior import FieldPosterior
from emulith._storage import expect_shape, stored
from emulith.kernels._parameters import Parameters


@stored("field")
@dataclass(frozen=True, eq=False)
class Field:
    """A value on the user's transformed scale is `centre + unit * the posterior's`."""

    posterior: FieldPosterior
    limits: tuple[Array, ...]
    """The fields of `parameters`."""
    centre: Array
    unit: float
    doubt: Array | None
    """The variance of each value that fills a gap, and 0 elsewhere. None if there are no gaps."""
    given_noise: Array | None
    """The standard deviation of the noise at each location, if it was known."""
    adaptive: bool
    """False if the user set the variance, which then holds everywhere."""

    def check_stored(self) -> None:
        expect_shape(self.centre, len(self.posterior.task.layout))

    @property
    def parameters(self) -> Parameters:
        """The box and prior for estimating the posterior's `theta` again."""
        return Parameters(*self.limits)

    @property
    def dof(self) -> float:
        task = self.posterior.task
        uncertain = self.adaptive and task.method == "posterior"
        return max(task.dof, LEAST_DOF) if uncertain else np.inf

    @cached_property
    def _held_out(self) -> tuple[Array, Array]:
        """Each location's mean squared leave-one-out error: plain, and over its variance."""
        errors, variances = self.posterior.leave_one_out()
        squares = np.square(errors, out=errors)
        if self.doubt is not None:
            squares += self.doubt
        return squares.mean(axis=1), (squares / variances).mean(axis=1)

    @property
    def held_out_error(self) -> float:
        """The leave-one-out error over the standard deviation, averaged over locations."""
        spread = self.posterior.task.values.var(axis=1)
        return float(np.sqrt(self._held_out[0][self.varies] / spread[self.varies]).mean())

    @cached_property
    def varies(self) -> Array:
        return self.posterior.task.values.any(axis=1)

    @cached_property
    def width(self) -> Array:
        """What each location's standard deviation is multiplied by, to match its errors."""
        if not self.adaptive:
            return self.varies * 1.0
        return self.varies * np.sqrt(np.maximum(self._held_out[1], 1e-300) / (1 - 2 / self.dof))

    @property
    def noise(self) -> Array:
        """The standard deviation of the white noise at each location."""
        if self.given_noise is not None:
            return self.given_noise
        settled = not self.posterior.at.nugget  # Only a user's bounds leave white noise alone.
        return np.sqrt(self.posterior.at.white) * (self.varies if settled else self.width)

    @property
    def level(self) -> float:
        """What kriging falls back to far from every location."""
        return float(self.centre.mean())

    @cached_property
    def leftover_size(self) -> Array:
        """The scale of the error of kriging near each location, from predicting each by the
        others. It covers the centre too, which may be far rougher than the runs' differences."""
        posterior = self.posterior
        fitted = posterior.weights @ posterior.features(posterior.task.points).T
        fitted += ((self.centre - self.level) / self.unit)[:, None]
        inverse = 1 / posterior.shares[:, None]
        pulls = posterior.space.from_modes(posterior.space.to_modes(fitted) * inverse)
        return np.sqrt((pulls**2).mean(axis=1) / posterior.space.diagonals(inverse)[:, 0])
