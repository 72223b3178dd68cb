"""Latent columns with no pattern between runs, which complete a mixing matrix of low rank."""

from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import Array
from emulith._gp.block import Block
from emulith._gp.solvers import condition
from emulith._gp.task import NOISE, Task
from emulith._solvers import pairs
from emulith._tables.schema import Inputs
from emulith.kernels._base import Kernel
from emulith.kernels._covariance import Covariance, Gram
from emulith.kernels._parameters import NO_PARAMETERS

_ALL_NOISE = 25.0
"""A log nugget beside which the process is nothing."""


def white_block(task: Task, label: str) -> Block:
    """It counts as noise. Where there is to be none, it is a process that interpolates its runs."""
    white = replace(task, kernel=White())
    theta = white.parameters.start.copy()
    if task.noise != 0:
        theta[NOISE] = _ALL_NOISE
    return condition(white, theta, label)


@dataclass(frozen=True, repr=False)
class White(Kernel):
    """One between a point and itself, and otherwise zero."""

    def __repr__(self) -> str:
        return "white noise"

    def _bind(self, inputs: Inputs) -> Covariance:
        return _WhiteCovariance()

    def _positions(self, inputs: Inputs) -> set[int]:
        return set(range(len(inputs)))


class _WhiteCovariance(Covariance):
    parameters = NO_PARAMETERS

    def matrix(self, theta: Array, a: Array, b: Array) -> Array:
        squares = np.empty((a.shape[1], b.shape[1]))
        pairs.squared_distances(np.ascontiguousarray(a), np.ascontiguousarray(b), squares, False)
        return (squares < 1e-24).astype(float)

    def gram(self, points: Array) -> Gram:
        return _FixedGram(self.matrix(np.empty(0), points, points))


class _FixedGram(Gram):
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def build(self, theta: Array) -> Array:
        return self._matrix

    def pullback(self, weights: Array) -> Array:
        return np.empty(0)
