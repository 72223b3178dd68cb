"""Many small Gaussian processes at a few points, each step in one compiled call.

Kernels are sums of products of factors, laid out in flat arrays. Runs lie along the last axis,
padded with zeros to the largest block's.
"""

from typing import NamedTuple

import numpy as np

from emulith._arrays import Array, Indices
from emulith._solvers.compiled import compiled, compiled_sum
from emulith._solvers.dense import EPSILON
from emulith._solvers.profiles import gaussian, matern12, matern32, matern52, power_exponential
from emulith._solvers.warps import warp

PROFILES = (matern52, matern32, gaussian, matern12, power_exponential)
LEVELS = len(PROFILES)
"""The kind of a factor that is a table of levels. The others are positions in `PROFILES`."""


class Kernels(NamedTuple):
    terms: Indices
    """For each term: its block, its first factor, and the end of its factors."""
    shares: Array
    factors: Indices
    """For each factor: its kind, its first row, and the end of its rows."""
    settings: Array
    """For each factor: a bend for each input and an exponent, or last of all its input."""
    projections: Array
    """For each row: weights on the warped inputs, or first of all a level's variance."""
    known: Array
    """For each row: that feature of every run, or that level's covariance with every run."""


@compiled_sum
def _distances(kernels: Kernels, factor: int, point: Array, warped: Array, out: Array) -> None:
    for i in range(len(point)):
        warped[i] = warp(point[i] - 0.5, kernels.settings[factor, i])[0]
    out[:] = 0.0
    for row in range(kernels.factors[factor, 1], kernels.factors[factor, 2]):
        here, there = 0.0, kernels.known[row]
        for i in range(len(point)):
            here += kernels.projections[row, i] * warped[i]
        for j in range(len(out)):
            out[j] += (here - there[j]) ** 2


@compiled
def _profile(kind: int, exponent: float, values: Array, scratch: Array) -> None:
    if kind == 0:
        matern52(values, scratch, False)
    elif kind == 1:
        matern32(values, scratch, False)
    elif kind == 2:
        gaussian(values, scratch, False)
    elif kind == 3:
        matern12(values, scratch, False)
    else:
        power_exponential(values, scratch, False, exponent)


@compiled
def _covariances(kernels: Kernels, point: Array) -> tuple[Array, Array]:
    """For each block, the point's covariance with the runs and with itself."""
    blocks, runs = kernels.terms[-1, 0] + 1, kernels.known.shape[1]
    cross, prior, warped = np.zeros((blocks, runs)), np.zeros(blocks), np.empty(len(point))
    product, values, scratch = np.empty(runs), np.empty((1, runs)), np.empty((1, runs))
    for term, (block, first, end) in enumerate(kernels.terms):
        product[:] = own = kernels.shares[term]
        for factor in range(first, end):
            kind, last = kernels.factors[factor, 0], kernels.settings[factor, -1]
            if kind == LEVELS:
                row = kernels.factors[factor, 1] + int(point[int(last)])
                own *= kernels.projections[row, 0]
                part = kernels.known[row]
            else:
                _distances(kernels, factor, point, warped, values[0])
                _profile(kind, last, values, scratch)
                part = values[0]
            for j in range(runs):
                product[j] *= part[j]
        for j in range(runs):
            cross[block, j] += product[j]
        prior[block] += own
    return cross, prior


@compiled_sum
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@compiled
def means(points: Array, basis: Array, owners: Indices, weights: Array, *arrays: Array) -> Array:
    """(points, latents). Each latent column has a block, and weights on the runs then the basis.

    `arrays` are those of a `Kernels`, as plain arrays pass into compiled code much faster.
    """
    kernels, result = Kernels(*arrays), np.empty((len(points), len(owners)))
    for i in range(len(points)):
        cross, runs = _covariances(kernels, points[i])[0], kernels.known.shape[1]
        for column, block in enumerate(owners):
            trend = _dot(basis[i], weights[column, runs:])
            result[i, column] = _dot(cross[block], weights[column]) + trend
    return result


@compiled
def spreads(
    points: Array, basis: Array, sizes: Indices, factors: Array, frames: Array, *arrays: Array
) -> Array:
    """The posterior variance over the process's, (points, blocks).

    Each block has its number of runs, its Cholesky factor, and a `Solver`'s frame side by side.
    """
    kernels, result = Kernels(*arrays), np.empty((len(points), len(sizes)))
    for i in range(len(points)):
        cross, prior = _covariances(kernels, points[i])
        for block, size in enumerate(sizes):
            white = cross[block, :size]
            for j in range(size):
                white[j] /= factors[block, j, j]
                solved, row, later = white[j], factors[block, j, j + 1 :], white[j + 1 :]
                for k in range(len(later)):
                    later[k] -= solved * row[k]
            result[i, block] = max(prior[block] - _dot(white, white), EPSILON)
            for frame in frames[block]:
                result[i, block] += (
                    _dot(basis[i], frame[cross.shape[1] :]) - _dot(white, frame)
                ) ** 2
    return result
