"""The cost and the error of one output as the runs grow to millions, on all the cores.

    python benchmarks/growth.py [--sizes 100000 1000000] [--structure auto]

Each size has a process of its own, whose peak memory includes the table itself.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from peer_models import peak_megabytes
from peer_trials import TEST_RUNS, simulated

import emulith as em


def measure(runs, structure):
    em.fit(
        *simulated("borehole", 600, 2), structure=structure, solver="vecchia"
    )  # Loads the loops.
    (X, Y), (X_test, actual) = simulated("borehole", runs, 0), simulated("borehole", TEST_RUNS, 1)
    began = time.perf_counter()
    emulator = em.fit(X, Y, structure=structure)
    fitted = time.perf_counter()
    prediction = emulator.predict(X_test)
    lower, upper = prediction.interval(0.95)
    return {
        "fit, s": fitted - began,
        "100,000 intervals, s": (time.perf_counter() - fitted) * 100_000 / TEST_RUNS,
        "peak GB": peak_megabytes() / 1000,
        "error": np.sqrt(np.mean((prediction.mean - actual) ** 2)) / actual.std(),
        "coverage": np.mean((lower <= actual) & (actual <= upper)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**5, 10**6, 10**7])
    parser.add_argument("--structure", default="independent")
    options, first = parser.parse_args(), None
    for runs in options.sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(measure, runs, options.structure).result()
        first = first or figures["fit, s"]
        figures["fit over the first"] = figures["fit, s"] / first
        print(f"{runs:,} runs:", ", ".join(f"{k} {v:.3g}" for k, v in figures.items()), flush=True)


if __name__ == "__main__":
    main()
