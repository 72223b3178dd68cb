"""Independent emcee ensembles, each brought from the prior to the posterior by tempering."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import emcee
import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from emulith._analysis.calibration.diagnostics import Chains
from emulith._analysis.calibration.proposals import Mixture, best_mixture, one_component
from emulith._analysis.calibration.space import Space
from emulith._arrays import Array
from emulith._errors import InputError
from emulith._parallel import parallel_map

_STEPS_PER_TEMPERATURE = 4
_MOST_TEMPERATURES = 150
_FIRST_ROUND, _GROWTH = 16, 0.3


class Target(Protocol):
    @property
    def space(self) -> Space: ...

    def log_likelihood(self, states: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Ensemble:
    states: Array
    """(walkers, columns)."""
    log_likelihood: Array

    @property
    def best(self) -> Array:
        """(1, columns)."""
        return self.states[[self.log_likelihood.argmax()]]


@dataclass(frozen=True, eq=False)
class History:
    states: Array
    """(chains, steps, walkers, columns)."""
    done: int
    """The number of the last step."""

    def latest(self) -> Chains:
        """Where the walkers are now."""
        return History(self.states[:, -1:], self.done).thinned(0)

    def thinned(self, draws: float) -> Chains:
        """To about so many draws in all."""
        chains, steps, walkers, columns = self.states.shape
        count = min(steps, max(8, int(np.ceil(draws / (chains * walkers)))))
        kept = np.linspace(0, steps - 1, count).round().astype(int)
        states = self.states[:, kept].transpose(0, 2, 1, 3).reshape(chains, -1, columns)
        return Chains(states, np.tile(kept + self.done - steps + 1, (chains, walkers)))


@dataclass(frozen=True)
class Sampler:
    chains: int
    most_steps: int
    n_jobs: int
    threads: bool = False
    """Whether the likelihood is mostly linear algebra, which threads can share."""

    def start(self, target: Target, rng: np.random.Generator) -> list[Array]:
        """The walkers of each ensemble."""
        found = self._map(temper, target, rng.spawn(self.chains), "Finding the posterior")
        return [ensemble.states for ensemble in found]

    def rounds(
        self, target: Target, walkers: list[Array], rng: np.random.Generator
    ) -> Iterator[History]:
        """Ever longer runs: after each, the later two thirds of all steps.

        The proposal is fitted anew between rounds, and fixed within one.
        """
        ensembles = [Ensemble(states, target.log_likelihood(states)) for states in walkers]
        history, done = np.array(walkers)[:, None], 0
        while done < self.most_steps:
            steps = min(max(_FIRST_ROUND, int(_GROWTH * done)), self.most_steps - done)
            pooled = np.concatenate(history, axis=1)
            shared = target, best_mixture(target.space, pooled, rng), steps
            jobs = list(zip(ensembles, rng.spawn(self.chains), strict=True))
            results = self._map(_run, shared, jobs, "Sampling")
            ensembles, done = [ensemble for ensemble, _ in results], done + steps
            history = np.concatenate([history, [path for _, path in results]], axis=1)
            history = history[:, -(2 * done // 3) :]
            yield History(history, done)

    def _map(self, function: Any, shared: Any, items: list[Any], label: str) -> list[Any]:
        size = 1000 if self.threads else 1
        return parallel_map(function, shared, items, n_jobs=self.n_jobs, runs=size, label=label)


def walkers_for(space: Space) -> int:
    return max(32, 4 * len(space))


def temper(target: Target, rng: np.random.Generator) -> Ensemble:
    """Raise the likelihood's power from 0 to 1, resampling and moving a crowd at each stage."""
    space, walkers = target.space, walkers_for(target.space)
    states = space.draw((4 if space.levels else 2) * walkers, rng)
    crowd, power = Ensemble(states, target.log_likelihood(states)), 0.0
    if not np.isfinite(crowd.log_likelihood).any():
        raise InputError(
            "No draw from the priors can explain the measurements at all. "
            "Check their units, and the prior of the scale factor."
        )
    for stage in range(1, _MOST_TEMPERATURES + 1):
        rise = 1 - power if stage == _MOST_TEMPERATURES else _rise(crowd.log_likelihood, 1 - power)
        total = np.cumsum(softmax(rise * crowd.log_likelihood))
        kept = np.searchsorted(
            total, (np.arange(len(total)) + rng.random()) / len(total) * total[-1]
        )
        crowd, power = Ensemble(crowd.states[kept], crowd.log_likelihood[kept]), power + rise
        proposal = one_component(space, crowd.states)
        crowd, _ = _walk(target, power, proposal, crowd, _STEPS_PER_TEMPERATURE, rng)
        if power > 1 - 1e-12:
            break
    kept = rng.permutation(len(states))[:walkers]
    return Ensemble(crowd.states[kept], crowd.log_likelihood[kept])


