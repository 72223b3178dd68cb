"""One output's values and derivatives, and the estimation of its kernel from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array, Indices
from emulith._caching import cached_property, without_caches
from emulith._gp.gradients.covariance import Factors, Pairs, Rows
from emulith._gp.likelihood import sums_of_squares
from emulith._gp.optimiser import Evaluation, minimise
from emulith._gp.task import Task, Theta
from emulith._gp.trend import Trend
from emulith._solvers import lapack
from emulith._solvers.dense import Solver, diagonal_of, factorise, rounding_floor
from emulith.kernels._parameters import Parameters

MOST_ESTIMATION_ROWS = 1000
"""Values and derivatives from which the parameters are estimated."""
_LEAST_SIZE = 0.01
"""Of the mean: the least mean square that an input's derivatives are taken to have."""
_LOG_NOISE = Parameters.of(
    "log_gradient_noise", [-8.0], lower=-32, upper=7, prior_mean=-9, prior_sd=5, scatter=2.5
)
_VANISHING = 1.0
"""In log likelihood: what noise in the gradients must gain over none, beside exact values."""
_SHARES = Parameters.of("log_share", [-1.5, -3.0], lower=-20, upper=12, prior_sd=4.0)


@dataclass(frozen=True, eq=False)
class GradientTask:
    """A task of one column, whose kernel came from `differentiable`, with its derivatives."""

    task: Task
    gradients: Array
    """By the encoded inputs, (inputs, runs), with NaN where unknown."""

    __getstate__ = without_caches

    @cached_property
    def factors(self) -> Factors:
        return Factors(self.task.kernel, self.task.inputs)

    @cached_property
    def table(self) -> Array:
        """The derivatives along the metric's axes, (runs, axes)."""
        return self.gradients[self.factors.positions].T

    @cached_property
    def rows(self) -> Rows:
        (runs, axes), count = np.nonzero(~np.isnan(self.table)), self.task.runs
        return Rows(np.r_[np.arange(count), runs], np.r_[np.full(count, -1), axes])

    @cached_property
    def observed(self) -> Array:
        return np.r_[self.task.values[0], self.table[~np.isnan(self.table)]]

    @cached_property
    def outer_product(self) -> Array:
        """The mean outer product of the gradient, which is proportional to the metric under the
        model. An input with no derivatives gets the mean size of the others."""
        known = ~np.isnan(self.table)
        unit = np.nan_to_num(self.table) / np.sqrt(np.maximum(known.sum(axis=0), 1))
        product, some = unit.T @ unit, known.any(axis=0)
        typical = product.diagonal()[some].mean() if product.any() else 1.0
        return product + np.diag(np.where(some, 1e-8, 1.0) * typical)

    @cached_property
    def sizes(self) -> Array:
        """What the noise variance of each axis's derivatives is proportional to."""
        squares = self.outer_product.diagonal()
        return squares + _LEAST_SIZE * squares.mean()

    def take(self, runs: Indices) -> "GradientTask":
        return GradientTask(self.task.take(runs), self.gradients[:, runs])

    def leading_runs(self, rows: int) -> int:
        """How many of the first runs have that many values and derivatives at most."""
        return int(np.searchsorted(np.cumsum(np.bincount(self.rows.runs)), rows, side="right"))


class Estimate(NamedTuple):
    theta: Array
    """The vector of a `Theta`. Its lengths are those of the metric's diagonal."""
    log_gradient_noise: float
    """Over the process variance and the task's `sizes`."""
    power: float = 0.0
    shares: Array | None = None
    """If the metric follows the gradients: the log weights of their outer product to that power,
    and of its diagonal."""
    freedom: float = 0.0

    def metric(self, task: GradientTask) -> Array:
        if self.shares is None:
            return np.diag(np.exp(-2 * self.theta[: len(task.factors.positions)]))
        return np.tensordot(np.exp(self.shares), metric_terms(task, self.power), 1)


def metric_terms(task: GradientTask, power: float) -> Array:
    """A power of the gradient's outer product, with the same trace, and its diagonal."""
    sizes, directions = np.linalg.eigh(task.outer_product)
    powers = np.maximum(sizes, 0) ** power
    term = directions * (powers * sizes.sum() / powers.sum()) @ directions.T
    return np.array([term, np.diag(term.diagonal())])


def trend_rows(trend: Trend, points: Array, positions: Indices, rows: Rows) -> Array:
    """The trend's basis for values and derivatives, (terms, rows)."""
    slopes = np.array([trend.slope(i) for i in positions]).reshape(len(positions), len(trend))
    return np.hstack([trend.basis(points), slopes[rows.axes[points.shape[1] :]].T])


def with_floor(matrix: Array, nugget: Array) -> Array:
    """The nugget plus what rounding calls for, in proportion to each row's own variance."""
    return nugget + rounding_floor(len(matrix)) * matrix.diagonal()


def solver_of(matrix: Array, nugget: Array, basis: Array) -> Solver:
    """Overwrites the matrix. It is scaled to a unit diagonal while it is factorised, because
    values and derivatives can differ in size by many powers of ten."""
    sd = np.sqrt(matrix.diagonal() + nugget)
    matrix /= sd
    matrix /= sd[:, None]
    factor = np.zeros(matrix.shape)
    factorise(matrix, with_floor(matrix, nugget / sd**2), factor)
    factor *= sd
    return Solver(factor, basis)


