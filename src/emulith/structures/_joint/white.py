"""Latent columns with no pattern between runs, which complete a mixing matrix of low rank."""

from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import Array
from emulith._gp.block import Block
from emulith._gp.solvers import condition
from emulith._gp.task import Task, Theta
from emulith._solvers import pairs
from emulith._tables.schema import Inputs
from emulith.kernels._base import Formula

_ALL_NOISE = 25.0
"""A log nugget beside which the process is nothing."""


def white_block(task: Task, label: str) -> Block:
    """It counts as noise. Where there is to be none, it is a process that interpolates its runs."""
    white = replace(task, kernel=White())
    theta = Theta.of(white.parameters.start)
    if task.noise.estimated:
        theta = theta._replace(log_noise=_ALL_NOISE)
    return condition(white, theta.vector, label)


@dataclass(frozen=True, repr=False)
class White(Formula):
    """One between a point and itself, and otherwise zero."""

    def __repr__(self) -> str:
        return "white noise"

    def _positions(self, inputs: Inputs) -> set[int]:
        return set(range(len(inputs)))

    def _matrix(self, theta: Array, a: Array, b: Array) -> Array:
        squares = np.empty((a.shape[1], b.shape[1]))
        pairs.squared_distances(np.ascontiguousarray(a), np.ascontiguousarray(b), squares, False)
        return (squares < 1e-24).astype(float)
