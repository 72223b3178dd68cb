"""A kernel for each output."""

import os
from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import Array
from emulith._errors import InputError
from emulith._estimation.block import Block
from emulith._estimation.task import NOISE
from emulith._parallel import parallel_map
from emulith._storage import stored
from emulith.structures._latent import LatentModel
from emulith.structures._model import Structure
from emulith.structures._problem import Problem
from emulith.structures._shared import shared_parameters

_POOLED_SD = float(os.environ.get("PSD", 0.5))
"""The prior standard deviation of a pooled log length around the shared one."""


@stored("independent")
@dataclass(frozen=True, kw_only=True)
class Independent(Structure):
    """Each output has its own kernel parameters and noise.

    With `pooled`, their prior is centred on a shared fit, which steadies them when runs are few.
    """

    pooled: bool = False

    name = "independent"

    def __post_init__(self) -> None:
        if not isinstance(self.pooled, bool):
            raise InputError(f"pooled must be true or false, not {self.pooled!r}.")

    def _fit(self, problem: Problem) -> LatentModel:
        if not self.pooled or len(problem.values) == 1:
            return independent_model(problem)
        if problem.method != "posterior":
            raise InputError("Pooling is a prior, so it needs estimation='posterior'.")
        return independent_model(problem, shared_parameters(problem), pooled=True)


def independent_model(
    problem: Problem, shared: Array | None = None, *, pooled: bool = False
) -> LatentModel:
    """With `shared` parameters, every output starts from them and needs no restarts."""
    outputs = np.arange(len(problem.values))
    blocks = parallel_map(
        _fit_output,
        (problem, shared, pooled),
        outputs.tolist(),
        n_jobs=problem.search.n_jobs,
        runs=problem.runs,
        label="Outputs",
    )
    name = "independent, pooled" if pooled else "independent"
    seen = None if problem.complete else problem.seen
    return LatentModel(name, tuple(blocks), tuple(outputs[:, None]), seen=seen)


def _fit_output(job: tuple[Problem, Array | None, bool], output: int) -> Block:
    problem, shared, pooled = job
    task = problem.task([output])
    parameters = task.parameters
    if pooled and shared is not None:
        mean, sd = parameters.prior_mean.copy(), parameters.prior_sd.copy()
        mean[:NOISE] = shared[:NOISE]
        sd[:NOISE] = np.minimum(sd, _POOLED_SD * parameters.scatter)[:NOISE]
        parameters = replace(parameters, prior_mean=mean, prior_sd=sd)
    return problem.fit_block(task, problem.labels[output], shared, parameters)
