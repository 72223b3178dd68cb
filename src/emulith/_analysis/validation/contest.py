"""Scoring recipes on the same folds, run by run, so that their differences can be paired."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulith._analysis.validation import scoring
from emulith._analysis.validation.cells import Cells, column_spreads, ratio
from emulith._analysis.validation.folds import Fold, refit
from emulith._analysis.validation.trial import Trial
from emulith._arrays import Array, Indices, chunks
from emulith._emulator.recipe import Recipe
from emulith._errors import InputError
from emulith._parallel import parallel_map
from emulith._tables.runs import Runs

_LEVEL = 0.95
_RIDGE = 1e-8
"""Keeps the density of proportional outputs finite."""


@dataclass(frozen=True, eq=False)
class Record:
    """How one recipe did, with each output in units of its standard deviation."""

    losses: dict[str, Array]
    """By score, a term for each distinct input point. Their mean is the score per value."""
    nrmse: float
    coverage: float
    seconds: float
    correlated: bool
    """Whether it predicted any correlation between outputs."""
    unscored: int
    """The values that have no log score."""


@dataclass(frozen=True, eq=False)
class _Tally:
    """The sums of one fold."""

    by_run: Array
    """(crps, log score, dependence; sum, count; runs)."""
    by_output: Array
    """(squared error, covered, tested; outputs)."""
    seconds: float


@dataclass(frozen=True, eq=False)
class Contest:
    runs: Runs
    folds: Sequence[Fold]
    point: Indices
    """The number of each run's input point. Replicates are one piece of evidence."""
    together: Indices
    """The outputs whose dependence is scored."""
    n_jobs: int

    @cached_property
    def spread(self) -> Array:
        """NaN for an output that does not vary, which leaves it out of every score."""
        spread = column_spreads(self.runs.values)
        return np.where(spread > 0, spread, np.nan)

    def enter(self, recipe: Recipe) -> Record:
        size = len(self.folds[0].kept)
        tallies = parallel_map(
            _tally, (self, recipe), self.folds, n_jobs=self.n_jobs, runs=size, label="Folds"
        )
        point = self.point[np.concatenate([fold.held_out for fold in self.folds])]
        by_run = np.concatenate([tally.by_run for tally in tallies], axis=-1)
        squares, covered, tested = np.sum([tally.by_output for tally in tallies], axis=0)
        if not tested.any():
            raise InputError("The folds leave too few values to predict from. Add runs.")
        crps, log, dependence = (
            np.bincount(point, sums) * (point.max() + 1) / max(counts.sum(), 1)
            for sums, counts in by_run
        )
        return Record(
            {"crps": crps, "log_score": log, "joint_score": log + dependence},
            nrmse=float(np.nanmean(np.sqrt(ratio(squares, tested)))),
            coverage=float(covered.sum() / tested.sum()),
            seconds=float(np.median([tally.seconds for tally in tallies])),
            correlated=bool(np.abs(dependence).max() > 1e-9),
            unscored=int(by_run[0, 1].sum() - by_run[1, 1].sum()),
        )


def _tally(job: tuple[Contest, Recipe], fold: Fold) -> _Tally:
    contest, recipe = job
    started = time.perf_counter()
    trial = refit(contest.runs, recipe, fold, contest.n_jobs)
    seconds = time.perf_counter() - started
    cells, spread = Cells.of(trial.marginals, trial.actual, _LEVEL), contest.spread
    crps = scoring.crps(trial.marginals, trial.actual) / spread
    log = scoring.log_score(trial.marginals, trial.actual) - np.log(spread)
    by_run = [
        (np.sum(score, axis=1, where=np.isfinite(score)), np.isfinite(score).sum(axis=1))
        for score in (crps, log)
    ]
    normal = np.where(np.isfinite(log), cells.normal, np.nan)[:, contest.together]
    by_run.append((dependence_loss(trial, normal, contest.together), np.isfinite(normal).sum(1)))
    tested = np.isfinite(crps)
    by_output = [(cells.residuals / spread) ** 2, cells.covered, tested]
    return _Tally(np.array(by_run), np.sum(by_output, axis=1, where=tested), seconds)


def dependence_loss(trial: Trial, normal: Array, columns: Indices) -> Array:
    """What the correlation between outputs adds to each run's log score, (runs,).

    This is minus the log density of the Gaussian copula at the normal scores (runs, columns). It
    is exact for Gaussian predictions and for independent ones, and puts all on one footing.
    """
    losses = np.zeros(len(normal))
    for piece in chunks(len(normal), len(columns) ** 2):
        rows = np.arange(len(normal))[piece]
        for row, covariance in zip(rows, trial.between_outputs(rows, columns), strict=True):
            seen = np.isfinite(normal[row]) & (covariance.diagonal() > 0)
            if seen.sum() > 1:
                losses[row] = _copula_loss(covariance[np.ix_(seen, seen)], normal[row, seen])
    return losses


def _copula_loss(covariance: Array, z: Array) -> float:
    sd, identity = np.sqrt(covariance.diagonal()), np.eye(len(z))
    between = np.where(identity, 0.0, covariance / np.outer(sd, sd))
    if not between.any():
        return 0.0
    values, vectors = np.linalg.eigh(identity + between)
    values = np.maximum(values, _RIDGE)
    return float(np.log(values).sum() + ((z @ vectors) ** 2 / values).sum() - z @ z) / 2
