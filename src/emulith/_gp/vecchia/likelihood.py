"""The Vecchia negative log likelihood of a task, with its gradient and Fisher information.

For one set with factor L and innovation u, both follow from `w = L^-1 dK u` for each parameter
(Guinness 2021): its last entry moves the conditional variance, and the rest the conditional mean.
"""

import numpy as np

from emulith._arrays import Array
from emulith._gp.likelihood import data_term
from emulith._gp.optimiser import Evaluation
from emulith._gp.task import Task, Theta
from emulith._gp.vecchia.factor import Conditioning, SparseFactor, factors_of
from emulith._parallel import thread_map
from emulith._solvers import batched
from emulith.kernels._local import Local


def conditioning_of(task: Task, theta: Array) -> Conditioning:
    """The order and neighbours in the space that these parameters scale."""
    local = task.covariance.local(Theta.of(theta).kernel, task.points)
    return Conditioning.of(local, task.runs, task.neighbours)


def determinant_term(task: Task, factor: SparseFactor) -> float:
    return 0.5 * len(task.values) * factor.log_determinant(restricted=task.restricted)


class VecchiaLikelihood:
    """The neighbours are held, so that it is a smooth function of the parameters."""

    def __init__(self, task: Task, conditioning: Conditioning) -> None:
        self._task, self._conditioning = task, conditioning

    def __call__(self, theta: Array) -> Evaluation:
        task, columns = self._task, len(self._task.values)
        local = task.covariance.local(Theta.of(theta).kernel, task.points)
        factor = self._conditioning.factor(local, task.nugget(theta) + task.floor, task.basis)
        misfit, whitened, within = data_term(task, theta, factor.regress(task.values)[1])
        if task.restricted:  # The trend's determinant has the gradient of further columns.
            whitened = np.concatenate([whitened, np.sqrt(columns) * factor.frame[0]])
        gradient, information, traces = self._derivatives(theta, local, factor, whitened)
        noise = Theta(np.zeros(len(theta) - 2), 1.0, 0.0).vector
        gradient += noise * (task.scatter_dof * columns - within.sum()) / 2
        information += np.diag(noise) * task.scatter_dof / 2
        if task.profiled:
            traces += noise * task.scatter_dof
            information -= np.outer(traces, traces) / (2 * (task.runs + task.scatter_dof))
        return Evaluation(misfit + determinant_term(task, factor), gradient, columns * information)

    def _derivatives(
        self, theta: Array, local: Local, factor: SparseFactor, whitened: Array
    ) -> tuple[Array, Array, Array]:
        """The gradient, one column's information, and the gradient of `log |K|`.

        Each set is factorised again, since keeping the factors would take 8 kB for each run.
        """
        task, nugget = self._task, self._task.nugget(theta)
        diagonal = nugget + task.floor
        common = Theta.of(theta).nugget * task.noise.shares * np.ones(task.runs)
        errors, residuals = np.ascontiguousarray(whitened.T), factor.colour(whitened).T

        def part(piece: slice) -> Array:
            sets, innovations = self._conditioning.sets[piece], factor.weights[piece]
            matrices = local.matrices(sets)
            rows = np.zeros((len(theta) + 1, *sets.shape))
            moves, pull = rows[:-1], rows[-1]
            by_kernel, by_noise, by_variance = map(np.asarray, Theta.of(moves))
            matrices.push(innovations, 1.0, by_kernel)
            by_noise[:] = common[sets] * innovations
            by_variance[:] = -nugget[sets] * innovations
            pull[:] = -batched.inner_products(sets, errors[piece], residuals)
            batched.solve(factors_of(matrices.values, diagonal, sets), rows)
            by_variance[:, -1] += 1
            pull[:, -1] = (len(task.values) - np.vecdot(errors[piece], errors[piece])) / 2
            flat, last = moves.reshape(len(theta), -1), moves[:, :, -1].copy()
            information = flat @ flat.T - last @ last.T / 2
            return np.vstack([flat @ pull.ravel(), last.sum(axis=1), information])

        total = sum(thread_map(part, self._conditioning.pieces()), np.zeros(len(theta)))
        return total[0], total[2:], total[1]
