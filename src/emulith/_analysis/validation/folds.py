"""Splitting the training runs, and fitting again without some of them."""

from dataclasses import dataclass

import numpy as np

from emulith._analysis.validation.trial import Trial
from emulith._arrays import Indices
from emulith._emulator.emulator import Emulator, Fit, fit_of
from emulith._emulator.recipe import Recipe
from emulith._emulator.training import Training, train
from emulith._errors import InputError
from emulith._tables.runs import Runs


@dataclass(frozen=True, eq=False)
class Fold:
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


def refit(runs: Runs, recipe: Recipe, fold: Fold, n_jobs: int) -> Trial:
    """The whole fit repeated on the runs that a fold keeps, facing those that it holds out."""
    emulator = Emulator(Fit(*train(runs.take(fold.kept), recipe, n_jobs)))
    test = runs.take(fold.held_out)
    return Trial(fit_of(emulator).posterior, test.points, test.values, test.noise_sd)
