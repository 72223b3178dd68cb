"""Problems with a known least value. Each takes rows of inputs, and gives the objective and then
any constraints, which must not be above zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc


def branin(x):
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    bowl = (b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6) ** 2
    return (bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10)[:, None]


_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(x):
    wells = np.exp(-np.sum(_WIDTHS * (x[:, None] - _CENTRES) ** 2, axis=2))
    return -wells @ np.array([[1.0], [1.2], [3.0], [3.2]])


def constrained(x):
    """Gramacy and others (2016)."""
    a, b = x.T
    wavy = 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b))
    return np.c_[a + b, wavy, a**2 + b**2 - 1.5]


def mixed(x):
    """Our own: two numbers, a whole number from 0 to 6, and four levels that move the optimum."""
    level = x[:, 3].astype(int)
    a = x[:, 0] - np.array([0.2, 0.7, 0.45, 0.85])[level]
    b = x[:, 1] - np.array([0.6, 0.3, 0.8, 0.55])[level]
    count = (x[:, 2] - np.array([2, 4, 5, 1])[level]) / 6
    ripples = 0.3 * (1 - np.cos(9 * a) * np.cos(6 * b))
    offsets = np.array([0.35, 0.0, 0.15, 0.6])[level]
    return (3 * a**2 + 2 * (b + count / 2) ** 2 + 2 * count**2 + ripples + offsets)[:, None]


class Problem(NamedTuple):
    function: Callable
    sizes: tuple
    """For each input, 0 if it is continuous on (0, 1), or else its number of values."""
    least: float
    first_runs: int
    batches: int
    categorical: tuple = ()

    def design(self, runs, seed):
        unit = qmc.LatinHypercube(len(self.sizes), rng=np.random.default_rng(seed)).random(runs)
        return np.where(self.sizes, np.floor(unit * self.sizes), unit)

    def regret(self, X):
        """Of the best run that keeps the constraints."""
        Y = self.function(X)
        return np.min(Y[:, 0], where=(Y[:, 1:] <= 0).all(axis=1), initial=np.inf) - self.least


PROBLEMS = {
    "Branin": Problem(branin, (0, 0), 0.39788735772973816, 8, 5),
    "Hartmann 6": Problem(hartmann, (0,) * 6, -3.322368011415515, 20, 8),
    "constrained": Problem(constrained, (0, 0), 0.5997880520, 8, 4),
    "mixed": Problem(mixed, (0, 0, 7, 4), 0.0, 16, 5, categorical=(3,)),
}
