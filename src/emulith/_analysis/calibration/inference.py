"""Choosing how to sample a problem, and running until the draws can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import softmax

from emulith._analysis.calibration.diagnostics import GOOD_R_HAT, Chains
from emulith._analysis.calibration.likelihood import Dense, Spectral
from emulith._analysis.calibration.nodes import spectral
from emulith._analysis.calibration.problem import Problem
from emulith._analysis.calibration.sampler import Ensemble, Sampler, efficiency, walkers_for
from emulith._analysis.calibration.simulators import Frozen, General
from emulith._analysis.calibration.space import FARTHEST, Space
from emulith._arrays import Array

MOST_DENSE = 128
"""Measurements for which a Cholesky factorisation at every step is cheap."""
MOST_WEIGHED = 400
"""Measurements for which one for every draw is bearable."""

_COSTLY = 3e6
"""Operations for the emulator's covariance at one state, beyond which it is held."""
_LEAST_EFFICIENCY = 0.3
_DRAWS_PER_EFFECTIVE = 4
_EFFECTIVE_PER_WALKER = 3
"""With fewer, the walkers may not have forgotten where they started."""
_FEW_COMBINATIONS = 24
_SPOT_CHECKS = 12

Likelihood = Dense | Spectral


@dataclass(frozen=True, eq=False)
class Sample:
    likelihood: Likelihood
    chains: Chains
    """In the likelihood's space."""
    quality: pd.DataFrame
    """`r_hat` and `ess` of each parameter."""
    converged: bool
    efficiency: float | None = None
    """Of the importance weights that undid the holding of the emulator's covariance."""
    log_error: float | None = None
    """Where nothing undid it: the sd of the error that it makes in the log likelihood."""

    @property
    def states(self) -> Array:
        """In the problem's space."""
        return self.likelihood.expand(self.chains.flat)


def draw(problem: Problem, sampler: Sampler, ess: int, rng: np.random.Generator) -> Sample:
    simulator, cells = problem.simulator, len(problem.measurements)
    exact, costly = Dense(problem, simulator), _covariance_cost(problem) > _COSTLY
    sampler = replace(sampler, threads=costly or cells > MOST_DENSE)
    if cells > MOST_DENSE:
        mixed = spectral(problem, rng, sampler.n_jobs)
        return _run(mixed, sampler, sampler.start(mixed, rng), ess, rng)
    if not (costly and isinstance(simulator, General)) or problem.unknowns.space.levels:
        return _run(exact, sampler, sampler.start(exact, rng), ess, rng)

    def held_near(states: Array) -> Dense:
        return Dense(problem, Frozen.near(simulator, problem.unknowns.theta(states), follows=False))

    ensembles = sampler.start(held_near(problem.space.draw(8, rng)), rng)
    held = held_near(np.vstack([ensemble.states[:4] for ensemble in ensembles]))
    return _run(held, sampler, _restarted(held, [e.states for e in ensembles]), ess, rng)


def _covariance_cost(problem: Problem) -> float:
    if not isinstance(problem.simulator, General):
        return 0.0
    blocks = problem.experiment.emulator._model.blocks()
    return len(problem.simulator.settings) * sum(block.points.shape[1] ** 2 for block in blocks)


def _restarted(likelihood: Likelihood, walkers: list[Array]) -> list[Ensemble]:
    return [Ensemble(states, likelihood.log_likelihood(states)) for states in walkers]


