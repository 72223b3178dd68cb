"""A mixture fitted to earlier states, from which walkers are proposed afresh.

Moves between neighbours need about as many steps per independent draw as there are dimensions,
several times over. A good global proposal needs a few, and also crosses between modes and levels.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from emulith._analysis.calibration.space import Space
from emulith._arrays import Array

_DOF = 12.0
_WIDE_SHARE, _WIDE_FACTOR = 0.08, 1.6
"""One component spans all the states and more, so that no walker is stranded in a tail."""
_SIZES = (3, 8, 20)
_STRIDES = (0.2, 0.4, 0.6, 0.85)
_SWEEPS = 10
_MOST_STATES = 8000


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component is a Student t in the continuous columns, times chances of the levels."""

    space: Space
    warped: bool
    """Whether bounded columns are first stretched over the whole line. That suits parameters
    that fill their range, but bends a straight ridge."""
    weights: Array
    centres: Array
    factors: Array
    """Lower Cholesky factors, (components, columns, columns)."""
    chances: tuple[Array, ...]
    """(components, levels) for each categorical column."""

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self.factors).mT

    def by_component(self, states: Array) -> Array:
        """Weighted log densities up to one constant, (components, states)."""
        x, log_slope = _stretch(self.space, states, self.warped)
        white = (x - self.centres[:, None]) @ self._whiteners
        density = -(_DOF + x.shape[1]) / 2 * np.log1p(np.vecdot(white, white) / _DOF)
        volume = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        for i, chances in zip(self.space.levels, self.chances, strict=True):
            density += np.log(chances)[:, states[:, i].astype(int)]
        return density + (np.log(self.weights) - volume)[:, None] + log_slope

    def log_density(self, states: Array) -> Array:
        return np.logaddexp.reduce(self.by_component(states), axis=0)

    def jump(self, states: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        """Independent new states and their Hastings terms, as emcee's `MHMove` takes them."""
        count, proposed = len(states), np.empty_like(states)
        chosen = random.choice(len(self.weights), count, p=self.weights)
        white = random.standard_normal((count, len(self.space.continuous)))
        white /= np.sqrt(random.chisquare(_DOF, (count, 1)) / _DOF)
        proposed[:, self.space.continuous] = self._place(chosen, white)
        for i, chances in zip(self.space.levels, self.chances, strict=True):
            proposed[:, i] = _choose(chances[chosen], random)
        return proposed, self.log_density(states) - self.log_density(proposed)

    def drift(self, states: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        """As `jump`, but only part of the way, within a component that the state may be from.

        The step is reversible under the mixture. It frees walkers from where that is too thin.
        """
        densities, proposed = self.by_component(states), states.copy()
        chosen = _choose(softmax(densities, axis=0).T, random)
        x = _stretch(self.space, states, self.warped)[0]
        white = np.vecdot((x - self.centres[chosen])[:, None], self._whiteners[chosen].mT)
        variance = (_DOF + np.vecdot(white, white)) / random.chisquare(_DOF + x.shape[1], len(x))
        stride = random.choice(_STRIDES, (len(x), 1))
        fresh = np.sqrt(variance)[:, None] * random.standard_normal(x.shape)
        white = np.sqrt(1 - stride**2) * white + stride * fresh
        proposed[:, self.space.continuous] = self._place(chosen, white)
        return proposed, np.logaddexp.reduce(densities, axis=0) - self.log_density(proposed)

    def _place(self, chosen: Array, white: Array) -> Array:
        x = self.centres[chosen] + np.vecdot(self.factors[chosen], white[:, None])
        if self.warped:
            x[:, self.space.bounded] = ndtr(x[:, self.space.bounded])
        return x


def _choose(chances: Array, random: np.random.RandomState) -> Array:
    """A column for each row of probabilities."""
    return np.sum(np.cumsum(chances[:, :-1], axis=1) < random.random_sample((len(chances), 1)), 1)


def one_component(space: Space, states: Array, warped: bool = True) -> Mixture:
    return _estimate(space, states, warped, np.ones((1, len(states))))


def best_mixture(space: Space, history: Array, rng: np.random.Generator) -> Mixture:
    """For a history (steps, walkers, columns). Its size is chosen on held-out walkers."""
    history = history[::-1][:: max(1, history[..., 0].size // _MOST_STATES)]
    states, fitted, tested = (
        part.reshape(-1, len(space)) for part in (history, history[:, ::2], history[:, 1::2])
    )

    def score(mixture: Mixture) -> float:
        return float(mixture.log_density(tested).mean())

    best = max((one_component(space, fitted, warped) for warped in (True, False)), key=score)
    for size in _SIZES if len(space.continuous) else ():
        larger = _clustered(space, fitted, best.warped, size, rng)
        if score(larger) < score(best) + 0.02:
            break
        best = larger
    return _improved(best, states)


def _stretch(space: Space, states: Array, warped: bool) -> tuple[Array, Array | float]:
    x = states[:, space.continuous]
    if not warped:
        return x, 0.0
    x[:, space.bounded] = z = ndtri(np.clip(x[:, space.bounded], 1e-300, 1 - 1e-16))
    return x, 0.5 * np.sum(z**2 + np.log(2 * np.pi), axis=1)


def _clustered(
    space: Space, states: Array, warped: bool, size: int, rng: np.random.Generator
) -> Mixture:
    """By expectation and maximisation, from the nearest of some random states."""
    whole = one_component(space, states, warped)
    white = _stretch(space, states, warped)[0] @ whole._whiteners[0]
    seeds = white[rng.choice(len(states), size)]
    nearest = np.sum((white - seeds[:, None]) ** 2, axis=2).argmin(axis=0)
    mixture = _estimate(space, states, warped, 1.0 * (nearest == np.arange(size)[:, None]))
    for _ in range(_SWEEPS):
        mixture = _improved(mixture, states)
    return mixture


def _improved(mixture: Mixture, states: Array) -> Mixture:
    shares = softmax(mixture.by_component(states)[:-1], axis=0)
    return _estimate(mixture.space, states, mixture.warped, shares)


def _estimate(space: Space, states: Array, warped: bool, shares: Array) -> Mixture:
    """From each component's share of each state. The wide component comes last."""
    x = _stretch(space, states, warped)[0]
    shares = np.vstack([shares[shares.sum(axis=1) > 1], np.ones(len(x))])
    counts, columns = shares.sum(axis=1), x.shape[1]
    centres = shares @ x / counts[:, None]
    apart = x - centres[:, None]
    scatter = (apart * shares[..., None]).mT @ apart
    # A small component borrows the shape that the components have in common.
    common = scatter[:-1].sum(axis=0) / len(x)
    covariances = (scatter + columns * common) / (counts + columns)[:, None, None]
    covariances[-1] *= _WIDE_FACTOR**2
    covariances += np.diag(1e-10 * x.var(axis=0) + 1e-24)
    chances = []
    for i, parameter in space.levels.items():
        seen = shares @ (states[:, i, None] == np.arange(len(parameter.codes))) / counts[:, None]
        seen[-1] = parameter.chances
        chances.append(0.9 * seen + 0.1 * parameter.chances)
    weights = np.append((1 - _WIDE_SHARE) * counts[:-1] / counts[:-1].sum(), _WIDE_SHARE)
    return Mixture(space, warped, weights, centres, np.linalg.cholesky(covariances), tuple(chances))
