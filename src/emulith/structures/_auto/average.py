"""A weighted average of models, with its errors calibrated on those of leave-one-out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array, chunks
from emulith._gp.block import Block
from emulith._tables.coordinates import Coordinates
from emulith._tables.frames import Table
from emulith._tables.outputs import Outputs
from emulith.structures._auto import weights as _stacking
from emulith.structures._field.calibration import FieldTerms
from emulith.structures._latent import LatentModel
from emulith.structures._model import Model, Part
from emulith.structures._problem import Problem

_OPTIMISM = 3.5
"""Leave-one-out with p fitted parameters understates squared error by about `exp(3.5 p / n)`."""

_OPTIMISM_BY_NOISE = (5.0, 1.0)
"""The same for widths, where errors hold no noise and where they are all noise: parameters can
chase the misfit of an interpolator much further than they can chase noise."""

_LEAST_WEIGHT = 0.03


class Candidate(NamedTuple):
    """A fitted model with its leave-one-out record."""

    name: str
    model: Model
    errors: Array
    """(runs, outputs), 0 at gaps."""
    variances: Array
    flattery: float
    """The parameters that each output's errors were fitted with, per run."""

    @classmethod
    def of(cls, name: str, model: Model, problem: Problem, parameters: float) -> "Candidate":
        mean, variances = model.leave_one_out()
        errors = np.nan_to_num(problem.values.T - mean).astype(np.float32)
        return cls(
            name, model, errors, variances.astype(np.float32), min(parameters / problem.runs, 0.6)
        )

    @property
    def loss(self) -> float:
        """The mean over outputs of the log squared error to be expected on new runs."""
        squares = np.einsum("ij,ij->j", self.errors, self.errors, dtype=float)
        return float(np.log(squares + 1e-24).mean()) + _OPTIMISM * self.flattery


def average(
    candidates: Sequence[Candidate], problem: Problem, field: Model | None
) -> "AverageModel":
    """The first candidate must be a model of uncorrelated outputs."""
    flattery = np.array([candidate.flattery for candidate in candidates])
    penalty = np.exp(_OPTIMISM * flattery / 2)
    products = _stacking.error_products([c.errors for c in candidates]) * np.outer(penalty, penalty)
    weights = _stacking.stacking_weights(products)
    guide = max(
        (i for i, candidate in enumerate(candidates) if candidate.model.uncorrelated),
        key=lambda i: weights[i].mean(),
    )
    useful = (weights.mean(axis=1) >= _LEAST_WEIGHT) | (weights.max(axis=1) >= 0.5)
    kept = [guide, *(int(i) for i in np.flatnonzero(useful) if i != guide)]
    weights = _stacking.stacking_weights(products[:, kept][:, :, kept])
    members = [candidates[i] for i in kept]
    error, variance = _mixture(weights, [m.errors for m in members], [m.variances for m in members])
    scores = np.where(problem.seen.T, error / np.sqrt(variance + 1e-30), np.nan)
    widths = _stacking.calibrated_widths(scores)
    optimism = np.interp(_noise_share(members[0], problem), (0, 1), _OPTIMISM_BY_NOISE)
    return AverageModel(
        tuple(member.name for member in members),
        tuple(member.model for member in members),
        weights,
        widths.inflation * np.exp(optimism * np.minimum(flattery[kept] @ weights, 0.25) / 2),
        widths.dof,
        *_stacking.error_correlation(scores),
        field,
    )


def _noise_share(guide: Candidate, problem: Problem) -> Array:
    """How much of each output's typical error variance is noise."""
    assert isinstance(guide.model, LatentModel)
    typical = np.nanmedian(np.where(problem.seen.T, guide.variances, np.nan), axis=0)
    return guide.model.noise_variance / np.maximum(typical, 1e-30)


def _mixture(
    weights: Array, means: Sequence[Array], variances: Iterable[Array]
) -> tuple[Array, Array]:
    """The mean and variance of a mixture, so members that disagree widen it."""
    mean = sum(w * member for w, member in zip(weights, means, strict=True))
    parts = zip(weights, means, variances, strict=True)
    total = sum(w * (variance + (member - mean) ** 2) for w, member, variance in parts)
    return np.asarray(mean), np.asarray(total)


