"""A field conditioned on its runs: one Gaussian process in the inputs for each spatial mode."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from emulith._arrays import Array, chunks
from emulith._solvers.dense import EPSILON, rounding_floor
from emulith._solvers.kronecker import Regressions, Spectrum, eigen
from emulith.structures._field.likelihood import (
    FieldTask,
    Hyperparameters,
    negative_log_likelihood,
)


@dataclass(frozen=True, eq=False)
class FieldPosterior:
    """Modes differ only in their variance and their nugget. Without white noise the nugget is
    common to all, and arrays by mode then have a single row."""

    task: FieldTask
    theta: Array

    def __getstate__(self) -> dict[str, Any]:
        return {"task": self.task, "theta": self.theta}

    @cached_property
    def at(self) -> Hyperparameters:
        return self.task.unpack(self.theta)

    @property
    def separable(self) -> bool:
        return self.at.white == 0

    @cached_property
    def space(self) -> Spectrum:
        factors = self.task.layout.bound(self.at.locations)
        return Spectrum.of([c.matrix(theta, places, places) for c, theta, places in factors])

    @cached_property
    def shares(self) -> Array:
        return self.at.shares(self.space.values)

    @cached_property
    def run_spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues with the common nugget added, and eigenvectors."""
        values, vectors = eigen(self.prior(self.task.points, self.task.points))
        return values + self.at.nugget + rounding_floor(self.task.runs), vectors

    @cached_property
    def own_nuggets(self) -> Array:
        """What white noise adds to each mode's nugget."""
        return np.zeros(1) if self.separable else self.at.white / (self.at.variance * self.shares)

    def regressions_for(self, nuggets: Array) -> Regressions:
        values, vectors = self.run_spectrum
        basis = self.task.trend.basis(self.task.points) @ vectors
        return Regressions(values + nuggets[:, None], basis)

    @cached_property
    def regressions(self) -> Regressions:
        return self.regressions_for(self.own_nuggets)

    def prior(self, a: Array, b: Array) -> Array:
        return self.task.covariance.matrix(self.at.inputs, a, b)

    def cross(self, points: Array) -> Array:
        """The covariance with the runs in their eigenbasis, (points, runs)."""
        return self.prior(points, self.task.points) @ self.run_spectrum[1]

    def _regress(self) -> tuple[Array, Array]:
        """The coefficients, and `K^-1 (y - H beta)`, for each mode. With a common nugget, for each
        location instead, which keeps rounding in large values away from small ones."""
        values = self.task.values if self.separable else self.space.to_modes(self.task.values)
        vectors = self.run_spectrum[1]
        coefficients, white = self.regressions.regress(values @ vectors)
        white *= self.regressions.root
        return coefficients, white @ vectors.T

    def _by_location(self, regressed: Array) -> Array:
        return regressed if self.separable else self.space.from_modes(regressed)

    @cached_property
    def weights(self) -> Array:
        """The mean is `features @ weights.T`, (locations, terms + runs)."""
        return self._by_location(np.hstack(self._regress()))

    def features(self, points: Array) -> Array:
        """(points, terms + runs)."""
        return np.hstack([self.task.trend.basis(points).T, self.prior(points, self.task.points)])

    def feature_slopes(self, points: Array, column: int) -> Array:
        task = self.task
        trend = np.tile(task.trend.slope(column), (points.shape[1], 1))
        return np.hstack(
            [trend, task.covariance.slope(self.at.inputs, points, task.points, column)]
        )

    def spread(self, points: Array, regressions: Regressions) -> Array:
        """The noise-free posterior variance of each mode over its prior one, (modes, points)."""
        cross, prior = self.cross(points), self.task.covariance.diagonal(self.at.inputs, points)
        unsure = regressions.unsure(cross, self.task.trend.basis(points))
        left = np.maximum(prior - regressions.root**2 @ (cross**2).T, EPSILON)
        return left + np.vecdot(unsure, unsure)

    def prior_in_groups(self, points: Array, group: int) -> Array:
        """Within each consecutive group of points, (groups, group, group)."""
        blocks = [np.empty((0, group, group))]
        for piece in chunks(points.shape[1] // group, group, cells=128):
            own, count = (
                points[:, piece.start * group : piece.stop * group],
                piece.stop - piece.start,
            )
            blocks.append(np.einsum("gigj->gij", self.prior(own, own).reshape((count, group) * 2)))
        return np.concatenate(blocks)

    def joint_spread(self, points: Array, prior: Array, modes: slice) -> Array:
        """`spread` within the groups of `prior_in_groups`, (modes, groups, group, group)."""
        cross, within = self.cross(points), np.arange(prior.shape[1])
        explained = self.regressions.root[modes, None, :] * cross
        unsure = self.regressions.unsure(cross, self.task.trend.basis(points), modes)
        explained, unsure = (
            term.reshape(len(term), *prior.shape[:2], term.shape[2]) for term in (explained, unsure)
        )
        spread = prior - explained @ explained.mT
        spread[..., within, within] = np.maximum(spread[..., within, within], EPSILON)
        return spread + unsure @ unsure.mT

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each whole run from the others: errors and their variances, (locations, runs)."""
        spread = 1 / np.maximum(self.regressions.residual_precision(self.run_spectrum[1]), 1e-12)
        errors = self._by_location(self._regress()[1] * spread)
        if not self.separable:
            spread = self.space.diagonals(spread * self.shares[:, None])
        return errors, np.broadcast_to(self.at.variance * spread, errors.shape)

    @cached_property
    def log_likelihood(self) -> float:
        """Restricted, unless the method is plain maximum likelihood."""
        (values, vectors), task = self.run_spectrum, self.task
        variances = np.outer(self.at.variance * self.shares, values) + self.at.white
        regressions = Regressions(variances, task.trend.basis(task.points) @ vectors)
        white = regressions.regress(self.space.to_modes(task.values) @ vectors)[1]
        return -negative_log_likelihood(task, regressions, white)
