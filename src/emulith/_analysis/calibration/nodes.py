"""For many measurements: the few values of the discrepancy and noise that theta is sampled under.

They are an importance sample of those parameters' posterior, with theta integrated out by
linearising the simulator. Their weights divide that approximation out again, so it decides how
well the nodes are placed, and not what they stand for.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import ndtr, ndtri, softmax

from emulith._analysis.calibration.cells import Experiment
from emulith._analysis.calibration.likelihood import Node, Spectral, cholesky, whiten
from emulith._analysis.calibration.measurements import Measurements
from emulith._analysis.calibration.problem import CalibrationProblem
from emulith._analysis.calibration.sampler import temper
from emulith._analysis.calibration.simulators import FieldSimulator, Frozen, Proportional
from emulith._analysis.calibration.space import FARTHEST
from emulith._arrays import Array
from emulith._errors import InputError
from emulith._limits import require_memory
from emulith._parallel import parallel_map

_MOST_MEASUREMENTS = 6000
_PILOTS = 2
_CANDIDATES_PER_NODE = 4
_WIDENING = 1.25
_NUDGE = 1e-4


def node_count(cells: int) -> int:
    """Each node costs an eigendecomposition."""
    return 32 if cells <= 500 else 16 if cells <= 1500 else 8


def require_room(experiment: Experiment, measurements: Measurements) -> None:
    count = len(measurements)
    remedy = "Use a subset of them, or average neighbours."
    if count > _MOST_MEASUREMENTS:
        raise InputError(
            f"There are {count:,} distinct measurements, and calibration takes at most "
            f"{_MOST_MEASUREMENTS:,}, as its time grows with their cube. {remedy}"
        )
    matrices = node_count(count) + len(experiment.controlled) + len(experiment.axes) + 12
    require_memory(matrices * count**2, f"Calibration to {count:,} measurements", remedy)


def spectral(problem: CalibrationProblem, rng: np.random.Generator, n_jobs: int) -> Spectral:
    """Pilot runs alternate between theta and the misfit's parameters to find where both lie."""
    near, scores = problem.leading.draw(4, rng), np.zeros(len(problem.misfit.space))
    best = near[:1]
    for _ in range(_PILOTS):
        simulator = _proportional(problem, near)
        node = Node.at(problem, simulator, _state(problem, best, scores))
        pilot = temper(Spectral(problem, simulator, (node,), np.zeros(1)), rng)
        near, best = pilot.states[:4], pilot.best
        marginal = _Marginal.at(problem, best)
        scores, information = marginal.climb(scores)
    chosen, log_weights = marginal.sample(scores, information, rng, n_jobs)
    shared = problem, _proportional(problem, near)
    states = [_state(problem, best, row) for row in chosen]
    nodes = parallel_map(_node, shared, states, n_jobs=n_jobs, runs=1000, label="Factorising")
    return Spectral(*shared, tuple(nodes), log_weights)


def _node(shared: tuple[CalibrationProblem, Proportional], state: Array) -> Node:
    return Node.at(*shared, state)


def _proportional(problem: CalibrationProblem, states: Array) -> Proportional:
    if isinstance(problem.simulator, FieldSimulator):
        return problem.simulator
    return Frozen.near(problem.simulator, problem.unknowns.theta(states), follows=True)


def _state(problem: CalibrationProblem, leading: Array, scores: Array) -> Array:
    """Scores are the misfit's parameters on the scale where their prior is standard normal."""
    scores = np.clip(scores, -FARTHEST, FARTHEST)
    return np.append(leading, np.where(problem.misfit.space.bounded, ndtr(scores), scores))[None]


