"""Cheaper likelihoods to sample when the emulator is costly. Importance weights then undo them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from emulith._analysis.calibration.diagnostics import spaced
from emulith._analysis.calibration.likelihood import Dense
from emulith._analysis.calibration.problem import CalibrationProblem
from emulith._analysis.calibration.proposals import one_component
from emulith._analysis.calibration.simulators import Frozen, GeneralSimulator
from emulith._arrays import Array
from emulith._emulator.emulator import Emulator, fit_of
from emulith._emulator.fit import fit

Shortcut = Callable[[CalibrationProblem, Array, np.random.Generator], Dense]
"""Makes a likelihood that is good near some states."""

_COSTLY = 3e6
"""Operations for the emulator's covariance at one state, beyond which it is held."""
_NOTICEABLE, _SMALL_SHARE = 2e4, 0.25
"""Beyond these it is held too, if it is at most this share of the misfit's."""
_WORTH_SKETCHING = 8
"""How many times cheaper than the emulator's mean a sketch of it must be."""
_REFERENCE_STATES, _PROBED_STATES = 16, 64


@dataclass(frozen=True, eq=False)
class Sketched(Frozen):
    """Its mean is one small Gaussian process, fitted to the emulator's near the posterior."""

    sketch: Emulator
    columns: Array
    """Those of theta that vary."""

    def mean(self, theta: Array) -> Array:
        origin, span = fit_of(self.sketch).inputs.scaling
        return fit_of(self.sketch).posterior.mean((theta.T[self.columns] - origin) / span)


def is_costly(problem: CalibrationProblem) -> bool:
    return _cost(problem, power=2) > _COSTLY or _worth_sketching(problem)


def shortcuts_for(problem: CalibrationProblem) -> list[Shortcut]:
    """The cheapest first, and `exact` last.

    Between levels the covariance may differ so much that a held one would miss some of them.
    """
    if is_costly(problem) and not problem.unknowns.space.levels:
        # A second sketch can learn from wherever the first one's walkers went.
        return [sketched, sketched, held, exact] if _worth_sketching(problem) else [held, exact]
    if _cost(problem, power=2) > _NOTICEABLE and _hardly_matters(problem):
        return [held, exact]
    return [exact]


def exact(problem: CalibrationProblem, states: Array, rng: np.random.Generator) -> Dense:
    return Dense(problem, problem.simulator)


def held(problem: CalibrationProblem, states: Array, rng: np.random.Generator) -> Dense:
    return Dense(problem, _frozen(problem, states))


def sketched(problem: CalibrationProblem, states: Array, rng: np.random.Generator) -> Dense:
    frozen = _frozen(problem, states)
    theta = problem.unknowns.theta(_sketch_design(problem, states, rng))
    columns = np.flatnonzero(np.ptp(theta, axis=0))
    sketch = fit(theta[:, columns], frozen.mean(theta), structure="shared", restarts=0, n_jobs=1)
    return Dense(problem, Sketched(frozen.source, frozen.reference, False, sketch, columns))


def _sketch_design(problem: CalibrationProblem, states: Array, rng: np.random.Generator) -> Array:
    """A sketch fails in the tails, so it gets the states that weights repeated most, those that
    lie farthest out, and a scatter that is wider than the posterior."""
    count, bulk = _sketch_size(problem), one_component(problem.space, states)
    unique, repeats = np.unique(states, axis=0, return_counts=True)
    orders = (
        np.argsort(-repeats),
        np.argsort(bulk.log_density(unique)),
        rng.permutation(len(unique)),
    )
    visited = unique[np.unique([order[: count // 6] for order in orders])]
    scattered, _ = replace(bulk, weights=np.array([0.5, 0.5])).jump(
        np.repeat(states[:1], count - len(visited), axis=0),
        np.random.RandomState(rng.integers(2**32)),
    )
    return np.vstack([visited, scattered[np.isfinite(problem.space.log_prior(scattered))]])


def _frozen(problem: CalibrationProblem, states: Array) -> Frozen:
    assert isinstance(problem.simulator, GeneralSimulator)
    theta = problem.unknowns.theta(spaced(states, _REFERENCE_STATES))
    return Frozen.near(problem.simulator, theta, follows=False)


def _cost(problem: CalibrationProblem, power: int) -> int:
    """At one state: of the mean for a power of 1, and of the covariance for 2."""
    if not isinstance(problem.simulator, GeneralSimulator):
        return 0
    return len(problem.simulator.settings) * problem.simulator.posterior.model.operations(power)


def _hardly_matters(problem: CalibrationProblem) -> bool:
    """Whether the emulator's variance is small beside the misfit's, all over the priors."""
    states = problem.space.draw(_PROBED_STATES, np.random.default_rng(0))
    mean, variance = problem.simulator.moments(problem.unknowns.theta(states))
    variance *= problem.scales(states, mean)[:, None] ** 2
    misfit = problem.misfit.covariance(problem.nuisance(states)).diagonal(axis1=1, axis2=2)
    return bool(np.mean(variance / misfit, axis=1).max() < _SMALL_SHARE)


def _sketch_size(problem: CalibrationProblem) -> int:
    return min(300 + 100 * len(problem.unknowns.space), 1500)


def _worth_sketching(problem: CalibrationProblem) -> bool:
    cheaper = _cost(problem, power=1) / _sketch_size(problem)
    return bool(len(problem.unknowns.space)) and cheaper > _WORTH_SKETCHING
