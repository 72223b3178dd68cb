"""The cost of a likelihood and its gradient with 94 levels, over that with no levels at all.

    python benchmarks/categorical_cost.py [--designs N]

Each evaluation includes the curvature that the optimiser takes with it.
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from emulith import kernels as k
from emulith._gp.likelihood import Likelihood
from emulith._gp.task import Task
from emulith._gp.trend import Trend
from emulith._tables.schema import Categorical, Continuous, Inputs

LEVELS = tuple(map(str, range(94)))
GROUPS = [LEVELS[:18], LEVELS[18:36], LEVELS[36:54], LEVELS[54:84], LEVELS[84:]]
KERNELS = {
    "continuous only": k.Matern52(),
    "one group": k.Matern52() * k.CompoundSymmetry("u"),
    "five groups, common": k.Matern52() * k.Group("u", GROUPS, between="common"),
    "five groups, general": k.Matern52() * k.Group("u", GROUPS),
    "ordinal, Normal warping": k.Matern52() * k.Ordinal("u", warping="normal"),
}
SIZES = (282, 1034)


def seconds(runs, seed):
    """The least time for each kernel on one design. They take turns, to share any disturbance."""
    rng = np.random.default_rng(seed)
    column = Categorical("u", LEVELS, False, (runs // 94,) * 94, tuple(range(94)))
    inputs = Inputs((*(Continuous(f"x{i}", 0, 1) for i in range(4)), column), tuple(range(5)))
    points = np.vstack([rng.random((4, runs)), rng.permutation(runs) % 94])
    values = np.sin(points.sum(axis=0))[None]
    tasks = [Task(kernel, inputs, Trend(), points, values) for kernel in KERNELS.values()]
    likelihoods, least = [Likelihood(task) for task in tasks], np.full(len(tasks), np.inf)
    for _ in range(10):
        for i, (task, likelihood) in enumerate(zip(tasks, likelihoods, strict=True)):
            began = time.perf_counter()
            likelihood(task.parameters.start)
            least[i] = min(least[i], time.perf_counter() - began)
    return least


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--designs", type=int, default=5)
    seeds = range(parser.parse_args().designs)
    with threadpool_limits(1):
        times = np.array([np.median([seconds(n, seed) for seed in seeds], axis=0) for n in SIZES])
    print("| Kernel |", " | ".join(f"{n:,} runs" for n in SIZES), "|\n|---|---|---|")
    for name, row in zip(KERNELS, times.T, strict=True):
        cells = (f"{1e3 * t:.1f} ms, {t / t0:.2f}x" for t, t0 in zip(row, times[:, 0], strict=True))
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
