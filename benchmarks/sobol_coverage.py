"""How often the 95% intervals of Sobol indices hold the truth, over functions, sizes and seeds."""

import argparse
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import emulith as em

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))

from simulators.functions import borehole, ishigami, piston

RATES = np.array([1.0, 0.6, 0.3])


def cube(size):
    return {f"x{i}": (0, 1) for i in range(size)}


def g_function(X):
    a = np.array([0, 1, 4.5, 9])
    return ((np.abs(4 * X - 2) + a) / (1 + a)).prod(axis=1)


FUNCTIONS = {
    "Ishigami": (ishigami.inputs, ishigami.simulate),
    "Sobol's g": (cube(4), g_function),
    "Corner peak": (cube(3), lambda X: (1 + X @ [2.0, 1.2, 0.6]) ** -4),
    "Log-normal": (dict.fromkeys(cube(3), stats.norm()), lambda X: np.exp(X @ RATES)),
    "Borehole": (borehole.inputs, borehole.simulate),
    "Piston": (piston.inputs, piston.simulate),
}


@cache
def true_indices(name):
    """First-order and then total indices: in closed form, or from the function by SciPy."""
    if name == "Log-normal":
        parts, whole = np.expm1(RATES**2), np.expm1(RATES @ RATES)
        return np.r_[parts, parts * (whole + 1) / (parts + 1)] / whole
    inputs, simulate = FUNCTIONS[name]
    found = stats.sobol_indices(
        func=lambda x: np.array(simulate(pd.DataFrame(x.T, columns=list(inputs)))).ravel(),
        n=2**17,
        dists=[stats.uniform(low, high - low) for low, high in inputs.values()],
        rng=0,
    )
    return np.r_[found.first_order, found.total_order]


def emulator(name, runs, seed):
    inputs, simulate = FUNCTIONS[name]
    X = em.design(inputs, runs, seed=seed)
    return em.fit(X, np.ravel(simulate(X)), seed=seed, n_jobs=1)


def trial(name, runs, seed):
    """A row for each index that is above 0.01, or whose interval is. The rest are too easy."""
    result = em.sensitivity(emulator(name, runs, seed), FUNCTIONS[name][0], seed=seed)
    table, truth = result.table("y0").to_numpy(), true_indices(name)
    estimate, lower, upper = np.vstack([table[:, :3], table[:, 3:]]).T
    rows = pd.DataFrame({"function": name, "runs": runs, "error": np.abs(estimate - truth)})
    rows["width"] = upper - lower
    rows["held"] = (lower <= np.maximum(truth, 0).round(5)) & (truth.round(5) <= upper)
    return rows[np.maximum(truth, lower) > 0.01]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="designs for each function and size")
    parser.add_argument("--first-seed", type=int, default=10)
    parser.add_argument("--runs", type=int, nargs="+", default=[20, 50, 120])
    parser.add_argument("--functions", nargs="+", default=list(FUNCTIONS), choices=FUNCTIONS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", em.EmulithWarning)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rows = pd.concat(trial(f, n, s) for f in options.functions for n in options.runs for s in seeds)
    for by in ("function", "runs"):
        print(f"| {by.title()} | Intervals | Hold | Mean error | Mean width |")
        print("|---|--:|--:|--:|--:|")
        for key, own in [*rows.groupby(by, sort=False), ("All", rows)]:
            held, error, width = own[["held", "error", "width"]].mean()
            print(f"| {key} | {len(own)} | {held:.0%} | {error:.3f} | {width:.3f} |")
        print()


if __name__ == "__main__":
    main()
