"""The variance of the noise as a function of the inputs: the exponential of a Gaussian process.

A sum of squares with k degrees of freedom is the variance times a chi-squared variable. The process
is fitted to that likelihood by Fisher scoring, each step of which is a regression with known noise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from emulith._arrays import Array, Indices
from emulith._caching import cached_property, without_caches
from emulith._discovery import plain_kernel
from emulith._gp.block import Block
from emulith._gp.noise import Noise
from emulith._gp.search import estimate
from emulith._gp.solvers import condition
from emulith._gp.spread_basis import SpreadBasis
from emulith._gp.task import Task, effective_columns
from emulith._gp.trend import Trend
from emulith._parallel import parallel_map
from emulith.structures._latent import LatentModel
from emulith.structures._mixture import Mixture
from emulith.structures._pointwise import Pointwise
from emulith.structures._problem import Problem
from emulith.structures._stochastic import constants

MOST_LOG_VARIANCE = 1.0
"""Of the log variance: as much of its uncertainty as is allowed for."""
_MOST_ESTIMATION_RUNS = 500


class Squares(NamedTuple):
    """Sums of squared noise with their degrees of freedom, each (outputs, runs). 0 in a gap."""

    sums: Array
    dof: Array

    @property
    def pooled(self) -> Array:
        """Each output's mean square."""
        return self.sums.sum(axis=1) / np.maximum(self.dof.sum(axis=1), 1e-300)


@dataclass(frozen=True, eq=False)
class NoiseVariance:
    """Each output's noise variance is a size, times a shape if it varies."""

    sizes: Array
    shapes: tuple[Block, ...] = ()
    """Each is the posterior of a log variance."""
    outputs: tuple[Indices, ...] = ()
    """Those of each shape."""
    basis: SpreadBasis | None = None
    """The few shapes whose uncertainty stands for that of them all."""
    few_points: bool = False

    __getstate__ = without_caches

    @cached_property
    def _log_variances(self) -> Mixture | Pointwise:
        mixture = replace(side_by_side(self.shapes), basis=self.basis)
        return (Pointwise.of(mixture) if self.few_points else None) or mixture

    def __call__(self, points: Array) -> Array:
        """The posterior mean of the variance, (points, outputs)."""
        variance = np.tile(self.sizes, (points.shape[1], 1))
        if self.shapes:
            mode, doubt = self._log_variances.moments(points, False)
            # The posterior is skewed: its mean lies above its mode by half its variance.
            factors = np.exp(np.minimum(mode + np.minimum(doubt, MOST_LOG_VARIANCE), 30))
            sizes = [len(outputs) for outputs in self.outputs]
            variance[:, np.concatenate(self.outputs)] *= np.repeat(factors, sizes, axis=1)
        return variance

    def with_basis(self) -> "NoiseVariance":
        return (
            replace(self, basis=side_by_side(self.shapes).with_basis().basis)
            if self.shapes
            else self
        )

    @property
    def varying(self) -> Indices:
        return np.sort(np.concatenate([np.zeros(0, np.intp), *self.outputs]))

    def where_it_matters(self, points: Array) -> "NoiseVariance":
        """With a constant for each shape that hardly changes among these points."""
        variance, sizes, kept = self(points), self.sizes.copy(), []
        low, high = np.quantile(variance, [0.02, 0.98], axis=0)
        for i, outputs in enumerate(self.outputs):
            if (high > constants.LEAST_RATIO**2 * low)[outputs].any():
                kept.append(i)
            else:
                sizes[outputs] = variance[:, outputs].mean(axis=0)
        shapes, groups = (tuple(some[i] for i in kept) for some in (self.shapes, self.outputs))
        return NoiseVariance(sizes, shapes, groups)  # type: ignore[arg-type]


def side_by_side(shapes: tuple[Block, ...]) -> Mixture:
    return LatentModel("noise", shapes, tuple(np.arange(len(shapes))[:, None])).as_mixture()


def fit_variance(problem: Problem, squares: Squares, groups: list[Indices]) -> NoiseVariance:
    """Each group of outputs gets one shape, and all other outputs a constant."""
    job, n_jobs = (problem, squares), problem.search.n_jobs
    shapes = parallel_map(_fit_shape, job, groups, n_jobs=n_jobs, runs=problem.runs, label="Noise")
    return NoiseVariance(squares.pooled, tuple(shapes), tuple(groups))


def _fit_shape(job: tuple[Problem, Squares], outputs: Indices) -> Block:
    problem, squares = job
    dof = squares.dof[outputs].sum(axis=0)
    runs = np.flatnonzero(dof > 1e-3)[: constants.MOST_ERRORS]
    relative = squares.sums[outputs][:, runs] / (squares.pooled[outputs, None] + 1e-300)
    ratios = np.maximum(relative.sum(axis=0) / dof[runs], constants.LEAST_VARIANCE)
    # Outputs whose noise is correlated are worth fewer.
    dof = dof[runs] * effective_columns(relative - squares.dof[outputs][:, runs]) / len(outputs)
    half = np.maximum(dof, 1) / 2
    unbiased = (
        np.log(ratios + 0.01 * np.median(ratios) / half) - special.digamma(half) + np.log(half)
    )
    task = Task(
        plain_kernel(problem.inputs),
        problem.inputs,
        Trend(),
        np.ascontiguousarray(problem.points[:, runs]),
        unbiased[None],
        noise=Noise(known=special.polygamma(1, half) * 2 * half / dof, recurs=False),
        neighbours=problem.neighbours,
    )
    search = replace(problem.search, restarts=1, tolerance=None)
    theta = estimate([task.head(_MOST_ESTIMATION_RUNS)], search).theta
    block = condition(task, theta, "log variance")
    for step in range(constants.SCORING_STEPS):
        log_variance = block.mean(task.points).T
        working = log_variance + np.minimum(ratios / np.exp(log_variance), constants.MOST_RATIO) - 1
        task = replace(task, values=working, noise=replace(task.noise, known=2 / dof))
        if step == 1:
            theta = estimate([task], search, start=theta).theta
        block = condition(task, theta, block.label)
    return block