def negative_log_likelihood(
    task: Task, theta: Array, solver: Solver, residuals: Array
) -> tuple[float, float]:
    """Its value, and the process variance at which it holds."""
    dof, squares = residuals.size - len(task.trend) * task.restricted, sums_of_squares(residuals)[0]
    variance = squares / dof if task.profiled else np.exp(Theta.of(theta).log_variance)
    determinants = solver.log_determinant + task.restricted * solver.basis_log_determinant
    return float(
        dof * np.log(2 * np.pi * variance) + squares / variance + determinants
    ) / 2, variance


class GradientLikelihood:
    """Its parameters are those of the metric, the rest of a `Theta`, and the gradients' noise.

    With `terms`, the metric is their weighted sum. Without, it is diagonal with a length each.
    """

    def __init__(self, task: GradientTask, sizes: Array, terms: Array | None) -> None:
        self._task, self._sizes, self._terms = task, sizes, terms
        self._count = len(sizes) if terms is None else len(terms)
        own = task.task
        self._basis = trend_rows(own.trend, own.points, task.factors.positions, task.rows)

    def __call__(self, vector: Array) -> Evaluation:
        task, rows, count = self._task.task, self._task.rows, self._task.task.runs
        own, theta = vector[: self._count], vector[self._count : -1]
        terms = (
            np.exp(-2 * own) if self._terms is None else np.exp(own)[:, None, None] * self._terms
        )
        metric = np.diag(terms) if self._terms is None else terms.sum(axis=0)
        pairs = Pairs(self._task.factors, metric, Theta.of(theta).kernel, task.points, task.points)
        nugget = np.r_[task.nugget(theta), np.exp(vector[-1]) * self._sizes[rows.axes[count:]]]
        solver = solver_of(pairs.joint(rows), nugget, self._basis)
        residuals = solver.regress(self._task.observed[None])[1]
        value, variance = negative_log_likelihood(task, theta, solver, residuals)
        weights = self._weights(solver, solver.unwhiten(residuals) / np.sqrt(variance))
        by_metric, by_levels = pairs.pullback(weights, rows)
        by_own = (
            -2 * terms * by_metric.diagonal()
            if self._terms is None
            else np.sum(terms * by_metric, axis=(1, 2))
        )
        diagonal, dof = weights.diagonal(), len(nugget) - len(task.trend) * task.restricted
        by_variance = (dof - np.sum(residuals**2) / variance) / 2 - diagonal[:count] @ nugget[
            :count
        ]
        by_theta = Theta(by_levels, Theta.of(theta).nugget * diagonal[:count].sum(), by_variance)
        return Evaluation(value, np.r_[by_own, by_theta.vector, diagonal[count:] @ nugget[count:]])

    def _weights(self, solver: Solver, pulls: Array) -> Array:
        """`(P - a a') / 2`, folded into its upper triangle. It replaces the factor."""
        if self._task.task.restricted:
            pulls = np.concatenate([pulls, solver.basis_correction()])
        lapack.invert(solver.factor)
        lapack.subtract_outer(solver.factor, 1.0, pulls)
        diagonal_of(solver.factor)[:] /= 2
        return solver.factor


def estimate_kernel(whole: GradientTask, power: float = 0.0) -> Estimate:
    """The parameters, from the first runs if there are many values and derivatives.

    With a `power`, the metric follows the gradients' outer product. That then comes from other
    runs than the likelihood does, since directions that fit their own gradients would flatter it.
    """
    runs, axes = whole.task.runs, len(whole.factors.positions)
    count = max(whole.leading_runs(MOST_ESTIMATION_ROWS), 4)
    count = min(count, max(runs // 2, 2) if power else runs)
    order = np.argsort(np.isnan(whole.table).all(axis=1), kind="stable")
    if count < runs:  # So that runs with derivatives count, however few they are.
        count = min(count, max(whole.take(order).leading_runs(MOST_ESTIMATION_ROWS), 4))
    task = whole.take(np.sort(order[:count]))
    terms = metric_terms(whole.take(order[count:]), power) if power else None
    own = whole.task.parameters
    lengths = -np.log(whole.outer_product.diagonal() / 4) / 2
    first = _SHARES if power else replace(own[:axes], start=own[:axes].clip(lengths))
    parameters = Parameters.join([first, own[axes:], _LOG_NOISE])
    vector = _optimum(GradientLikelihood(task, whole.sizes, terms), parameters, task)
    freedom = parameters.free.sum() / 2
    if not power:
        return Estimate(vector[:-1], vector[-1], freedom=freedom)
    return Estimate(np.r_[lengths, vector[2:-1]], vector[-1], power, vector[:2], freedom)


def _optimum(likelihood: GradientLikelihood, parameters: Parameters, task: GradientTask) -> Array:
    """Beside values that are given as exact, the gradients are too unless the runs object."""
    prior = task.task.method == "posterior"
    tolerance = max(len(task.observed) / 500, 0.05) if prior else 1e-4
    best = minimise(
        likelihood, parameters, parameters.start, prior=prior, tolerance=tolerance
    ).theta
    if task.task.noise.absent:
        exact = np.r_[best[:-1], -np.inf]
        if likelihood(exact).value < likelihood(best).value + _VANISHING:
            return exact
    return best
