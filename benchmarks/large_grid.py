"""Peak memory to fit and cross-validate a large field, given as an array in memory.

    python benchmarks/large_grid.py [--runs 200] [--side 500]

The simulator is our own stand-in: a plume whose place, width and height depend on four inputs.
"""

import argparse
import resource
import sys

import numpy as np

import emulith as em


def plumes(X, side):
    across, up = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    fields = np.empty((len(X), side, side))
    for field, (x, y, width, height) in zip(fields, X, strict=True):
        distance = (across - 0.3 - 0.4 * x) ** 2 + (up - 0.3 - 0.4 * y) ** 2
        field[:] = (1 + height) * np.exp(-distance / (0.2 + 0.2 * width))
    return fields


def say_peak(step):
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"{step}: peak so far {peak / 1e9:.2f} GB", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--side", type=int, default=500)
    options = parser.parse_args()
    X = np.random.default_rng(0).random((options.runs, 4))
    Y = plumes(X, options.side)
    say_peak("data")
    emulator = em.fit(X, Y, n_jobs=1)
    say_peak(f"fit ({emulator.structure})")
    validation = emulator.validate(n_jobs=1)
    print(validation.verdict, validation.pooled, sep="\n")
    say_peak(validation.method)


if __name__ == "__main__":
    main()
