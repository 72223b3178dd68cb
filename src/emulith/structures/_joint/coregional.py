"""The likelihood of a linear model of coregionalisation, by one factorisation for each latent.

The mixing matrix is profiled out, so a search moves only the latents' kernels and nuggets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from emulith._arrays import Array
from emulith._gp.likelihood import Likelihood, determinant_term
from emulith._gp.optimiser import Evaluation, minimise
from emulith._gp.task import Task, Theta
from emulith._solvers.dense import Solver, factorise
from emulith.kernels._parameters import Parameters
from emulith.structures._joint.unmixing import best_unmixing, misfit


class Coregionalisation(NamedTuple):
    thetas: Sequence[Array]
    """Each latent's parameters, laid out as its task's."""
    unmixing: Array
    """B, such that `B @ values` are the latents, each with unit variance."""


class _Latent(Likelihood):
    """A likelihood in two halves, as the latent's values are known only once all are factored."""

    def factor(self, theta: Array, values: Array) -> tuple[float, Array]:
        """The determinant's term, and a root of the values' `Y' P Y`."""
        task = self._task
        factorise(
            self._gram.build(Theta.of(theta).kernel), task.nugget(theta) + task.floor, self._work
        )
        self._solver = Solver(self._work, task.basis)
        self._residuals = self._solver.regress(values)[1]
        root = np.asarray(np.linalg.qr(self._residuals.T, mode="r"))
        return determinant_term(task, self._solver), root

    def derivatives(self, theta: Array, row: Array) -> tuple[Array, Array | None]:
        """The gradient and curvature at the last factor, for the latent `row @ values`."""
        scaled = (row @ self._residuals)[None]
        pulls, unit = self._solver.unwhiten(scaled), np.sqrt(self._task.dof / (scaled**2).sum())
        curvature = self._information(theta, self._solver, unit * scaled, unit * pulls)
        weights = self._weights(self._solver, pulls)
        by_noise = float(self._task.nugget(theta) @ weights.diagonal())
        return Theta(self._gram.pullback(weights), by_noise, 0.0).vector, curvature


class CoregionalLikelihood:
    """Of as many profiled one-column tasks as latents: each has a kernel and one row of values.

    The mixing matrix is at its optimum, so the gradient with it held is the whole gradient.
    """

    def __init__(self, tasks: Sequence[Task], form: str, unmixing: Array) -> None:
        self.parameters = Parameters.join([task.parameters for task in tasks])
        self.unmixing = unmixing
        """That of the best evaluation so far, which starts the next."""
        self._form, self._dof, self._least = form, tasks[0].dof, np.inf
        self._values = np.concatenate([task.values for task in tasks])
        self._latents = [_Latent(task) for task in tasks]
        self._ends = np.cumsum([len(task.parameters) for task in tasks])[:-1]

    def split(self, theta: Array) -> list[Array]:
        return np.split(theta, self._ends)

    def profile(self, theta: Array) -> tuple[float, Array]:
        """The negative log likelihood, and the unmixing matrix that gives it."""
        pairs = zip(self._latents, self.split(theta), strict=True)
        terms, each = zip(*(latent.factor(own, self._values) for latent, own in pairs), strict=True)
        roots = np.array(each)
        unmixing = best_unmixing(self._form, roots, self.unmixing, self._dof)
        constant = len(roots) * self._dof * np.log(2 * np.pi) / 2
        return float(sum(terms) + misfit(roots, unmixing, self._dof) + constant), unmixing

    def __call__(self, theta: Array) -> Evaluation:
        value, unmixing = self.profile(theta)
        if value < self._least + 1:  # The margin allows for the prior, which is not seen here.
            self._least, self.unmixing = value, unmixing
        triples = zip(self._latents, self.split(theta), unmixing, strict=True)
        parts = [latent.derivatives(own, row) for latent, own, row in triples]
        gradients, curvatures = zip(*parts, strict=True)
        known = all(curvature is not None for curvature in curvatures)
        curvature = block_diag(*curvatures) if known else None
        return Evaluation(value, np.concatenate(gradients), curvature)


def climb(
    job: tuple[Sequence[Task], str, float], start: Coregionalisation
) -> tuple[float, float, Coregionalisation]:
    """From one start: the least objective, the log likelihood there, and the estimate."""
    tasks, form, tolerance = job
    likelihood = CoregionalLikelihood(tasks, form, start.unmixing)
    theta, objective = minimise(
        likelihood,
        likelihood.parameters,
        np.concatenate(start.thetas),
        prior=tasks[0].method == "posterior",
        tolerance=tolerance,
    )
    value, unmixing = likelihood.profile(theta)
    return objective, -value, Coregionalisation(likelihood.split(theta), unmixing)
