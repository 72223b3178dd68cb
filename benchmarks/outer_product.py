"""The outer product's peak memory and time on large fields, and its error on a climate model.

    python benchmarks/outer_product.py [--data DIR] [--shrink 10]

Each size runs in a fresh process, whose peak includes Python, the libraries and the table itself.
Times stand beside those of the shared structure on the same table. DIR holds the folder `genie`.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import emulith as em


def bump(inputs, locations):
    """Our own stand-in for a simulator: a bump that moves and widens, over a wave."""
    x, y = locations.T
    fields = np.empty((len(inputs), len(locations)))
    for field, (a, b, c, d) in zip(fields, inputs, strict=True):
        squares = (x - 0.3 - 0.4 * a) ** 2 + (y - 0.3 - 0.4 * b) ** 2
        field[:] = np.exp(-squares / (0.05 + 0.1 * c)) + 0.3 * np.sin(4 * x + 2 * d * y)
    return fields


def scores(emulator, X, Y):
    prediction, Y = emulator.predict(X), np.asarray(Y)
    lower, upper = prediction.interval()
    errors = np.sqrt(np.mean((prediction.mean - Y) ** 2, axis=0))
    return {
        "error": np.mean(errors / Y.std(axis=0)),
        "coverage": np.mean((lower <= Y) & (upper >= Y)),
    }


def timed_fit(X, Y, structure, coordinates):
    start = time.perf_counter()
    emulator = em.fit(X, Y, structure=structure, coordinates=coordinates, n_jobs=1)
    return emulator, time.perf_counter() - start


def trial(structure, locations, runs):
    rng = np.random.default_rng(0)
    X, X_test = rng.random((runs, 4)), rng.uniform(0.05, 0.95, (20, 4))
    timed_fit(X[:10], bump(X[:10], locations[:9]), structure, locations[:9])  # Compiles.
    emulator, seconds = timed_fit(X, bump(X, locations), structure, locations)
    result = scores(emulator, X_test, bump(X_test, locations))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return {"peak GB": peak, "seconds": seconds, **result}


def large_fields(shrink):
    side, count = 300 // shrink, 2000 // shrink
    grid = np.reshape(np.meshgrid(*[np.linspace(0, 1, side)] * 2), (2, -1)).T
    cases = {
        f"{count:,} scattered": (np.random.default_rng(1).random((count, 2)), 100),
        f"{side} x {side} grid": (grid, 200),
    }
    rows = {}
    for name, (locations, runs) in cases.items():
        for structure in ("outer_product", "shared"):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                result = fresh.submit(trial, structure, locations, runs).result()
            rows[f"{name}, {runs} runs", structure] = result
    return pd.DataFrame(rows).T


def genie(folder):
    train, test, grid = (pd.read_csv(folder / f"{name}.csv") for name in ("train", "test", "grid"))
    outputs = list(grid["output"])
    fits = {
        "outer_product": ("outer_product", grid),
        "outer_product, lon and lat only": ("outer_product", grid.drop(columns="landmask")),
        "shared": ("shared", None),
        "pca": ("pca", None),
    }
    rows = {}
    for name, options in fits.items():
        emulator, seconds = timed_fit(train.drop(columns=outputs), train[outputs], *options)
        rows[name] = {"seconds": seconds, **scores(emulator, test, test[outputs])}
    return pd.DataFrame(rows).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder of real data sets")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes, for a quick try")
    options = parser.parse_args()
    print(large_fields(options.shrink).round(4).to_string())
    if options.data:
        print("\ngenie", genie(options.data / "genie").round(4).to_string(), sep="\n")


if __name__ == "__main__":
    main()
