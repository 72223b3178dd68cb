"""Kernels for levels with no order."""

from dataclasses import dataclass

import numpy as np

from emulith._arrays import Array
from emulith._errors import InputError
from emulith._tables.schema import Categorical, Inputs
from emulith.kernels._base import Kernel
from emulith.kernels._covariance import Constant, Covariance
from emulith.kernels._levels import LevelCovariance
from emulith.kernels._parameters import Parameters, Setting, check_setting


@dataclass(frozen=True, init=False, repr=False)
class CompoundSymmetry(Kernel):
    """One correlation between any two levels, anywhere from -1/(L-1) to 1."""

    column: str
    correlation: Setting

    def __init__(self, column: str, *, correlation: Setting = None) -> None:
        check_setting("A correlation", correlation, -1.0, 1.0)
        self._set(column=column, correlation=correlation)

    def _positions(self, inputs: Inputs) -> set[int]:
        return {inputs.position(self.column)}

    def _declared_levels(self) -> dict[str, tuple[object, ...]]:
        return {self.column: ()}

    def _bind(self, inputs: Inputs) -> Covariance:
        position = inputs.position(self.column)
        column = inputs.categorical[position]
        return Constant() if column.constant else _Exchangeable(position, column, self.correlation)


class _Exchangeable(LevelCovariance):
    def __init__(self, position: int, column: Categorical, correlation: Setting) -> None:
        super().__init__(position, column)
        self._least = least = -1 / (len(column.levels) - 1)
        if isinstance(correlation, float) and correlation <= least:
            raise InputError(f"The correlation of {column.name!r} must be above {least:g}.")
        logit = Parameters.of([1.0], lower=-15, upper=20, prior_sd=3)
        self.parameters = logit.restricted(correlation, lambda c: np.log((c - least) / (1 - c)))

    def table(self, theta: Array) -> Array:
        size = len(self.column.levels)
        table = np.full((size, size), 1 - (1 - self._least) / (1 + np.exp(theta[0])))
        np.fill_diagonal(table, 1.0)
        return table

    def table_pullback(self, theta: Array, weights: Array) -> Array:
        slope = (1 - self._least) / (2 + 2 * np.cosh(theta))
        return slope * (weights.sum() - weights.trace())
