"""The coordinates in which a stationary kernel measures distance."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from emulith._arrays import Array, Indices
from emulith._solvers.warps import warp_rows
from emulith._tables.schema import Inputs
from emulith.kernels._covariance import Facts
from emulith.kernels._parameters import Parameters, Setting


class Features:
    """Each input over its length, after an optional warping. Parameters: log lengths, bends."""

    def __init__(
        self, inputs: Inputs, positions: Sequence[int], lengths: Sequence[Setting], warp: bool
    ) -> None:
        self.positions = np.array(positions, dtype=np.intp)
        self.columns = [inputs.continuous[position] for position in positions]
        self.count, self.warp = len(positions), warp
        parts = [_log_lengths(self.count, self.count)]
        if any(setting is not None for setting in lengths):
            parts = [
                _log_lengths(1, self.count).restricted(setting, partial(_log_ratio, column.span))
                for column, setting in zip(self.columns, lengths, strict=True)
            ]
        bends = Parameters.of(
            "warp", np.zeros(self.count * warp), lower=-8, upper=8, prior_sd=1.25, scatter=0.3
        )
        self.parameters = Parameters.join([*parts, bends])
        self.owners: Indices = np.arange(len(self.parameters)) % self.count
        """The feature that each parameter moves."""

    def __call__(self, theta: Array, points: Array) -> Array:
        """(features, points)."""
        offsets = np.ascontiguousarray(points[self.positions]) - 0.5
        if self.warp:
            offsets = warp_rows(offsets, self._bends(theta))[0]
        return offsets * np.exp(-theta[: self.count, None])

    def _bends(self, theta: Array) -> Array:
        return theta[self.count : 2 * self.count] if self.warp else np.zeros(self.count)

    def recipe(self, theta: Array) -> tuple[Array, Array]:
        """The bend of each input, and the matrix from the warped inputs to the features."""
        return self._bends(theta), np.diag(np.exp(-theta[: self.count]))

    def tangents(self, theta: Array, points: Array) -> Array:
        """The derivative of its feature with respect to each parameter, (parameters, points)."""
        if not self.warp:
            return -self(theta, points)
        offsets = np.ascontiguousarray(points[self.positions]) - 0.5
        warped, by_bend = warp_rows(offsets, self._bends(theta))
        scale = np.exp(-theta[: self.count, None])
        return np.concatenate([warped * -scale, by_bend * scale])

    def stretch(self, theta: Array, points: Array) -> Array:
        """The derivative of each feature with respect to its input, (features, points)."""
        inside = np.clip(points[self.positions] - 0.5, -0.5, 0.5)
        return np.exp(self._bends(theta)[:, None] * inside - theta[: self.count, None])

    def moves(self, theta: Array, points: Array, column: int) -> Array:
        """The derivative of every feature with respect to one input, (features, points)."""
        return self.stretch(theta, points) * (self.positions == column)[:, None]

    def facts(self, theta: Array) -> Facts:
        order = np.argsort(self.positions)
        named = [(i, self.columns[i]) for i in order]
        lengths = {column.name: float(np.exp(theta[i])) * column.span for i, column in named}
        bends = {f"warp of {c.name}": float(theta[self.count + i]) for i, c in named if self.warp}
        return Facts(lengths, others=bends)


def _log_lengths(count: int, inputs: int) -> Parameters:
    """Distances between runs grow with the root of the number of inputs, so lengths do too."""
    typical = np.full(count, 0.5 * np.log(inputs))
    return Parameters.of(
        "log_length", typical - 0.7, lower=-9, upper=9, prior_mean=typical + 0.8, prior_sd=1.75
    )


def _log_ratio(span: float, length: float) -> float:
    return np.log(length / span)
