"""A short cut for a few points, where a model's general route would be nearly all Python."""

from functools import cached_property

import numpy as np

from emulith._arrays import Array
from emulith._estimation.exact import ExactBlock
from emulith._solvers import pointwise
from emulith.kernels._flat import NoFlatForm, flatten, stack_padded
from emulith.structures._average import AverageModel
from emulith.structures._latent import LatentModel
from emulith.structures._model import Model

MOST_POINTS = 16
_MOST_CELLS = 4_000_000
"""In any one array that is kept. A larger model spends its time on arithmetic anyway."""


class Pointwise:
    """The `mean` and `variance` of an exact latent model, or of an average of them."""

    @classmethod
    def of(cls, model: Model) -> "Pointwise | Model":
        """The model itself if it has no short cut."""
        try:
            return cls(model)
        except NoFlatForm:
            return model

    def __init__(self, model: Model) -> None:
        members, self._weights, self._inflation = _mixture(model)
        owned = [
            (i, *pair)
            for i, m in enumerate(members)
            for pair in zip(m.members, m.columns, strict=True)
        ]
        self._model = model
        self._blocks = blocks = [b for _, b, _ in owned if isinstance(b, ExactBlock)]
        self._sizes = np.array([len(block.nugget) for block in blocks])
        self._owners = np.repeat(np.arange(len(blocks)), [len(block.variance) for block in blocks])
        if len(blocks) < len(owned) or len({block.trend for block in blocks}) > 1:
            raise NoFlatForm
        if len(self._owners) * max(self._weights.size, self._sizes.max()) > _MOST_CELLS:
            raise NoFlatForm
        self._kernels = flatten([(b.covariance, b.kernel_theta, b.points) for b in blocks])
        coefficients = np.concatenate([block.coefficients for block in blocks])
        self._on_runs = np.c_[stack_padded([block.weights for block in blocks]), coefficients]
        mixing = [_mixing(members[i], columns, i, self._weights) for i, _, columns in owned]
        self._to_members = np.concatenate(mixing)
        self._to_mean = (self._to_members * self._weights).sum(axis=1)

    def _rows(self, points: Array) -> tuple[Array, Array]:
        return np.ascontiguousarray(points.T), np.ascontiguousarray(
            self._blocks[0].trend.basis(points).T
        )

    def mean(self, points: Array) -> Array:
        latent = pointwise.means(*self._rows(points), self._owners, self._on_runs, *self._kernels)
        return latent @ self._to_mean

    @cached_property
    def _solvers(self) -> tuple[Array, Array]:
        runs, terms = self._sizes.max(), len(self._blocks[0].trend)
        factors = np.zeros((len(self._blocks), runs, runs))
        frames = np.zeros((len(self._blocks), terms, runs + terms))
        for i, (block, size) in enumerate(zip(self._blocks, self._sizes, strict=True)):
            solver = block.solver()
            factors[i, :size, :size] = solver.factor
            frames[i, :, :size], frames[i, :, runs:] = solver.frame
        return factors, frames

    @cached_property
    def _to_variance(self) -> tuple[Array, Array]:
        """What each block's spread adds to each output's variance, and what their noise does."""
        variances = np.concatenate([block.variance for block in self._blocks])
        by_latent = variances[:, None] * (self._to_members**2 * self._weights).sum(axis=1)
        by_block = np.zeros((len(self._blocks), by_latent.shape[1]))
        np.add.at(by_block, self._owners, by_latent * self._inflation**2)
        return by_block, np.array([block.new_nugget for block in self._blocks]) @ by_block

    @cached_property
    def _to_disagreement(self) -> Array:
        """From the latents to terms whose squares, summed over the members, add to the variance."""
        apart = (self._to_members - self._to_mean[:, None]) * np.sqrt(self._weights)
        return (apart * self._inflation).reshape(len(apart), -1)

    @cached_property
    def _holds_factors(self) -> bool:
        return bool(len(self._sizes) * self._sizes.max() ** 2 <= _MOST_CELLS)

    def variance(self, points: Array, noise: bool) -> Array:
        if not self._holds_factors:
            return self._model.variance(points, noise)
        rows, (by_block, of_noise) = self._rows(points), self._to_variance
        variance = pointwise.spreads(*rows, self._sizes, *self._solvers, *self._kernels) @ by_block
        if len(self._weights) > 1:
            latent = pointwise.means(*rows, self._owners, self._on_runs, *self._kernels)
            apart = (latent @ self._to_disagreement).reshape(-1, *self._weights.shape)
            variance += np.vecdot(apart.mT, apart.mT)
        return variance + of_noise if noise else variance


def _mixture(model: Model) -> tuple[list[LatentModel], Array, Array | float]:
    """The members, their weights (members, outputs), and the factor on standard deviations."""
    if isinstance(model, LatentModel):
        return [model], np.ones((1, len(model.dof))), 1.0
    if isinstance(model, AverageModel):
        members = [member for member in model.members if isinstance(member, LatentModel)]
        if len(members) == len(model.members):
            return members, model.weights, model.inflation
    raise NoFlatForm


def _mixing(member: LatentModel, columns: Array, place: int, weights: Array) -> Array:
    """From some latent columns of one member to the outputs of all, (columns, members, outputs)."""
    mixing = np.zeros((len(columns), *weights.shape))
    if member.loadings is None:
        mixing[np.arange(len(columns)), place, columns] = 1.0
    else:
        mixing[:, place] = member.loadings[columns]
    return mixing
