"""The default: several plausible models, averaged by how well they predict."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array
from emulith._errors import InputError, warn
from emulith._gp.block import Block
from emulith._gp.solvers import condition
from emulith._parallel import parallel_map
from emulith._progress import track
from emulith.kernels import Gaussian, Kernel, Matern32, Matern52, Stationary
from emulith.structures._auto.average import Candidate, average
from emulith.structures._auto.refinement import carried_over, restyled, with_ridge
from emulith.structures._components import principal_components
from emulith.structures._field.structure import OuterProduct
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

_LEAST_RUNS = 8
"""With fewer runs, their errors cannot tell models apart."""

_MOST_POOLED_OUTPUTS, _MOST_RIDGE_OUTPUTS, _MOST_COMPONENTS = 300, 24, 10
_MOST_CELLS = 4_000_000
"""A table with more values than this gets only the few models that are cheapest to hold."""

_RESTYLING_STEPS, _RIDGE_STEPS = 12, 5
"""From a related fit, so many Newton steps make nearly all of the gain."""

_Rounds = Sequence[Sequence[tuple[str, type[Stationary], bool]]]
_ROUNDS: _Rounds = (
    (("Matern52, warped", Matern52, True), ("Matern32", Matern32, False)),
    (("Matern32, warped", Matern32, True), ("Gaussian, warped", Gaussian, True)),
)
"""Styles of kernel. Those of a round are fitted side by side, from the last round's first."""


@dataclass(frozen=True)
class Auto(Structure):
    """An average of shared, pooled and principal-component fits, and the default.

    Unless a kernel is given, they also vary in smoothness, input warping and ridge terms.
    With coordinates, an outer product joins them.
    """

    name = "auto"

    def _fit(self, problem: Problem) -> Model:
        plain = _shared(problem, _Plan("shared", problem.kernel, None))
        alone = len(problem.values) == 1 and not _may_vary_kernel(problem)
        field = _field(problem)
        if problem.runs < _LEAST_RUNS or (alone and problem.kernel_given):
            return plain.candidate.model if field is None else field
        candidates = list(track(_candidates(problem, plain), "Models", total=None))
        if field is not None:
            parameters = plain.candidate.flattery * problem.runs
            candidates.append(Candidate.of("outer product", field, problem, parameters))
        return average(candidates, problem, field)


def _field(problem: Problem) -> Model | None:
    if problem.coordinates is None:
        return None
    try:
        return OuterProduct()._fit(_member(problem, "outer product", problem.kernel))
    except InputError as error:
        warn(f"The emulator cannot predict at new locations, as it has no outer product. {error}")
        return None


class _Plan(NamedTuple):
    name: str
    kernel: Kernel
    base: Block | None
    """The fit to start from."""


class _SharedFit(NamedTuple):
    candidate: Candidate
    block: Block
    """Its largest, for others to start from."""


def _may_vary_kernel(problem: Problem) -> bool:
    varying = any(not column.constant for column in problem.inputs.continuous.values())
    return varying and not problem.kernel_given


def _candidates(problem: Problem, plain: _SharedFit) -> Iterator[Candidate]:
    lean = problem.neighbours > 0 or problem.values.size > _MOST_CELLS
    vary, outputs = _may_vary_kernel(problem), len(problem.values)
    ranked = enumerate(problem.alternatives, 2)
    alternatives = [_Plan(f"shared, kernel {rank}", kernel, None) for rank, kernel in ranked]
    styled = _restyled(problem, plain, [_ROUNDS[0][:1]] if lean else _ROUNDS) if vary else []
    fits = [plain, *_side_by_side(problem, alternatives), *styled]
    yield from (fit.candidate for fit in fits)
    best, *others = sorted(fits, key=lambda fit: fit.candidate.loss)
    if ridges := vary and not lean:
        plans = [_Plan("shared with ridge", with_ridge(best.block), best.block)]
        if outputs == 1:  # A fresh start lets the two terms divide the work in another way.
            plans.append(_Plan("ridge, afresh", with_ridge(styled[0].block), None))
        yield from (fit.candidate for fit in _side_by_side(problem, plans))
    if outputs == 1:
        return
    if outputs <= (_MOST_RIDGE_OUTPUTS if lean else _MOST_POOLED_OUTPUTS):
        yield from _per_output(problem, best.block, ridges and outputs <= _MOST_RIDGE_OUTPUTS)
    if problem.profiled and problem.values.size <= _MOST_CELLS:
        second = others[0] if others else best
        yield from _per_component(problem, second, ridges and outputs > _MOST_RIDGE_OUTPUTS)


def _restyled(problem: Problem, base: _SharedFit, rounds: _Rounds) -> list[_SharedFit]:
    fits: list[_SharedFit] = []
    for styles in rounds:
        plans = [
            _Plan(f"shared {name}", restyled(problem.kernel, family, warp=warp), base.block)
            for name, family, warp in styles
        ]
        fits += _side_by_side(problem, plans)
        base = fits[-len(plans)]
    return fits


def _member(problem: Problem, name: str, kernel: Kernel) -> Problem:
    """The problem for one member, with the blocks that it had in an earlier fit."""
    prefix = f"{name}: "
    warm = {k.removeprefix(prefix): v for k, v in problem.warm.items() if k.startswith(prefix)}
    # Averaging forgives a member that stops a little short of its optimum.
    search = replace(problem.search, tolerance=max(0.15, problem.runs / 700))
    return replace(problem, kernel=kernel, warm=warm, search=search)


def _within(problem: Problem, steps: int) -> Problem:
    return replace(problem, search=replace(problem.search, steps=steps))


def _freedom(block: Block, share: float) -> float:
    """About how many parameters a block fitted. Priors hold back all but a `share` of its own.
    A ridge's directions were fitted too."""
    own = share * (block.covariance.parameters.free.sum() + 1)
    return own + block.kernel._prefitted()


def _side_by_side(problem: Problem, plans: Sequence[_Plan]) -> list[_SharedFit]:
    n_jobs = problem.search.n_jobs
    return parallel_map(_shared, problem, plans, n_jobs=n_jobs, runs=problem.runs, label="Kernels")


def _shared(problem: Problem, plan: _Plan) -> _SharedFit:
    name, kernel, base = plan
    member = _member(problem if base is None else _within(problem, _RESTYLING_STEPS), name, kernel)
    start = None if base is None else carried_over(base, member.task([0]))
    model = shared_model(member, shared_parameters(member, start))
    block = max(model.members, key=lambda block: len(block.variance) * block.runs)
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
    start = carried_over(blocks[output], task)
    return _within(problem, _RIDGE_STEPS).fit_block(task, blocks[output].label, start)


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