def efficiency(log_weights: Array) -> float:
    """The share of a sample that is left, in effect, after weighting it."""
    return float(1 / np.sum(softmax(log_weights) ** 2) / len(log_weights))


def _rise(log_likelihood: Array, most: float) -> float:
    """The step in power that leaves half of the crowd."""
    finite = log_likelihood[np.isfinite(log_likelihood)]
    if efficiency(most * finite) >= 0.5:
        return most
    ends = np.log(0.1 / np.ptp(finite)), np.log(most)
    return float(np.exp(brentq(lambda x: efficiency(np.exp(x) * finite) - 0.5, *ends, xtol=0.02)))


def _run(
    shared: tuple[Target, Mixture, int], job: tuple[Ensemble, np.random.Generator]
) -> tuple[Ensemble, Array]:
    (target, proposal, steps), (ensemble, rng) = shared, job
    return _walk(target, 1.0, proposal, ensemble, steps, rng)


def _walk(
    target: Target,
    power: float,
    proposal: Mixture,
    start: Ensemble,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Ensemble, Array]:
    """The ensemble after some steps, and its path, (steps, walkers, columns)."""
    space = target.space

    def log_posterior(states: Array) -> Array:
        density = space.log_prior(states)
        if (inside := np.isfinite(density)).any():
            density[inside] += power * target.log_likelihood(states[inside])
        return density

    sampler = emcee.EnsembleSampler(
        *start.states.shape, log_posterior, moves=_moves(space, proposal), vectorize=True
    )
    state = emcee.State(
        start.states,
        log_prob=space.log_prior(start.states) + power * start.log_likelihood,
        random_state=np.random.RandomState(rng.integers(2**32)).get_state(),
    )
    end = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    log_likelihood = (end.log_prob - space.log_prior(end.coords)) / power
    return Ensemble(end.coords, log_likelihood), sampler.get_chain()


class _DifferenceMove(emcee.moves.DEMove):
    """Differential evolution in the continuous columns, now and then with a shorter step."""

    def __init__(self, space: Space) -> None:
        super().__init__(gamma0=2.38 / np.sqrt(2 * len(space.continuous)))
        self._levels = list(space.levels)

    def get_proposal(self, s: Array, c: list[Array], random: Any) -> tuple[Array, Array]:
        proposed, factors = super().get_proposal(s, c, random)
        step = (proposed - s) * random.choice([1.0, 1.0, 0.4, 0.1], (len(s), 1))
        step[:, self._levels] = 0
        return s + step, factors


def _moves(space: Space, proposal: Mixture) -> list[tuple[Any, float]]:
    def another_level(states: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        column = random.choice(list(space.levels))
        proposed = states.copy()
        proposed[:, column] = random.randint(len(space.levels[column].codes), size=len(states))
        return proposed, np.zeros(len(states))

    moves = [(emcee.moves.MHMove(proposal.jump), 0.4)]
    if len(space.continuous):
        moves += [(emcee.moves.MHMove(proposal.drift), 0.45), (_DifferenceMove(space), 0.15)]
    if space.levels:
        moves.append((emcee.moves.MHMove(another_level), 0.2))
    return moves
