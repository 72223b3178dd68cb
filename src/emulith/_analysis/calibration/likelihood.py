"""The likelihood of many states at once, up to a constant, in two ways."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from emulith._analysis.calibration.problem import CalibrationProblem
from emulith._analysis.calibration.simulators import Proportional, Simulator
from emulith._analysis.calibration.space import Levels, Space
from emulith._arrays import Array, chunks

_FEW_ROWS = 4


def cholesky(covariance: Array) -> Array:
    """Lower factors of (..., n, n). Eigenvalues that rounding made negative are raised."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        if covariance.ndim > 2:
            return np.array([cholesky(matrix) for matrix in covariance])
    sd = np.sqrt(np.abs(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    values = np.maximum(np.abs(values), 1e-13 * len(values))
    return sd[:, None] * np.linalg.cholesky((vectors * values) @ vectors.T)


def whiten(covariances: Array, residuals: Array) -> tuple[Array, Array]:
    """For each state, the squared Mahalanobis length and the log determinant."""
    factors = cholesky(covariances)
    if factors.shape[1] < len(factors):  # Substitute in all the states at once.
        white = residuals.copy()
        for i in range(white.shape[1]):
            white[:, i] -= np.vecdot(factors[:, i, :i], white[:, :i])
            white[:, i] /= factors[:, i, i]
    else:
        pairs = zip(factors, residuals, strict=True)
        white = np.array([linalg.blas.dtrsv(factor.T, r, trans=1) for factor, r in pairs])
    return np.vecdot(white, white), 2 * np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Dense:
    """A Cholesky factorisation for every state, so that all parameters can move at once."""

    problem: CalibrationProblem
    simulator: Simulator

    @property
    def space(self) -> Space:
        return self.problem.space

    def expand(self, states: Array) -> Array:
        """Its states in the problem's space."""
        return states

    def unweighted(self) -> "Dense":
        return self

    def moments(self, states: Array) -> tuple[Array, Array, Array]:
        """The scale factors, the residuals (states, cells), and their covariances."""
        problem, theta = self.problem, self.problem.unknowns.theta(states)
        mean, covariance = self.simulator.mean(theta), self.simulator.covariance(theta)
        scales = problem.scales(states, mean)
        if (scales != 1).any():
            covariance *= scales[:, None, None] ** 2
        covariance += problem.misfit.covariance(problem.nuisance(states))
        return scales, problem.measurements.values - scales[:, None] * mean, covariance

    def log_likelihood(self, states: Array) -> Array:
        pieces = chunks(len(states), len(self.problem.measurements) ** 2, cells=2_000_000)
        return np.concatenate([self._piece(states[piece]) for piece in pieces])

    def _piece(self, states: Array) -> Array:
        problem = self.problem
        scales, residuals, covariances = self.moments(states)
        squares, log_determinant = whiten(covariances, residuals)
        rest = problem.misfit.log_scatter(problem.nuisance(states))
        return rest + problem.log_scale_prior(states, scales) - 0.5 * (squares + log_determinant)


@dataclass(frozen=True, eq=False)
class Node:
    """One value of the misfit's parameters, in the basis that makes the covariance diagonal.

    With V' C V = I at a reference and V' scaled V = diag(rates), the covariance at any other
    spread is diagonal too. So a step in theta needs no factorisation.
    """

    coordinates: Array
    centre: Array
    weights: Array
    """With `centre`, they give the simulator's mean in that basis from its features."""
    measured: Array
    rates: Array
    reference: float
    """The squared scale factor times the spread at which C was taken."""
    constant: float

    @classmethod
    def at(cls, problem: CalibrationProblem, simulator: Proportional, state: Array) -> "Node":
        """`state` is one row of the problem's space."""
        nuisance, (fixed, scaled) = problem.nuisance(state), simulator.matrices
        square = problem.scales(state)[0] ** 2
        reference = square * simulator.spread(problem.unknowns.theta(state))[0]
        factor = cholesky(
            problem.misfit.covariance(nuisance)[0] + square * fixed + reference * scaled
        )
        reduced = linalg.lapack.dsygst(scaled, factor, lower=1)[0]
        rates, vectors = linalg.eigh(reduced, lower=True, driver="evd", overwrite_a=True)
        basis = linalg.solve_triangular(factor, vectors, lower=True, trans=1, overwrite_b=True)
        return cls(
            state[0, len(problem.leading) :],
            *simulator.projection(basis),
            problem.measurements.values @ basis,
            np.maximum(rates, 0),
            reference,
            problem.misfit.log_scatter(nuisance)[0] - np.log(np.diag(factor)).sum(),
        )

    def log_likelihood(self, features: Array, scales: Array, spreads: Array) -> Array:
        """Of some states, from what the simulator says of each."""
        # BLAS copies a matrix before multiplying it by another, which a few rows do not repay.
        rows = features[:, None] if len(features) <= _FEW_ROWS else features
        residuals = (rows @ self.weights).reshape(len(features), -1)
        residuals += self.centre
        residuals *= scales[:, None]
        residuals -= self.measured
        variances = np.outer(scales**2 * spreads - self.reference, self.rates)
        variances += 1
        np.maximum(variances, 1e-14, out=variances)
        squares = np.vecdot(residuals, residuals / variances)
        return self.constant - 0.5 * (squares + np.log(variances, out=variances).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Spectral:
    """The misfit's parameters take the values of a few nodes. A state's last column picks one."""

    problem: CalibrationProblem
    simulator: Proportional
    nodes: tuple[Node, ...]
    log_weights: Array

    @cached_property
    def space(self) -> Space:
        count = len(self.nodes)
        which = Levels("node", np.arange(count), np.full(count, 1 / count))
        return self.problem.leading + Space((which,) if count > 1 else ())

    def which(self, states: Array) -> Array:
        return states[:, -1].astype(int) if len(self.nodes) > 1 else np.zeros(len(states), int)

    def expand(self, states: Array) -> Array:
        """Its states in the problem's space."""
        rest = np.array([node.coordinates for node in self.nodes])[self.which(states)]
        return np.hstack([states[:, : len(self.problem.leading)], rest])

    def unweighted(self) -> "Spectral":
        """The likelihood itself, without the weights that make the nodes stand for a prior."""
        return replace(self, log_weights=np.zeros(len(self.nodes)))

    def log_likelihood(self, states: Array) -> Array:
        which, theta = self.which(states), self.problem.unknowns.theta(states)
        scales, spreads = self.problem.scales(states), self.simulator.spread(theta)
        features = self.simulator.features(theta)
        total = self.log_weights[which] + self.problem.log_scale_prior(states, scales)
        for i in np.unique(which):
            here = np.flatnonzero(which == i)
            total[here] += self.nodes[i].log_likelihood(features[here], scales[here], spreads[here])
        return total
