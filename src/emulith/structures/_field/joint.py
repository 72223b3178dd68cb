"""Measurements and runs as one Gaussian vector, by the blocks of its covariance.

With R the map from the runs to the emulator's mean at the measurements, and S the covariance of
the measurements given the runs, the inverse of the whole is

    [  S^-1        -S^-1 R               ]
    [ -R' S^-1      K^-1 + R' S^-1 R     ]

Only S is ever formed. This is the stationary model, with the trend held at its estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_solve

from emulith._arrays import Array
from emulith._gp.optimiser import Evaluation, minimise
from emulith._solvers.dense import factorise
from emulith.structures._field.fitted import Field
from emulith.structures._field.likelihood import FieldLikelihood
from emulith.structures._field.posterior import FieldPosterior
from emulith.structures._field.view import View

_ROUNDS, _STEP, _TOLERANCE = 4, 1e-3, 0.05


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """In the user's units. Arrays over the runs are (locations, runs), in the layout's order."""

    field: Field
    locations: Array
    measured: Array
    point: Array
    extra_covariance: Array

    @cached_property
    def _view(self) -> View:
        return View(self.field, self.locations, np.ones(len(self.locations)))

    @cached_property
    def _variance(self) -> float:
        return self.field.posterior.at.variance * self.field.unit**2

    @cached_property
    def _eigenvalues(self) -> Array:
        """Of the runs' covariance K, (modes, runs)."""
        posterior = self.field.posterior
        return self._variance * posterior.shares[:, None] / posterior.regressions.root**2

    @cached_property
    def _kriging(self) -> Array:
        """Each mode's weights on the runs, in their eigenbasis."""
        posterior = self.field.posterior
        return posterior.cross(self.point) * posterior.regressions.root**2

    @cached_property
    def schur_complement(self) -> Array:
        """S, (N, N)."""
        posterior, sites = self.field.posterior, self._view.sites
        prior = posterior.prior(self.point, self.point)[0, 0] + posterior.at.nugget
        left = np.maximum(prior - self._kriging @ posterior.cross(self.point)[0], 0)
        rows = sites.to_modes(np.eye(len(sites))) * np.sqrt(posterior.shares * left)[:, None]
        emulator = rows.T @ rows
        emulator[np.ix_(sites.new, sites.new)] += prior * sites.leftover
        white = posterior.at.white * self.field.unit**2 * sites.same
        return self._variance * emulator + white + self.extra_covariance

    @cached_property
    def _factor(self) -> Array:
        factor = np.zeros(self.schur_complement.shape)
        factorise(self.schur_complement, 0.0, factor)
        return factor

    def _to_eigenbasis(self, runs: Array) -> Array:
        posterior = self.field.posterior
        return posterior.space.to_modes(runs) @ posterior.run_spectrum[1]

    def _from_eigenbasis(self, rotated: Array) -> Array:
        posterior = self.field.posterior
        return posterior.space.from_modes(rotated) @ posterior.run_spectrum[1].T

    def _predict(self, runs: Array) -> Array:
        """`R @ runs`."""
        modes = (self._to_eigenbasis(runs) * self._kriging).sum(axis=1, keepdims=True)
        return self._view.sites.from_modes(modes)[:, 0]

    def inverse_11(self, measurements: Array) -> Array:
        """Each of these four applies a block of the inverse: 1 is measurements and 2 is runs."""
        return cho_solve((self._factor, False), measurements, check_finite=False)

    def inverse_12(self, runs: Array) -> Array:
        return -self.inverse_11(self._predict(runs))

    def inverse_21(self, measurements: Array) -> Array:
        modes = self._view.sites.to_modes(self.inverse_11(measurements)[:, None])
        return -self._from_eigenbasis(modes * self._kriging)

    def inverse_22(self, runs: Array) -> Array:
        alone = self._from_eigenbasis(self._to_eigenbasis(runs) / self._eigenvalues)
        return alone - self.inverse_21(self._predict(runs))

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """The measurements and the runs, less their prior means."""
        posterior, view = self.field.posterior, self._view
        task, terms = posterior.task, len(posterior.task.trend)
        trend = view.weights[:, :terms] @ task.trend.basis(self.point)[:, 0]
        runs = task.values - posterior.weights[:, :terms] @ task.trend.basis(task.points)
        return self.measured - view.centre - trend, self.field.unit * runs

    @cached_property
    def _given_runs(self) -> tuple[float, float]:
        """The log determinant and the quadratic form of the measurements, given the runs."""
        errors = self.residuals[0] - self._predict(self.residuals[1])
        log_determinant = 2 * np.log(self._factor.diagonal()).sum()
        return float(log_determinant), float(errors @ self.inverse_11(errors))

    @property
    def log_determinant(self) -> float:
        return self._given_runs[0] + float(np.log(self._eigenvalues).sum())

    @property
    def quadratic_form(self) -> float:
        rotated = self._to_eigenbasis(self.residuals[1])
        return self._given_runs[1] + float(np.sum(rotated**2 / self._eigenvalues))

    @property
    def log_likelihood(self) -> float:
        count = len(self.measured) + self._eigenvalues.size
        return -0.5 * float(count * np.log(2 * np.pi) + self.log_determinant + self.quadratic_form)

    def misfit_at(self, theta: Array) -> float:
        """What the measurements add to the negative log likelihood, at other hyperparameters."""
        posterior = FieldPosterior(self.field.posterior.task, theta)
        return sum(replace(self, field=replace(self.field, posterior=posterior))._given_runs) / 2


def joint_estimate(joint: JointLikelihood) -> Array:
    """The hyperparameters that best explain runs and measurements together.

    The runs hold far more values and have an analytic gradient. So each round climbs their
    likelihood with the measurements' part replaced by its tangent, and is kept if the whole gains.
    """
    task, parameters = joint.field.posterior.task, joint.field.parameters
    runs, prior = FieldLikelihood(task), task.method == "posterior"
    climb = partial(minimise, parameters=parameters, prior=prior, tolerance=_TOLERANCE)

    def total(theta: Array) -> float:
        return runs(theta).value + prior * parameters.penalty(theta)[0] + joint.misfit_at(theta)

    def tilted(theta: Array, tangent: Array) -> Evaluation:
        value, gradient, _ = runs(theta)
        return Evaluation(value + float(tangent @ theta), gradient + tangent)

    current = joint.field.posterior.theta
    theta = min(current, climb(runs, start=current).theta, key=total)
    least = total(theta)
    for _ in range(_ROUNDS):
        tangent = _tangent(joint, theta, parameters.free)
        step = climb(partial(tilted, tangent=tangent), start=theta).theta - theta
        trials = ((total(trial), trial) for trial in (theta + step / 4**i for i in range(3)))
        value, trial = next((pair for pair in trials if pair[0] < least), (least, theta))
        gained, least, theta = least - value, value, trial
        if gained < _TOLERANCE:
            break
    return theta


def _tangent(joint: JointLikelihood, theta: Array, free: Array) -> Array:
    here, tangent = joint.misfit_at(theta), np.zeros(len(theta))
    for i in np.flatnonzero(free):
        # Backwards, since an exponent may stand at the largest value that is valid.
        tangent[i] = (here - joint.misfit_at(theta - _STEP * (np.arange(len(theta)) == i))) / _STEP
    return tangent
