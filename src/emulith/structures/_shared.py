"""One kernel for all outputs, with a variance for each."""

from dataclasses import dataclass, replace

from emulith._arrays import Array, Indices, spread_sample
from emulith._gp.block import Block
from emulith._gp.search import estimate
from emulith._gp.solvers import condition
from emulith._gp.task import Theta
from emulith._parallel import parallel_map
from emulith.structures._latent import LatentModel
from emulith.structures._model import Structure
from emulith.structures._problem import Problem

LABEL = "all outputs"
MOST_TASKS = 8
MOST_COLUMNS = 2500
"""More outputs than these add cost to the estimate of one kernel, but hardly any information."""


@dataclass(frozen=True)
class Shared(Structure):
    """One kernel for all outputs, with a variance for each. Cost is linear in their number."""

    name = "shared"

    def _fit(self, problem: Problem) -> LatentModel:
        return shared_model(problem, shared_parameters(problem))


def shared_parameters(problem: Problem, start: Array | None = None) -> Array:
    """The common parameters, from an evenly spread sample of the outputs if there are many."""
    groups = problem.groups()
    leaders = problem.values[[group[0] for group in groups]]
    largest = max(range(len(groups)), key=lambda i: len(groups[i]))
    chosen = {*spread_sample(leaders, MOST_TASKS), *[largest] * (len(groups[largest]) > 1)}
    tasks = [
        problem.task(group[spread_sample(problem.values[group, :16], MOST_COLUMNS)])
        for group in (groups[i] for i in sorted(chosen))
    ]
    earlier = problem.warm_start(tasks[0], LABEL)
    return estimate(tasks, problem.search, start=start if earlier is None else earlier).theta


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
        own = task.parameters.held(Theta.of(theta).kernel)
        theta = estimate(
            [task], replace(problem.search, restarts=0), start=own.start, parameters=own
        ).theta
    return condition(task, theta, LABEL)
