"""One kernel for all outputs, with a variance for each."""

from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import Array, Indices
from emulith._estimation.block import Block
from emulith._estimation.search import estimate
from emulith._estimation.solvers import condition
from emulith._estimation.task import NOISE
from emulith._parallel import parallel_map
from emulith._storage import stored
from emulith.structures._latent import LatentModel
from emulith.structures._model import Structure
from emulith.structures._problem import Problem

LABEL = "all outputs"
MOST_TASKS = 12
MOST_COLUMNS = 2500
"""More outputs than these add cost to the estimate of one kernel, but hardly any information."""


@stored("shared")
@dataclass(frozen=True)
class Shared(Structure):
    """One kernel for all outputs, with a variance for each. Cost is linear in their number."""

    name = "shared"

    def _fit(self, problem: Problem) -> LatentModel:
        return shared_model(problem, shared_parameters(problem))


def shared_parameters(problem: Problem) -> Array:
    """The common parameters, from an evenly spread sample of the outputs if there are many."""
    groups = problem.groups()
    if len(groups) > MOST_TASKS:
        leaders = _spread_sample(problem, np.array([group[0] for group in groups]), MOST_TASKS)
        largest = max(groups, key=len)
        groups = [g for g in groups if g[0] in leaders or (g is largest and len(g) > 1)]
    tasks = [problem.task(_spread_sample(problem, group, MOST_COLUMNS)) for group in groups]
    return estimate(tasks, problem.search, start=problem.warm_start(tasks[0], LABEL)).theta


def _spread_sample(problem: Problem, outputs: Indices, most: int) -> Indices:
    """Chosen by the values, so that the order of the columns does not matter."""
    if len(outputs) <= most:
        return outputs
    keys = np.nan_to_num(problem.values[outputs, :16]).sum(axis=1)
    return np.sort(outputs[np.argsort(keys)[np.linspace(0, len(outputs) - 1, most).astype(int)]])


def shared_model(problem: Problem, theta: Array) -> LatentModel:
    groups = problem.groups()
    blocks = parallel_map(
        _condition_group,
        (problem, theta),
        groups,
        n_jobs=problem.search.n_jobs,
        runs=problem.runs,
        label="Outputs",
    )
    seen = None if problem.complete else problem.seen[[group[0] for group in groups]]
    return LatentModel("shared", tuple(blocks), tuple(groups), seen=seen)


def _condition_group(job: tuple[Problem, Array], outputs: Indices) -> Block:
    problem, theta = job
    task = problem.task(outputs)
    if not task.profiled:
        own = task.parameters.held(theta[:NOISE])
        theta = estimate(
            [task], replace(problem.search, restarts=0), start=own.start, parameters=own
        ).theta
    return condition(task, theta, LABEL)