def _run(
    likelihood: Likelihood,
    sampler: Sampler,
    ensembles: list[Ensemble],
    ess: int,
    rng: np.random.Generator,
) -> Sample:
    problem, walkers = likelihood.problem, walkers_for(likelihood.space)
    goal = max(ess, _EFFECTIVE_PER_WALKER * walkers * sampler.chains)
    share = 1.0
    for history in sampler.rounds(likelihood, ensembles, rng):
        chains = history.thinned(_DRAWS_PER_EFFECTIVE * goal / share)
        if history.done < sampler.most_steps and not _mixed(chains, likelihood.space, goal / share):
            continue
        sample = _finished(likelihood, chains, goal, rng)
        share = max(sample.efficiency or 1.0, _LEAST_EFFICIENCY)
        if isinstance(likelihood, Dense) and (sample.efficiency or 1.0) < _LEAST_EFFICIENCY:
            # The emulator's covariance changes too much to be held, so pay for it at every step.
            exact = Dense(problem, problem.simulator)
            return _run(exact, sampler, _restarted(exact, list(history.states[:, -1])), ess, rng)
        if sample.converged:
            break
    return sample


def _mixed(chains: Chains, space: Space, goal: float) -> bool:
    found = (chains.quality(column, i in space.levels) for i, column in enumerate(chains.flat.T))
    return all(r_hat < GOOD_R_HAT and size >= goal for r_hat, size in found)


def _finished(
    likelihood: Likelihood, chains: Chains, goal: int, rng: np.random.Generator
) -> Sample:
    """The draws, corrected if the emulator's covariance was held, with their diagnostics."""
    problem, share, log_error = likelihood.problem, None, None
    if isinstance(likelihood.simulator, Frozen):
        if len(problem.measurements) <= MOST_WEIGHED:
            log_weights = _once_each(lambda states: _log_error(likelihood, states), chains.flat)
            chains, share = chains.resampled(log_weights, rng), efficiency(log_weights)
        else:
            log_error = float(_log_error(likelihood, spaced(chains.flat, _SPOT_CHECKS)).std(ddof=1))
    states = likelihood.expand(chains.flat)
    frame = problem.parameters(states).join(problem.nuisance_parameters(states))
    found = [
        chains.quality(column.cat.codes.to_numpy(), True)
        if isinstance(column.dtype, pd.CategoricalDtype)
        else chains.quality(column.to_numpy(), False)
        for _, column in frame.items()
    ]
    quality = pd.DataFrame(found, frame.columns, ["r_hat", "ess"])
    converged = quality["r_hat"].max() < GOOD_R_HAT and quality["ess"].min() >= goal
    return Sample(likelihood, chains, quality, bool(converged), share, log_error)


def _log_error(likelihood: Likelihood, states: Array) -> Array:
    """The exact log likelihood less the one with the covariance held."""
    problem, expanded = likelihood.problem, likelihood.expand(states)
    held = likelihood.log_likelihood(states)
    if isinstance(likelihood, Spectral):
        held -= likelihood.log_weights[likelihood.which(states)]
    return Dense(problem, problem.simulator).log_likelihood(expanded) - held


def _once_each(function: Callable[[Array], Array], states: Array) -> Array:
    unique, which = np.unique(states, axis=0, return_inverse=True)
    return function(unique)[which.ravel()]


def spaced(states: Array, count: int) -> Array:
    """At most `count` of them, evenly spread."""
    return states[np.linspace(0, len(states) - 1, min(count, len(states))).astype(int)]


def _best_likelihood(sample: Sample) -> Likelihood:
    problem = sample.likelihood.problem
    dense = isinstance(sample.likelihood, Dense)
    return Dense(problem, problem.simulator) if dense else sample.likelihood


def find_mode(sample: Sample) -> Array:
    """The joint mode as one state of the problem's space, climbed to from the best draw.

    The density is that of the inputs in the user's units, so that a prior's mode is its own.
    """
    likelihood = _best_likelihood(sample)
    space, inputs = likelihood.space, likelihood.problem.unknowns.space

    def height(states: Array) -> Array:
        density = likelihood.log_likelihood(states) + space.log_prior(states)
        for i in inputs.continuous:
            parameter, x = inputs.free[i], states[:, i]
            density += parameter.log_density(parameter.value(x)) + x**2 / 2 * (
                not parameter.bounded
            )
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
