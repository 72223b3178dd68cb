"""Estimates of missing values, for structures that need whole runs."""

import numpy as np

from emulith._arrays import Array
from emulith.structures._model import Model
from emulith.structures._problem import Problem

_MOST_FACTORS = 20


def fill_gaps(problem: Problem, marginal: Model) -> tuple[Array, Array]:
    """Values with the gaps estimated, and the variance of each estimate (0 where seen).

    Each output is first predicted from its own runs by the `marginal` model. The errors that
    such predictions make in the run's other outputs then correct it.
    """
    seen = problem.seen.T
    held_out, held_out_variance = marginal.leave_one_out()
    errors = np.where(seen, (problem.values.T - held_out) / np.sqrt(held_out_variance), 0.0)
    loadings, unique = _factor_model(errors, seen)
    filled, unsure = problem.values.T.copy(), np.zeros(seen.shape)
    gappy = np.flatnonzero(~seen.all(axis=1))
    means, variances = (
        marginal.mean(problem.points[:, gappy]),
        marginal.variance(problem.points[:, gappy], True),
    )
    for run, mean, variance in zip(gappy, means, variances, strict=True):
        here, gaps = seen[run], ~seen[run]
        weighted = loadings[:, here] / unique[here]
        posterior = np.linalg.inv(np.eye(len(loadings)) + weighted @ loadings[:, here].T)
        shift = (posterior @ weighted @ errors[run, here]) @ loadings[:, gaps]
        left = (
            np.einsum("ij,ij->j", loadings[:, gaps], posterior @ loadings[:, gaps]) + unique[gaps]
        )
        filled[run, gaps] = mean[gaps] + np.sqrt(variance[gaps]) * shift
        unsure[run, gaps] = variance[gaps] * left
    return filled.T, unsure.T


def _factor_model(errors: Array, seen: Array) -> tuple[Array, Array]:
    """Loadings (factors, outputs) and unique variances of the errors' correlation matrix."""
    unit = errors / np.sqrt(np.maximum((errors**2).sum(axis=0), 1e-12))
    _, sizes, directions = np.linalg.svd(unit, full_matrices=False)
    count = max(1, min(_MOST_FACTORS, len(errors) // 5, errors.shape[1] - 1))
    floor = (sizes[count:] ** 2).sum() / max(errors.shape[1] - count, 1)
    loadings = np.sqrt(np.maximum(sizes[:count] ** 2 - floor, 0))[:, None] * directions[:count]
    # A correlation from few runs is never trusted to leave nothing unexplained.
    return loadings, np.maximum(1 - (loadings**2).sum(axis=0), 1 / seen.sum(axis=0))
