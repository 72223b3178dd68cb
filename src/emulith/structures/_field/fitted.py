"""A field's posterior with the sizes of its errors, which vary from place to place."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulith._arrays import Array
from emulith._gp.block import LEAST_DOF
from emulith.kernels._parameters import Parameters
from emulith.structures._field.posterior import FieldPosterior


@dataclass(frozen=True, eq=False)
class Field:
    """A value on the user's transformed scale is `centre + unit * the posterior's`."""

    posterior: FieldPosterior
    priors: dict[str, tuple[float, ...]]
    """For each variance parameter: its lower and upper limit, and its prior's mean and sd."""
    centre: Array
    unit: float
    doubt: Array | None
    """The variance of each value that fills a gap, and 0 elsewhere. None if there are no gaps."""
    given_noise: Array | None
    """The standard deviation of the noise at each location, if it was known."""
    adaptive: bool
    """False if the user set the variance, which then holds everywhere."""

    @property
    def parameters(self) -> Parameters:
        """The box and prior for estimating the posterior's `theta` again."""
        own = replace(self.posterior.task.parameters, start=self.posterior.theta)
        for name, prior in self.priors.items():
            (i,) = np.flatnonzero(own.names == name)
            own.lower[i], own.upper[i], own.prior_mean[i], own.prior_sd[i] = prior
        return own

    @property
    def dof(self) -> float:
        task = self.posterior.task
        uncertain = self.adaptive and task.method == "posterior"
        return max(task.dof, LEAST_DOF) if uncertain else np.inf

    @cached_property
    def _held_out(self) -> tuple[Array, Array]:
        """Mean squared leave-one-out errors: of each run over the locations' variances, and of
        each location over the variances that were predicted."""
        errors, variances = self.posterior.leave_one_out()
        squares, values = np.square(errors, out=errors), self.posterior.task.values
        if self.doubt is not None:
            squares += self.doubt
        weights = self.varies / np.maximum(np.einsum("ij,ij->i", values, values), 1e-300)
        return weights @ squares, (squares / variances).mean(axis=1)

    def beats(self, other: "Field") -> bool:
        """Whether it predicts runs that are left out better, by more than a standard error."""
        gains = other._held_out[0] - self._held_out[0]
        return bool(gains.mean() > gains.std() / np.sqrt(len(gains) - 1))

    @cached_property
    def varies(self) -> Array:
        return np.asarray(self.posterior.task.values.any(axis=1))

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
        # On a grid, leaving out a single location would test only the mixed derivatives.
        shape, roughness = posterior.task.layout.shape, posterior.at.roughness
        factors = [k for k, size in enumerate(shape) if size > 1] or [0]
        squares = [posterior.space.held_out_squares(fitted, k, roughness) for k in factors]
        return np.sqrt((1 + roughness) * np.max(squares, axis=0))