@dataclass(frozen=True, eq=False)
class AverageModel(Model):
    """Each cell has the mixture's mean and its inflated variance.

    Errors are `sd * (U @ root)`. The columns of U are independent, of variance one, and
    correlated between points as the first member's outputs are. The symmetric `root` then gives
    the outputs the correlation that their leave-one-out errors had.
    """

    names: tuple[str, ...]
    members: tuple[Model, ...]
    weights: Array
    """(members, outputs)."""
    inflation: Array
    tail_dof: float
    root_floor: float
    root_gains: Array
    root_directions: Array
    field: Model | None
    """The member, weighted or not, that can predict at new locations."""

    @property
    def title(self) -> str:
        return f"auto, an average of {len(self.members)}" if len(self.members) > 1 else "auto"

    @cached_property
    def dof(self) -> Array:
        return np.full(len(self.inflation), self.tail_dof)

    @property
    def _guide(self) -> LatentModel:
        guide = self.members[0]
        assert isinstance(guide, LatentModel)
        return guide

    def _weighted(self, function: Callable[[Model], Array]) -> Array:
        total = self.weights[0] * function(self.members[0])
        for weight, member in zip(self.weights[1:], self.members[1:], strict=True):
            total += weight * function(member)
        return total

    def _root(self, columns: Array) -> Array:
        """`columns @ root`."""
        along = columns @ self.root_directions.T * self.root_gains
        return self.root_floor * columns + along @ self.root_directions

    def mean(self, points: Array) -> Array:
        return self._weighted(lambda member: member.mean(points))

    def slope(self, points: Array, column: int) -> Array:
        return self._weighted(lambda member: member.slope(points, column))

    def variance(self, points: Array, noise: bool) -> Array:
        return self.moments(points, noise)[1]

    def moments(self, points: Array, noise: bool) -> Array:
        each = [member.moments(points, noise) for member in self.members]
        mean, variance = _mixture(self.weights, *zip(*each, strict=True))
        return np.array([mean, variance * self.inflation**2])

    @cached_property
    def _noise_sd(self) -> Array:
        anywhere = self._guide.members[0].points[:, :1]
        noise = self.variance(anywhere, True) - self.variance(anywhere, False)
        return np.sqrt(np.maximum(noise[0], 0))

    def covariance(self, points: Array, group: int, weights: Array, noise: bool) -> Array:
        (outputs, k), groups = weights.shape, points.shape[1] // group
        sd = np.sqrt(self.variance(points, False)).reshape(groups, group, 1, outputs)
        result = np.empty((groups, group, k, group, k))
        for piece in chunks(groups, group * k * outputs, cells=4_000_000):
            here = points[:, piece.start * group : piece.stop * group]
            result[piece] = self._between(here, self._root(sd[piece] * weights.T))
        if noise:
            white = self._root(self._noise_sd * weights.T)
            result[:, range(group), :, range(group), :] += white @ white.T
        return result

    def _between(self, points: Array, rows: Array) -> Array:
        """The covariance of `rows` (groups, group, k, outputs) applied to U at the points."""
        groups, group, k, _ = rows.shape
        flat, shape = rows.reshape(groups, group * k, -1), (groups, group, k, group, k)
        if group == 1:
            return (flat @ flat.mT).reshape(shape)
        total = np.zeros(shape)
        for block, columns in zip(self._guide.members, self._guide.columns, strict=True):
            spread = block.joint_spread(points, group)
            sd = np.sqrt(np.einsum("gii->gi", spread))
            correlation = spread / (sd[:, :, None] * sd[:, None, :])
            own = flat[..., columns]
            total += (own @ own.mT).reshape(shape) * correlation[:, :, None, :, None]
        return total

    def deviations(
        self, points: Array, count: int, rng: np.random.Generator, *, noise: bool, tails: bool
    ) -> Array:
        unit = self._guide.deviations(points, count, rng, noise=False, tails=False)
        unit /= np.sqrt(self._guide.variance(points, False))
        draws = self._root(unit) * np.sqrt(self.variance(points, False))
        if noise:
            draws += self._root(rng.standard_normal(draws.shape)) * self._noise_sd
        if tails:
            draws *= np.sqrt((self.tail_dof - 2) / rng.chisquare(self.tail_dof, (count, 1, 1)))
        return draws

    def leave_one_out(self) -> tuple[Array, Array]:
        means, variances = zip(*(member.leave_one_out() for member in self.members), strict=True)
        mean, variance = _mixture(self.weights, means, variances)
        return mean, variance * self.inflation**2

    def output_covariance(self) -> Array:
        sd = np.sqrt(self._guide.output_covariance().diagonal())
        rows = self._root(np.diag(sd))
        return rows @ rows.T

    def operations(self, power: int) -> int:
        return sum(member.operations(power) for member in self.members)

    def parts(self) -> list[Part]:
        return [
            replace(part, label=f"{name}: {part.label}")
            for name, member in zip(self.names, self.members, strict=True)
            for part in member.parts()
        ]

    def notes(self) -> tuple[str, ...]:
        shares = sorted(zip(self.weights.mean(axis=1), self.names, strict=True), reverse=True)
        return (
            "Mean weights: " + "; ".join(f"{weight:.2f} {name}" for weight, name in shares) + ".",
            f"Standard deviations are scaled by {np.median(self.inflation):.2f} (median over the "
            "outputs), and outputs correlated, to match the leave-one-out errors.",
        )

    def blocks(self) -> Iterator[Block]:
        for name, member in zip(self.names, self.members, strict=True):
            yield from (replace(block, label=f"{name}: {block.label}") for block in member.blocks())

    @property
    def coordinates(self) -> Coordinates | None:
        return None if self.field is None else self.field.coordinates

    def field_terms(self, coordinates: Table, outputs: Outputs) -> FieldTerms | None:
        return None if self.field is None else self.field.field_terms(coordinates, outputs)

    def at(self, coordinates: Table, outputs: Outputs) -> tuple[Model, Outputs]:
        if self.field is None:
            return super().at(coordinates, outputs)
        return self.field.at(coordinates, outputs)
