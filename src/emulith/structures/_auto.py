"""The default: several plausible models, averaged by how well they predict."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array
from emulith._estimation.block import Block
from emulith._estimation.refinement import carried_over, restyled, with_ridge
from emulith._estimation.solvers import condition
from emulith._progress import track
from emulith._storage import stored
from emulith.kernels import Gaussian, Kernel, Matern32, Matern52
from emulith.structures._average import Candidate, average
from emulith.structures._gaps import fill_gaps
from emulith.structures._independent import (
    POOLED_SD,
    Pool,
    for_each_output,
    independent_model,
    one_block_each,
)
from emulith.structures._latent import LatentModel
from emulith.structures._model import Model, Structure
from emulith.structures._problem import Problem
from emulith.structures._shared import shared_model, shared_parameters
from emulith.structures._span import principal_components

_LEAST_RUNS = 8
"""With fewer runs, their errors cannot tell models apart."""

_MOST_POOLED_OUTPUTS, _MOST_RIDGE_OUTPUTS, _MOST_COMPONENTS = 300, 24, 10
_MOST_CELLS = 4_000_000
"""A table with more values than this gets only the few models that are cheapest to hold."""

_STYLES = (
    ("Matern52, warped", Matern52, True),
    ("Matern32, warped", Matern32, True),
    ("Gaussian, warped", Gaussian, True),
    ("Matern32", Matern32, False),
)


@stored("auto")
@dataclass(frozen=True)
class Auto(Structure):
    """An average of shared, pooled and principal-component fits, and the default.

    Unless a kernel is given, they also vary in smoothness, input warping and ridge terms.
    """

    name = "auto"

    def _fit(self, problem: Problem) -> Model:
        plain = _shared(problem, "shared", problem.kernel, None)
        alone = len(problem.values) == 1 and not _may_vary_kernel(problem)
        if problem.runs < _LEAST_RUNS or (alone and problem.kernel_given):
            return plain.candidate.model
        candidates = list(track(_candidates(problem, plain), "Models", total=None))
        return average(candidates, problem, None)


class _SharedFit(NamedTuple):
    candidate: Candidate
    block: Block
    """Its largest, for others to start from."""


def _may_vary_kernel(problem: Problem) -> bool:
    varying = any(not column.constant for column in problem.inputs.continuous.values())
    return varying and not problem.kernel_given


def _candidates(problem: Problem, plain: _SharedFit) -> Iterator[Candidate]:
    fits = [plain]
    yield plain.candidate
    for rank, kernel in enumerate(problem.alternatives, 2):
        fits.append(_shared(problem, f"shared, kernel {rank}", kernel, None))
        yield fits[-1].candidate
    lean = problem.neighbours > 0 or problem.values.size > _MOST_CELLS
    vary = _may_vary_kernel(problem)
    warped = plain
    for name, family, warp in _STYLES[: 1 if lean else None] if vary else ():
        kernel = restyled(problem.kernel, family, warp=warp)
        fits.append(_shared(problem, f"shared {name}", kernel, (warped if warp else plain).block))
        warped = fits[-1] if warped is plain else warped
        yield fits[-1].candidate
    best, *others = sorted(fits, key=lambda fit: fit.candidate.loss)
    ridges, outputs = vary and not lean, len(problem.values)
    if ridges:
        yield _shared(problem, "shared with ridge", with_ridge(best.block), best.block).candidate
    if outputs == 1:
        if ridges:  # A fresh start lets the two terms divide the work in another way.
            yield _shared(problem, "ridge, afresh", with_ridge(warped.block), None).candidate
        return
    if outputs <= (_MOST_RIDGE_OUTPUTS if lean else _MOST_POOLED_OUTPUTS):
        yield from _per_output(problem, best.block, ridges and outputs <= _MOST_RIDGE_OUTPUTS)
    if problem.profiled and problem.values.size <= _MOST_CELLS:
        second = others[0] if others else best
        yield from _per_component(problem, second, ridges and outputs > _MOST_RIDGE_OUTPUTS)


def _member(problem: Problem, name: str, kernel: Kernel) -> Problem:
    """The problem for one member, with the blocks that it had in an earlier fit."""
    prefix = f"{name}: "
    warm = {k.removeprefix(prefix): v for k, v in problem.warm.items() if k.startswith(prefix)}
    # Averaging forgives a member that stops a little short of its optimum.
    search = replace(problem.search, tolerance=max(0.15, problem.runs / 700))
    return replace(problem, kernel=kernel, warm=warm, search=search)


def _freedom(block: Block, share: float) -> float:
    """About how many parameters a block fitted. Priors hold back all but a `share` of its own.
    A ridge's directions were fitted too."""
    own = share * (block.covariance.parameters.free.sum() + 1)
    return own + len(block.inputs.continuous) * ("Ridge" in repr(block.kernel))


def _shared(problem: Problem, name: str, kernel: Kernel, base: Block | None) -> _SharedFit:
    member = _member(problem, name, kernel)
    start = None if base is None else carried_over(base, member.task([0]))
    model = shared_model(member, shared_parameters(member, start))
    block = max(model.members, key=lambda block: len(block.variance) * len(block.nugget))
    parameters = _freedom(block, 0.6) / min(len(problem.values), 3)
    return _SharedFit(Candidate.of(name, model, problem, parameters), block)


def _per_output(problem: Problem, base: Block, ridges: bool) -> Iterator[Candidate]:
    member = _member(problem, "pooled", base.kernel)
    model = independent_model(member, Pool(base.theta, POOLED_SD))
    yield Candidate.of("pooled", model, problem, _freedom(base, 0.4))
    if ridges:
        blocks = for_each_output(_add_ridge, member, model.members)
        model = one_block_each("independent", problem, blocks)
        yield Candidate.of("independent with ridge", model, problem, _freedom(blocks[0], 0.5))


def _add_ridge(job: tuple[Problem, tuple[Block, ...]], output: int) -> Block:
    problem, blocks = job
    task = replace(problem.task([output]), kernel=with_ridge(blocks[output]))
    return problem.fit_block(task, blocks[output].label, carried_over(blocks[output], task))


def _per_component(problem: Problem, base: _SharedFit, ridges: bool) -> Iterator[Candidate]:
    """A kernel for each leading component, and the shared one for all the rest."""
    values = problem.values if problem.complete else fill_gaps(problem, base.candidate.model)[0]
    scores, directions = principal_components(values)
    name, count = "principal components", min(_MOST_COMPONENTS, len(scores))
    member = _member(problem, name, base.block.kernel)
    leading = member.of_latents(scores[:count], "component")
    rest = _rest(member, scores[count:], base.block.theta)
    columns = (*np.arange(count)[:, None], *[np.arange(count, len(scores))] * len(rest))

    def candidate(name: str, blocks: tuple[Block, ...]) -> Candidate:
        model = LatentModel(name, blocks + rest, columns, directions, log_jacobian=None)
        return Candidate.of(name, model, problem, _freedom(blocks[0], 0.5))

    blocks = independent_model(leading, Pool(base.block.theta, 1.0)).members
    yield candidate(name, blocks)
    if ridges:
        yield candidate(f"{name} with ridge", tuple(for_each_output(_add_ridge, leading, blocks)))


def _rest(problem: Problem, scores: Array, theta: Array) -> tuple[Block, ...]:
    if not len(scores):
        return ()
    task = problem.of_latents(scores, "component").task(np.arange(len(scores)))
    return (condition(task, theta, "other components"),)
