"""Models that are another model with one change."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from emulith._arrays import Array, Indices
from emulith._gp.block import Block
from emulith._gp.holdout import Fold
from emulith.structures._model import Model, Part


@dataclass(frozen=True, eq=False)
class WrappedModel(Model):
    """It passes on whatever does not depend on the points."""

    inner: Model

    @property
    def title(self) -> str:
        return self.inner.title

    @property
    def dof(self) -> Array:
        return self.inner.dof

    @property
    def uncorrelated(self) -> bool:
        return self.inner.uncorrelated

    @property
    def varying_noise(self) -> Indices:
        return self.inner.varying_noise

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.inner.leave_one_out()

    def cross_validate(self, folds: Sequence[Fold]) -> tuple[Array, Array] | None:
        return self.inner.cross_validate(folds)

    def output_covariance(self) -> Array:
        return self.inner.output_covariance()

    def parts(self) -> list[Part]:
        return self.inner.parts()

    def operations(self, power: int) -> int:
        return self.inner.operations(power)

    def factorisations(self, draws: int) -> int:
        return self.inner.factorisations(draws)

    def for_many_points(self) -> Model:
        cheaper = self.inner.for_many_points()
        return self if cheaper is self.inner else replace(self, inner=cheaper)

    def for_few_points(self) -> Model:
        return replace(self, inner=self.inner.for_few_points())

    def notes(self) -> tuple[str, ...]:
        return self.inner.notes()

    def blocks(self) -> Iterator[Block]:
        return self.inner.blocks()
