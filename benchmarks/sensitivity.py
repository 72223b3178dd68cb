"""Sobol indices: their accuracy on Ishigami's function, and their cost for thousands of outputs."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import emulith as em

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))

from simulators.functions import ishigami

GENIE_INPUTS = 16


def ishigami_indices():
    """The analytic first-order indices of x1, x2 and x3, and then the total ones."""
    x1, x2 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8
    both = 0.1**2 * np.pi**8 * 8 / 225
    return np.array([x1, x2, 0, x1 + both, x2, both]) / (x1 + x2 + both)


def ishigami_trial(runs, seed):
    """The six indices with the lower and upper ends of their intervals."""
    X = em.design(ishigami.inputs, runs, seed=seed)
    emu = em.fit(X, ishigami.simulate(X), seed=seed, n_jobs=1)
    table = em.sensitivity(emu, ishigami.inputs, seed=seed).table("y").to_numpy()
    return np.vstack([table[:, :3], table[:, 3:]]).T


def fit_genie(data, outputs, structure, folder):
    table = pd.read_csv(data / "genie" / "train.csv")
    X, Y = table.iloc[:, :GENIE_INPUTS], table.iloc[:, GENIE_INPUTS:]
    path = folder / f"{outputs}.emu"
    em.fit(X, Y.iloc[:, :: Y.shape[1] // outputs], structure=structure, n_jobs=1).save(path)
    return path


def measure(path):
    """Run in a fresh process, so that the peak memory is that of loading and analysing alone."""
    emu = em.load(path)
    emu.sample(emu.runs[0][:2], 1)  # Loads the compiled loops.
    started = time.process_time()
    em.sensitivity(emu)
    seconds = time.process_time() - started
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return len(emu.outputs), emu.structure, seconds, peak / 1e9


def in_fresh_process(function, *arguments):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, threadpool_limits, (1,)) as pool:
        return pool.submit(function, *arguments).result()


def report_ishigami(runs, seeds):
    trials = np.array([ishigami_trial(runs, seed) for seed in range(seeds)])
    (estimate, lower, upper), truth = trials.transpose(1, 0, 2), ishigami_indices()
    errors, held = np.abs(estimate - truth), (lower <= truth) & (truth <= upper)
    print(f"Ishigami from {runs} runs, over {seeds} designs\n")
    print("| Index | Analytic | Mean estimate | Largest error | Interval width | Intervals hold |")
    print("|---|--:|--:|--:|--:|--:|")
    for i, name in enumerate(f"{kind} x{j}" for kind in ("first", "total") for j in (1, 2, 3)):
        print(
            f"| {name} | {truth[i]:.3f} | {estimate[:, i].mean():.3f} | {errors[:, i].max():.3f} "
            f"| {(upper - lower)[:, i].mean():.3f} | {held[:, i].sum()} of {seeds} |"
        )
    print(f"\nEvery index within 0.03: {'yes' if errors.max() <= 0.03 else 'NO'}\n", flush=True)


def report_genie(data, sizes, structure):
    with tempfile.TemporaryDirectory() as folder:
        paths = [in_fresh_process(fit_genie, data, n, structure, Path(folder)) for n in sizes]
        rows = [in_fresh_process(measure, path) for path in paths]
    print("Sobol indices of genie, with intervals, on one core\n")
    print("| Outputs | Structure | CPU seconds | Time per output, over the first row's | Peak GB |")
    print("|--:|---|--:|--:|--:|")
    for outputs, title, seconds, peak in rows:
        ratio = seconds / outputs / (rows[0][2] / rows[0][0])
        print(f"| {outputs} | {title} | {seconds:.1f} | {ratio:.2f} | {peak:.2f} |")
    print(f"\nUnder 2 GB: {'yes' if max(row[3] for row in rows) < 2 else 'NO'}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds genie/train.csv")
    parser.add_argument("--outputs", type=int, nargs="+", default=[512, 1024, 2048])
    parser.add_argument("--structure", default="auto", help="for genie")
    parser.add_argument("--runs", type=int, default=200, help="of Ishigami's function")
    parser.add_argument("--seeds", type=int, default=10, help="designs for Ishigami; 0 skips it")
    options = parser.parse_args()
    if options.seeds:
        report_ishigami(options.runs, options.seeds)
    if options.data:
        report_genie(options.data, options.outputs, options.structure)
    else:
        print("Give --data to measure the cost on genie.")


if __name__ == "__main__":
    main()
