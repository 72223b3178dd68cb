"""What calibration needs of an outer product, in a form that costs no factorisation per step."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from emulith._arrays import Array, in_chunks
from emulith._limits import require_memory
from emulith._solvers.kronecker import Regressions
from emulith.structures._field.fitted import Field
from emulith.structures._field.joint import JointLikelihood, joint_estimate
from emulith.structures._field.posterior import FieldPosterior
from emulith.structures._field.view import View

_PROBES = 64


@dataclass(frozen=True, eq=False)
class FieldTerms:
    """A new run of the field at N locations, in the user's units, as a function of the inputs.

    Its covariance is `fixed + spread(theta) * scaled`. That is exact without white noise. With
    it, each mode's variance is the straight line in `spread` that fits best over the inputs'
    ranges, which can be a fifth out. Points are encoded, (inputs, T).
    """

    field: Field
    locations: Array
    """(N, axes)."""
    projection: Array | None = None
    """(N, K). It applies to `mean` alone."""

    @cached_property
    def _view(self) -> View:
        return View(self.field, self.locations, np.ones(len(self.locations)))

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        centre, weights = self._view.centre, self._view.weights.T
        if self.projection is None:
            return centre, weights
        return centre @ self.projection, weights @ self.projection

    def mean(self, points: Array) -> Array:
        """(T, N), or (T, K) if projected."""
        centre, weights = self._linear
        mean = self.field.posterior.features(points) @ weights
        mean += centre
        return mean

    def projected(self, matrix: Array) -> "FieldTerms":
        """The terms whose mean is `mean @ matrix`, with the product made once."""
        return replace(
            self, projection=matrix if self.projection is None else self.projection @ matrix
        )

    @cached_property
    def _leading_mode(self) -> Regressions:
        posterior = self.field.posterior
        return posterior.regressions_for(posterior.own_nuggets.min(keepdims=True))

    def spread(self, points: Array) -> Array:
        """The posterior variance of the leading mode over its prior one, (T,). Positive."""
        return self.field.posterior.spread(points, self._leading_mode)[0]

    @property
    def fixed(self) -> Array:
        """(N, N), positive semidefinite."""
        return self._matrices[0]

    @property
    def scaled(self) -> Array:
        """(N, N), positive semidefinite."""
        return self._matrices[1]

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        view, count = self._view, len(self.locations)
        require_memory(5 * count**2, f"A covariance of {count:,} locations", "Use fewer.")
        loadings, (intercepts, slopes) = view.loadings(np.eye(count)), self._lines()
        fixed, scaled = (
            (rows := loadings * np.sqrt(sizes)[:, None]).T @ rows
            for sizes in (intercepts + self.field.posterior.at.nugget, slopes)
        )
        fixed[np.ix_(view.sites.new, view.sites.new)] += view.leftover
        return fixed + view.sites.same * np.outer(view.noise, view.noise), scaled

    def _lines(self) -> tuple[Array, Array]:
        """Each mode's spread as `intercept + slope * spread`, with neither negative."""
        posterior = self.field.posterior
        if posterior.separable:
            return np.zeros(1), np.ones(1)
        # Each input from a run of its own gives valid points between the runs, levels included.
        runs = posterior.task.points
        drawn = np.random.default_rng(0).integers(runs.shape[1], size=(len(runs), _PROBES))
        probes = np.take_along_axis(runs, drawn, axis=1)
        continuous = list(posterior.task.inputs.continuous)
        probes[continuous] = np.random.default_rng(1).random((len(continuous), _PROBES))
        of_modes = partial(posterior.spread, regressions=posterior.regressions)
        spreads = in_chunks(lambda piece: of_modes(piece).T, probes, len(posterior.shares))
        leading = self.spread(probes)
        weights = leading**-2 / np.sum(leading**-2)  # It is relative errors that matter.
        middle, means = weights @ leading, weights @ spreads
        moves = weights * (leading - middle)
        slopes = np.clip(moves @ spreads / max(moves @ leading, 1e-300), 0, means / middle)
        return np.maximum(means - slopes * middle, 0), slopes

    @property
    def runs_log_likelihood(self) -> float:
        """Of the runs alone under the stationary model, in the user's units."""
        task = self.field.posterior.task
        jacobian = len(task.layout) * task.dof * float(np.log(self.field.unit))
        return self.field.posterior.log_likelihood - jacobian

    def joint(
        self, measured: Array, theta_point: Array, extra_covariance: Array
    ) -> JointLikelihood:
        """The joint Gaussian of measurements (N,) and runs at one encoded point (inputs,).

        `extra_covariance` (N, N) is that of discrepancy and noise together.
        """
        point = np.reshape(theta_point, (-1, 1)).astype(float)
        return JointLikelihood(self.field, self.locations, measured, point, extra_covariance)

    def refit(self, measured: Array, theta_point: Array, extra_covariance: Array) -> "FieldTerms":
        """With the emulator's hyperparameters estimated again, under the `joint` likelihood."""
        theta = joint_estimate(self.joint(measured, theta_point, extra_covariance))
        posterior = FieldPosterior(self.field.posterior.task, theta)
        return replace(self, field=replace(self.field, posterior=posterior))
