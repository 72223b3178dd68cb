"""The posterior's mode, and the probabilities of levels."""

from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from emulith._analysis.calibration.diagnostics import spaced
from emulith._analysis.calibration.inference import Likelihood, Sample
from emulith._analysis.calibration.likelihood import Dense
from emulith._analysis.calibration.space import FARTHEST
from emulith._arrays import Array

_FEW_COMBINATIONS = 24


def _best_likelihood(sample: Sample) -> Likelihood:
    problem = sample.likelihood.problem
    dense = isinstance(sample.likelihood, Dense)
    return Dense(problem, problem.simulator) if dense else sample.likelihood


def find_mode(sample: Sample) -> Array:
    """The joint mode as one state of the problem's space, climbed to from the best draw.

    The density is that of the inputs in the user's units, so that a prior's mode is its own.
    """
    likelihood = _best_likelihood(sample).unweighted()
    space, inputs = likelihood.space, likelihood.problem.unknowns.space

    def height(states: Array) -> Array:
        prior = likelihood.problem.space.log_prior(likelihood.expand(states))
        density = likelihood.log_likelihood(states) + prior
        for i in inputs.continuous:
            parameter, x = inputs.free[i], states[:, i]
            density += parameter.log_density(parameter.value(x))
            if not parameter.bounded:
                density += x**2 / 2
        return density

    tried = spaced(sample.chains.flat, 500)
    best, columns = tried[[height(tried).argmax()]], space.continuous
    if not len(columns):
        return likelihood.expand(best)
    sd = np.maximum(tried[:, columns].std(axis=0), 1e-12)
    directions = np.eye(len(space))[columns] * sd[:, None]
    low = (np.where(space.bounded, 1e-9, 1e-3 - FARTHEST) - best[0, columns]) / sd
    high = (np.where(space.bounded, 1 - 1e-9, FARTHEST - 1e-3) - best[0, columns]) / sd

    def descent(x: Array) -> tuple[float, Array]:
        above, below = np.minimum(x + 1e-3, high), np.maximum(x - 1e-3, low)
        nearby = np.vstack([x, x + np.diag(above - x), x + np.diag(below - x)])
        centre, up, down = np.split(height(best + nearby @ directions), [1, len(x) + 1])
        if not np.isfinite([*centre, *up, *down]).all():  # Beyond the scale factor's range.
            return 1e30, np.zeros(len(x))
        return -centre[0], (down - up) / (above - below)

    start, bounds = np.clip(0.0, low, high), np.column_stack([low, high])
    found = minimize(descent, start, jac=True, bounds=bounds, options={"maxfun": 60, "gtol": 1e-3})
    return likelihood.expand(best + found.x @ directions)


def level_probabilities(sample: Sample) -> dict[int, Array]:
    """For each categorical input's column, the probabilities of the levels in its prior.

    With few combinations of levels, or nothing else unknown, their exact probabilities given the
    other parameters are averaged. That resolves levels too unlikely ever to be drawn.
    """
    likelihood, states = _best_likelihood(sample), sample.chains.flat
    levels = likelihood.problem.unknowns.space.levels
    counts, columns = [len(p.codes) for p in levels.values()], list(levels)
    alone = len(levels) == len(likelihood.space)
    if not levels or np.prod(counts, dtype=float) > (20_000 if alone else _FEW_COMBINATIONS):
        return {
            i: np.bincount(states[:, i].astype(int), minlength=count) / len(states)
            for i, count in zip(columns, counts, strict=True)
        }
    combinations = np.array(list(product(*map(range, counts))))
    given = spaced(states, 1 if alone else 1000)
    every = np.repeat(given, len(combinations), axis=0)
    every[:, columns] = np.tile(combinations, (len(given), 1))
    density = likelihood.log_likelihood(every) + likelihood.space.log_prior(every)
    joint = softmax(density.reshape(len(given), -1), axis=1).mean(axis=0)
    return {i: np.bincount(codes, joint) for i, codes in zip(columns, combinations.T, strict=True)}
