"""Held-out runs, and the folds that hold out some of the training runs in turn."""

from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import Array, Indices, evenly_spread
from emulith._caching import cached_property
from emulith._emulator.emulator import Fit
from emulith._emulator.marginals import Marginals
from emulith._emulator.posterior import Posterior
from emulith._emulator.recipe import Recipe
from emulith._emulator.training import train
from emulith._errors import InputError
from emulith._gp.holdout import Fold, HoldOut, distinct_points, hold_out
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


def split(fit: Fit, count: int, seed: int) -> HoldOut:
    """About `count` folds, as positions among all the training runs. Near twins stay together.

    The order of `training.rows` follows from the data alone, and so do the folds.
    """
    runs, rows = fit.trained.runs, fit.trained.rows
    points = runs.points[:, rows]
    if (distinct := distinct_points(points).max() + 1) < 3:
        raise InputError(
            f"Cross-validation needs runs at 3 or more distinct inputs, and there are {distinct}. "
            "Add runs, or validate on held-out ones."
        )
    plan = hold_out(fit.inputs, points, count, seed, np.isfinite(runs.values[rows]).sum(axis=1))
    groups = np.zeros(len(runs), dtype=np.intp)
    groups[rows] = plan.groups
    folds = [Fold(rows[fold.kept], rows[fold.held_out]) for fold in plan.folds]
    return replace(plan, folds=folds, groups=groups)


def refit(runs: Runs, recipe: Recipe, fold: Fold, n_jobs: int) -> HeldOutRuns:
    """Repeat the whole fit on the runs that a fold keeps, to predict those that it holds out."""
    fit = Fit(*train(runs.take(fold.kept), recipe, n_jobs))
    test = runs.take(fold.held_out)
    return HeldOutRuns(fit.posterior, test.points, test.values, test.noise_sd)
