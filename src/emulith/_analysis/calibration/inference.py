"""Choosing how to sample a problem, and running until the draws can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from emulith._analysis.calibration.diagnostics import GOOD_R_HAT, Chains, spaced
from emulith._analysis.calibration.likelihood import Dense, Spectral
from emulith._analysis.calibration.nodes import spectral
from emulith._analysis.calibration.problem import CalibrationProblem
from emulith._analysis.calibration.sampler import History, Sampler, efficiency
from emulith._analysis.calibration.shortcuts import Sketched, exact, held, is_costly, shortcuts_for
from emulith._analysis.calibration.simulators import Frozen
from emulith._analysis.calibration.space import Space
from emulith._arrays import Array

MOST_DENSE = 128
"""Measurements for which a Cholesky factorisation at every step is cheap."""
MOST_WEIGHED = 400
"""Measurements for which one for every draw is bearable."""

_LEAST_EFFICIENCY = 0.3
_MARGIN = 0.75
"""Weighing is costly, so a run goes somewhat beyond what the weights seem to need."""
_TRIAL_ROUNDS = 3
"""After so many, the walkers' importance weights say whether a shortcut will do."""
_DRAWS_PER_EFFECTIVE = 4
_EFFECTIVE_PER_WALKER = 3
"""With fewer, the walkers may not have forgotten where they started."""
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


def draw(
    problem: CalibrationProblem, sampler: Sampler, ess: int, rng: np.random.Generator
) -> Sample:
    if len(problem.measurements) > MOST_DENSE:
        mixed, sampler = spectral(problem, rng, sampler.n_jobs), replace(sampler, threads=True)
        return _run(mixed, sampler, sampler.start(mixed, rng), ess, rng)[0]
    shortcuts, sampler = shortcuts_for(problem), replace(sampler, threads=is_costly(problem))
    # The search for the posterior always has the emulator's own mean, so as to miss no mode.
    first = held if held in shortcuts else exact
    walkers = sampler.start(first(problem, problem.space.draw(16, rng), rng), rng)
    visited = np.vstack(walkers)
    for shortcut in shortcuts:
        sample, history, crude = _run(shortcut(problem, visited, rng), sampler, walkers, ess, rng)
        if not crude:
            break
        walkers, visited = list(history.states[:, -1]), sample.chains.flat
    return sample


def _run(
    likelihood: Likelihood,
    sampler: Sampler,
    walkers: list[Array],
    ess: int,
    rng: np.random.Generator,
) -> tuple[Sample, History, bool]:
    """Until the draws are good or the steps run out, or else, as the last result says, until a
    shortcut proves too crude to undo."""
    goal = max(ess, _EFFECTIVE_PER_WALKER * sum(map(len, walkers)))
    shortcut = isinstance(likelihood, Dense) and isinstance(likelihood.simulator, Frozen)
    share, crude = 1.0, False
    for count, history in enumerate(sampler.rounds(likelihood, walkers, rng), start=1):
        last = history.done == sampler.most_steps
        trial = shortcut and count == _TRIAL_ROUNDS and not last
        chains = (
            history.latest() if trial else history.thinned(_DRAWS_PER_EFFECTIVE * goal / share**0.5)
        )
        if not (trial or last or _mixed(chains, likelihood.space, goal / share)):
            continue
        sample = _finished(likelihood, chains, goal, rng)
        if sample.converged:
            break
        found = sample.efficiency or 1.0
        # A sketch that fails after its trial has a tail wrong, and running on would not mend it.
        wrong_tail = isinstance(likelihood.simulator, Sketched) and count > _TRIAL_ROUNDS
        if crude := shortcut and (found < _LEAST_EFFICIENCY or (wrong_tail and not last)):
            break
        share = _MARGIN * max(found, _LEAST_EFFICIENCY) if sample.efficiency else 1.0
    return sample, history, crude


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
    """The exact log likelihood less the one that was sampled."""
    problem, expanded = likelihood.problem, likelihood.expand(states)
    cheap = likelihood.unweighted().log_likelihood(states)
    return Dense(problem, problem.simulator).log_likelihood(expanded) - cheap


def _once_each(function: Callable[[Array], Array], states: Array) -> Array:
    unique, which = np.unique(states, axis=0, return_inverse=True)
    return function(unique)[which.ravel()]
