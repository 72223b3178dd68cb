"""Coregionalisation of a complete table, where each latent is a block of its own."""

from dataclasses import replace

import numpy as np

from emulith._arrays import Array
from emulith._errors import InputError
from emulith._gp.block import LEAST_DOF, Block
from emulith._gp.search import estimate
from emulith._gp.solvers import condition
from emulith._gp.task import Task
from emulith._limits import require_memory
from emulith._parallel import parallel_map
from emulith._solvers.dense import independent_rows
from emulith.kernels._base import Kernel
from emulith.structures._joint.cokriging import first_best, joint_tolerance
from emulith.structures._joint.coregional import Coregionalisation, climb
from emulith.structures._joint.directions import (
    collinear_notes,
    directions_of,
    mixed_model,
    most_joint,
)
from emulith.structures._joint.loadings import root_of
from emulith.structures._joint.white import white_block
from emulith.structures._latent import LatentModel
from emulith.structures._problem import Problem

MOST_LATENTS = 20
"""Finding the mixing matrix takes time in proportion to their sixth power."""


def latent_label(index: int) -> str:
    return f"latent {index + 1}"


def complete_lmc(problem: Problem, form: str, kernels: list[Kernel]) -> LatentModel:
    """With no `kernels`, there are as many latents as the outputs and the runs support."""
    whole = problem.task(np.arange(len(problem.values)))
    (scores, directions), rank = directions_of(whole)
    count = min(len(kernels) or rank, rank, most_joint(whole))
    require_room(problem, count)
    values, expansion = _mixed_variables(whole, scores[:count], directions[:count], form)
    pairs = zip(kernels[:count] or [problem.kernel] * count, values, strict=True)
    tasks = [replace(whole, kernel=kernel, values=row[None]) for kernel, row in pairs]
    log_likelihood, best = _estimate(problem, tasks, form)
    blocks = [_latent_block(tasks, values, best, j) for j in range(count)]
    members = list(zip(blocks, (np.linalg.inv(best.unmixing).T @ expansion)[:, None], strict=True))
    log_jacobian = log_likelihood - sum(block.log_likelihood for block in blocks)
    notes = list(collinear_notes(rank, whole))
    if count < len(scores):
        rest, white = replace(whole, values=scores[count:]), count == len(kernels) < rank
        block = white_block(rest, "remainder") if white else problem.fit_block(rest, "remainder")
        members.append((block, directions[count:]))
        log_jacobian -= (whole.dof / 2) * np.linalg.slogdet(expansion @ expansion.T)[1]
        notes += [_remainder_note(scores, count, white)] * (count < rank)
    exists = log_jacobian if rank == len(whole.values) else None
    return mixed_model(f"lmc, {form} mixing", members, exists, notes)


def require_room(problem: Problem, latents: int) -> None:
    if latents > MOST_LATENTS:
        raise InputError(
            f"The lmc structure is limited to {MOST_LATENTS} latents, and this fit would have "
            f"{latents}. Ask for fewer, as in LMC(latents=5), or use 'separable' or 'pca'."
        )
    job = f"A fit of {latents} latents to {problem.runs:,} runs"
    require_memory(3 * latents * problem.runs**2, job, "Use structure='separable'.")


def _mixed_variables(
    whole: Task, scores: Array, directions: Array, form: str
) -> tuple[Array, Array]:
    """As many variables as latents, whose mixing has the form, and their loadings on the outputs.

    They are the outputs if there are that many. A triangle needs the first or last outputs that
    are distinct within the span, and the other forms take the principal components.
    """
    count, outputs = directions.shape
    if count == outputs:
        return whole.values, np.eye(count)
    if form in ("free", "symmetric"):
        return scores, directions
    order = np.flatnonzero(np.linalg.norm(directions, axis=0) > 1e-7)[
        :: 1 if form == "lower" else -1
    ]
    pivots = directions[:, np.sort(order[independent_rows(directions.T[order], 1e-5)[:count]])]
    return pivots.T @ scores, np.linalg.solve(pivots, directions)


def _estimate(problem: Problem, tasks: list[Task], form: str) -> tuple[float, Coregionalisation]:
    """The log likelihood and the estimate, from the best start."""
    starts = _warm_start(problem, tasks) or _usual_starts(problem, tasks, form)
    job = tasks, form, joint_tolerance(problem)
    optima = parallel_map(
        climb, job, starts, n_jobs=problem.search.n_jobs, runs=problem.runs, label="Starts"
    )
    return optima[first_best([optimum[0] for optimum in optima])][1:]


def _usual_starts(problem: Problem, tasks: list[Task], form: str) -> list[Coregionalisation]:
    """The independent fit, the separable one, and as many random ones as `restarts` asks for."""
    search, values = problem.search, np.concatenate([task.values for task in tasks])
    apart = [estimate([task], search).theta for task in tasks]
    starts = [Coregionalisation(apart, np.eye(len(tasks)))]
    if len(tasks) == 1:
        return starts
    kernels = [task.kernel for task in tasks]
    joint = {j: replace(tasks[j], values=values, joint=True) for j in map(kernels.index, kernels)}
    fitted = {j: estimate([task], search).theta for j, task in joint.items()}
    residuals = condition(joint[0], fitted[0], "").whitened_residuals(values)
    root = root_of(form, residuals @ residuals.T, len(tasks))
    together = Coregionalisation([fitted[kernels.index(k)] for k in kernels], np.linalg.inv(root.T))
    rng = np.random.default_rng(search.seed)
    scattered = [
        together._replace(thetas=[task.parameters.random_start(rng) for task in tasks])
        for _ in range(search.restarts or 0)
    ]
    return [*starts, together, *scattered]


def _warm_start(problem: Problem, tasks: list[Task]) -> list[Coregionalisation]:
    earlier = [problem.warm_start(task, latent_label(j)) for j, task in enumerate(tasks)]
    thetas = [theta for theta in earlier if theta is not None]
    return [Coregionalisation(thetas, np.eye(len(tasks)))] * (len(thetas) == len(tasks))


def _latent_block(tasks: list[Task], values: Array, best: Coregionalisation, j: int) -> Block:
    """Its variance is one, as A holds the scale. Under "posterior" it is widened to the separable
    model's Student t, which allows for the degrees of freedom that A has used."""
    task = replace(tasks[j], values=best.unmixing[j : j + 1] @ values)
    block = condition(task, best.thetas[j], latent_label(j))
    if task.method != "posterior":
        return replace(block, variance=np.ones(1))
    free = task.dof - len(tasks) + 1
    dof = float(max(free, LEAST_DOF))
    return replace(block, dof=dof, variance=np.array([task.dof / free * dof / (dof - 2)]))


def _remainder_note(scores: Array, count: int, white: bool) -> str:
    share = scores[count:].var(axis=1).sum() / scores.var(axis=1).sum()
    left = f"{share:.2%} of the standardised outputs' variance"
    if white:
        return f"The latents leave {left} to white noise."
    return f"The runs support no more latents than {count}, which leave {left} to one more kernel."
