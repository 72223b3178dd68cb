"""The one place that tells the exact solver from the approximate one."""

from emulith._arrays import Array
from emulith._estimation.block import Block
from emulith._estimation.exact import ExactBlock
from emulith._estimation.likelihood import Likelihood
from emulith._estimation.optimiser import Objective
from emulith._estimation.task import Task


def likelihood_of(task: Task, start: Array) -> Objective:
    """The task's negative log likelihood, for a search that begins at `start`."""
    return Likelihood(task)


def condition(task: Task, theta: Array, label: str) -> Block:
    """The task's posterior at these parameters."""
    return ExactBlock.condition(task, theta, label)
