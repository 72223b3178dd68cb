"""A short cut for a few points, where a model's general route would be nearly all Python."""

import numpy as np

from emulith._arrays import Array
from emulith._caching import cached_property
from emulith._gp.exact import ExactBlock
from emulith._solvers import pointwise
from emulith.kernels._flat import NoFlatForm, flatten, stack_padded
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
        if (mixture := model.mixture()) is None:
            raise NoFlatForm
        members, self._weights, self._inflation = mixture
        self._model, self._blocks = model, _exact_blocks(members)
        latents = sum(len(block.variance) for block in self._blocks)
        self._sizes = np.array([block.runs for block in self._blocks])
        if latents * max(self._weights.size, self._sizes.max()) > _MOST_CELLS:
            raise NoFlatForm
        self._latents = _latents(self._blocks)
        kernels = flatten([b.covariance.flat(b.kernel_theta, b.points) for b in self._blocks])
        self._arrays = (*self._latents, *kernels)
        self._to_members = np.concatenate(
            [
                _mixing(member, columns, place, self._weights)
                for place, member in enumerate(members)
                for columns in member.columns
            ]
        )
        self._to_mean = (self._to_members * self._weights).sum(axis=1)

    def mean(self, points: Array) -> Array:
        return pointwise.means(np.ascontiguousarray(points), self._to_mean, *self._arrays)

    def variance(self, points: Array, noise: bool) -> Array:
        if self._for_variances is None:
            return self._model.variance(points, noise)
        floors, arrays = self._for_variances
        plain = pointwise.variances(
            np.ascontiguousarray(points), floors[1 if noise else 0], *arrays
        )
        return self._model.widened(points, plain)

    @cached_property
    def _for_variances(self) -> tuple[Array, tuple[Array, ...]] | None:
        """The variances that no run reduces, without and with noise, and the other arguments."""
        if len(self._sizes) * self._sizes.max() ** 2 > _MOST_CELLS:
            return None
        variances = np.concatenate([block.variance for block in self._blocks])
        by_latent = variances[:, None] * (self._to_members**2 * self._weights).sum(axis=1)
        by_block = np.zeros((len(self._blocks), by_latent.shape[1]))
        np.add.at(by_block, self._latents.owners, by_latent * self._inflation**2)
        noise = np.array([block.noise.typical for block in self._blocks]) @ by_block
        apart = (self._to_members - self._to_mean[:, None]) * np.sqrt(self._weights)
        disagreement = (apart * self._inflation).reshape(len(apart), -1)
        arrays = (by_block, disagreement, self._sizes, *self._solvers(), *self._arrays)
        return np.array([0 * noise, noise]), arrays

    def _solvers(self) -> tuple[Array, Array]:
        runs, terms = self._sizes.max(), len(self._latents.trend)
        factors = np.zeros((len(self._blocks), runs, runs))
        frames = np.zeros((len(self._blocks), terms, runs + terms))
        for i, (block, size) in enumerate(zip(self._blocks, self._sizes, strict=True)):
            solver = block.solver()
            factors[i, :size, :size] = solver.factor
            frames[i, :, :size], frames[i, :, runs:] = solver.frame
        return factors, frames


def _exact_blocks(members: list[LatentModel]) -> list[ExactBlock]:
    blocks = [block for member in members for block in member.members]
    exact = [exact for block in blocks if (exact := block.as_exact())]
    if len(exact) < len(blocks) or len({block.trend for block in blocks}) > 1:
        raise NoFlatForm
    return exact


def _latents(blocks: list[ExactBlock]) -> pointwise.Latents:
    trend = blocks[0].trend
    terms = [*[(-1, -1)] * trend.intercept, *((i, -1) for i in trend.slopes), *trend.offsets]
    trend.basis(blocks[0].points)  # Compiled code would not notice an input that is not there.
    coefficients = np.concatenate([block.coefficients for block in blocks])
    return pointwise.Latents(
        np.array(terms, dtype=np.intp).reshape(-1, 2),
        np.repeat(np.arange(len(blocks)), [len(block.variance) for block in blocks]),
        np.ascontiguousarray(
            np.c_[stack_padded([block.weights for block in blocks]), coefficients]
        ),
    )


def _mixing(member: LatentModel, columns: Array, place: int, weights: Array) -> Array:
    """From some latent columns of one member to the outputs of all, (columns, members, outputs)."""
    mixing = np.zeros((len(columns), *weights.shape))
    if member.loadings is None:
        mixing[np.arange(len(columns)), place, columns] = 1.0
    else:
        mixing[:, place] = member.loadings[columns]
    return mixing
