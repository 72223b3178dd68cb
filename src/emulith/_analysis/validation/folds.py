"""Held-out runs, and the folds that hold out some of the training runs in turn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulith._arrays import Array, Indices, evenly_spread
from emulith._emulator.emulator import Fit
from emulith._emulator.marginals import Marginals
from emulith._emulator.posterior import Posterior
from emulith._emulator.recipe import Recipe
from emulith._emulator.training import Training, train
from emulith._errors import InputError
from emulith._tables.runs import Runs


@dataclass(frozen=True, eq=False)
class HeldOutRuns:
    """Runs that a fit has not seen, with its predictive distribution at them."""

    posterior: Posterior
    points: Array
    """Encoded, (inputs, runs)."""
    actual: Array
    """(runs, outputs), with NaN for a gap."""
    noise_sd: Array | None = None
    """The known noise of each cell, which then replaces that of an average run."""

    @cached_property
    def _known_sd(self) -> Array:
        """The known noise on the transformed scale, linearised as it is in training."""
        if self.noise_sd is None:
            return np.broadcast_to(0.0, self.actual.shape)
        outputs = self.posterior.outputs
        at = np.where(self.actual == 0, np.fmax(self.noise_sd, 1e-300), self.actual)
        with np.errstate(all="ignore"):
            sd = np.abs(self.noise_sd * outputs.slope(at))
        return np.where(np.isfinite(sd), sd, 0.0)

    @cached_property
    def units(self) -> Array:
        """Each output's unit in covariances, since the user's own might overflow when squared."""
        scale = self.posterior.outputs.scale
        return np.where(scale > 0, scale, 1.0)

    @cached_property
    def marginals(self) -> Marginals:
        own = self.posterior.marginals(self.points, noise=self.noise_sd is None)
        return replace(own, width=np.hypot(own.width, self._known_sd))

    def between_runs(self, rows: Indices, columns: Indices) -> Array:
        """Each output's covariance on the transformed scale, in `units`, (columns, rows, rows)."""
        covariance = np.einsum("aibi->iab", self._covariance(rows, len(rows), columns)[0])
        return _plus_diagonal(covariance, self._known_variance(rows, columns).T)

    def between_outputs(self, rows: Indices, columns: Indices) -> Array:
        """Each run's covariance on the transformed scale, in `units`, (rows, columns, columns)."""
        covariance = self._covariance(rows, 1, columns)[:, 0, :, 0]
        return _plus_diagonal(covariance, self._known_variance(rows, columns))

    def _covariance(self, rows: Indices, group: int, columns: Indices) -> Array:
        weights = self.posterior.selector(columns) / self.units[columns]
        return self.posterior.gaussian_covariance(
            self.points[:, rows], group, weights, self.noise_sd is None
        )

    def _known_variance(self, rows: Indices, columns: Indices) -> Array:
        return (self._known_sd[np.ix_(rows, columns)] / self.units[columns]) ** 2


def _plus_diagonal(matrices: Array, diagonals: Array) -> Array:
    return matrices + diagonals[:, :, None] * np.eye(diagonals.shape[1])


def some_outputs(posterior: Posterior, most: int) -> Indices:
    """Modelled outputs, picked by name so that the order of the columns does not matter."""
    outputs = posterior.outputs
    by_name = np.array(sorted(outputs.modelled, key=outputs.names.__getitem__), dtype=np.intp)
    return np.sort(evenly_spread(by_name, most))


@dataclass(frozen=True, eq=False)
class Fold:
    """Positions among the training runs."""

    kept: Indices
    held_out: Indices


def input_points(training: Training) -> Indices:
    """For each of `training.rows`, the number of its input point, in order of first appearance."""
    places = np.round(training.runs.points.T[training.rows], 10) + 0.0
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[place.ravel()]


def split(training: Training, count: int, seed: int) -> list[Fold]:
    """About `count` folds: no more than there are input points, and each leaving two to fit.

    Replicates stay together, since a run is too easy to predict from its twin. The order of
    `training.rows` follows from the data alone, and so do the folds.
    """
    point = input_points(training)
    points = int(point.max()) + 1
    if points < 3:
        raise InputError(
            f"Cross-validation needs runs at 3 or more distinct inputs, and there are {points}. "
            "Add runs, or validate on held-out ones."
        )
    count = 3 if points == 3 else min(count, points)
    fold = np.random.default_rng(seed).permutation(points)[point] % count
    return [Fold(training.rows[fold != i], training.rows[fold == i]) for i in range(count)]


def refit(runs: Runs, recipe: Recipe, fold: Fold, n_jobs: int) -> HeldOutRuns:
    """Repeat the whole fit on the runs that a fold keeps, to predict those that it holds out."""
    fit = Fit(*train(runs.take(fold.kept), recipe, n_jobs))
    test = runs.take(fold.held_out)
    return HeldOutRuns(fit.posterior, test.points, test.values, test.noise_sd)
