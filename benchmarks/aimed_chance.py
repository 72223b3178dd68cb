"""A small chance of failure from runs that are aimed at its threshold.

    python benchmarks/aimed_chance.py [--seeds 5] [--batches 12]

The four-branch function of two standard normal inputs fails below a limit that makes the chance
about 1e-4. Each trial has 30 first runs, and then batches of ten. The truth is by quadrature.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import emulith as em

LIMIT = -1.3
NORMAL, BOX = dict.fromkeys("ab", stats.norm()), dict.fromkeys("ab", (-6, 6))


def load(a, b):
    """Minus the four-branch function with k = 6 (Echard, Gayton and Lemaire 2011), so that failure
    lies above a threshold."""
    curved = 3 + 0.1 * (a - b) ** 2 - np.abs(a + b) / np.sqrt(2)
    return -np.minimum(curved, 6 / np.sqrt(2) - np.abs(a - b))


def truth():
    grid = np.linspace(-8, 8, 4001)
    weights = stats.norm.pdf(grid) * (grid[1] - grid[0])
    return weights @ (load(grid[:, None] + 1e-3, grid + 3e-4) > -LIMIT) @ weights


def chance(X, seed):
    emulator = em.fit(X, load(X.a, X.b).rename("load"), n_jobs=1)
    found = em.propagate(emulator, NORMAL, threshold=-LIMIT, samples=32768, seed=seed)
    return [part.item() for part in (found.exceedance, *found.exceedance_interval)]


def aimed(seed, batches):
    X = em.design(BOX, 30, seed=seed)
    for batch in range(batches):
        emulator = em.fit(X, load(X.a, X.b).rename("load"), n_jobs=1)
        new = em.propose(emulator, 10, inputs=NORMAL, threshold=-LIMIT, seed=100 * seed + batch)
        X = pd.concat([X, new], ignore_index=True)
    return X


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--batches", type=int, default=12)
    options = parser.parse_args()
    warnings.simplefilter("ignore", em.EmulithWarning)
    print(f"The chance is {(exact := truth()):.4g}. Each estimate and its interval are over that.")
    for seed in range(options.seeds):
        X = aimed(seed, options.batches)
        for name, runs in (("aimed", X), ("spread", em.design(BOX, len(X), seed=seed))):
            print(
                seed, name, len(runs), np.round(np.array(chance(runs, seed)) / exact, 3), flush=True
            )


if __name__ == "__main__":
    main()