@dataclass(frozen=True, eq=False)
class _Marginal:
    """The likelihood of the misfit's parameters, for a simulator that is linear about a state."""

    problem: CalibrationProblem
    leading: Array
    residual: Array
    covariance: Array
    """From the emulator's uncertainty, and from theta's under its prior."""

    @classmethod
    def at(cls, problem: CalibrationProblem, state: Array) -> "_Marginal":
        space, simulator = problem.leading, problem.simulator
        steps = np.where(state[0, space.continuous] > 0.5, -_NUDGE, _NUDGE)
        states = np.vstack([state, state + np.eye(len(space))[space.continuous] * steps[:, None]])
        theta = problem.unknowns.theta(states)
        scales = problem.scales(states)
        means = scales[:, None] * simulator.mean(theta)
        prior_sd = np.where(space.bounded, 12**-0.5, 1.0)
        effects = (means[1:] - means[0]) * (prior_sd / steps)[:, None]
        covariance = scales[0] ** 2 * simulator.covariance(theta[:1])[0] + effects.T @ effects
        return cls(problem, state, problem.measurements.values - means[0], covariance)

    def _parts(self, scores: Array) -> tuple[Array, float]:
        nuisance = self.problem.nuisance(_state(self.problem, self.leading, scores))
        misfit = self.problem.misfit
        return misfit.covariance(nuisance)[0], misfit.log_scatter(nuisance)[0]

    def log_likelihood(self, scores: Array) -> float:
        covariance, scatter = self._parts(scores)
        squares, log_determinant = whiten((covariance + self.covariance)[None], self.residual[None])
        return scatter - 0.5 * (squares[0] + log_determinant[0])

    def _slope_and_information(self, scores: Array) -> tuple[Array, Array]:
        """Of the log posterior. The average information needs no product of two matrices."""
        covariance, scatter = self._parts(scores)
        inverse = linalg.lapack.dpotri(cholesky(covariance + self.covariance), lower=1)[0]
        inverse = np.tril(inverse) + np.tril(inverse, -1).T
        solved, slope, pushes, bends = inverse @ self.residual, -scores, [], []
        for i, step in enumerate(_NUDGE * np.eye(len(scores))):
            moved, after = self._parts(scores + step)
            moved -= covariance
            pushes.append(moved @ solved / _NUDGE)
            change = 0.5 * (solved @ moved @ solved - np.vdot(inverse, moved)) + after - scatter
            slope[i] += change / _NUDGE
            nuisance = self.problem.nuisance(_state(self.problem, self.leading, scores - step))
            before = self.problem.misfit.log_scatter(nuisance)[0]
            bends.append(max(2 * scatter - before - after, 0) / _NUDGE**2)
        pushed = np.array(pushes)
        return slope, 0.5 * pushed @ inverse @ pushed.T + np.diag(1 + np.array(bends))

    def climb(self, scores: Array) -> tuple[Array, Array]:
        """The mode by Newton's method, and the information there."""
        if not len(scores):
            return scores, np.zeros((0, 0))
        height = self.log_likelihood(scores) - scores @ scores / 2
        for _ in range(30):
            slope, information = self._slope_and_information(scores)
            step = np.linalg.solve(information, slope)
            if step @ slope < 0.05:
                break
            for size in 0.5 ** np.arange(6) / max(1.0, np.abs(step).max()):
                trial = np.clip(scores + size * step, 1 - FARTHEST, FARTHEST - 1)
                if (reached := self.log_likelihood(trial) - trial @ trial / 2) > height:
                    break
            else:
                break
            scores, height = trial, reached
        return scores, information

    def sample(
        self, mode: Array, information: Array, rng: np.random.Generator, n_jobs: int
    ) -> tuple[Array, Array]:
        """The nodes' scores, and the log weights that make them stand for the prior."""
        from scipy.stats import qmc

        if not len(mode):
            return mode[None], np.zeros(1)
        count = node_count(len(self.residual))
        normal = ndtri(qmc.Sobol(len(mode), rng=rng).random(_CANDIDATES_PER_NODE * count))
        values, vectors = np.linalg.eigh(information)
        normal = normal[np.argsort(normal[:, 0])]  # Stratifies the least certain direction.
        candidates = mode + _WIDENING * normal / np.sqrt(values) @ vectors.T
        fits = parallel_map(
            _Marginal.log_likelihood,
            self,
            list(candidates),
            n_jobs=n_jobs,
            runs=1000,
            label="Misfit",
        )
        ratios = np.sum(normal**2 - candidates**2, axis=1) / 2
        total = np.cumsum(softmax(fits + ratios))
        picks = np.searchsorted(total, (np.arange(count) + rng.random()) / count * total[-1])
        chosen, repeats = np.unique(picks, return_counts=True)
        return candidates[chosen], np.log(repeats) - np.array(fits)[chosen]
