"""Small chances from the default emulator, on problems of normal inputs with known answers."""

import argparse
import time
import warnings

import numpy as np
from scipy import stats

import emulith as em

PROBLEMS = {
    "Sum of 3": (3, 40, lambda x: x.sum(axis=1), stats.norm(0, 3**0.5)),
    "Sum of 10": (10, 60, lambda x: x.sum(axis=1), stats.norm(0, 10**0.5)),
    "Squared length of 2": (2, 50, lambda x: (x**2).sum(axis=1), stats.chi2(2)),
    "Log-normal of 2": (2, 50, lambda x: np.exp(x @ [0.2, 0.15]), stats.lognorm(0.25)),
}
"""The inputs, the runs, the simulator, and the distribution of its output."""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="designs for each problem")
    parser.add_argument("--chances", type=float, nargs="+", default=[1e-4, 1e-6, 1e-7])
    options = parser.parse_args()
    warnings.simplefilter("ignore", em.EmulithWarning)
    print("| Output | Chance | Estimate over truth | Intervals hold | Upper over lower | Seconds |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, (size, runs, simulate, output) in PROBLEMS.items():
        names, seeds = [f"x{i}" for i in range(size)], range(options.seeds)
        designs = [em.design(dict.fromkeys(names, (-6, 6)), runs, seed=seed) for seed in seeds]
        emulators = [em.fit(X, simulate(X.to_numpy()), n_jobs=1) for X in designs]
        for chance in options.chances:
            normal, started, rows = dict.fromkeys(names, stats.norm()), time.process_time(), []
            for seed, emu in enumerate(emulators):
                found = em.propagate(emu, normal, threshold=output.isf(chance), seed=seed)
                rows.append([s.item() for s in (found.exceedance, *found.exceedance_interval)])
            seconds = (time.process_time() - started) / len(rows)
            ratio, lower, upper = np.transpose(rows) / chance
            print(
                f"| {name} | {chance:.0e} | {ratio.min():.2f} to {ratio.max():.2f} "
                f"| {np.sum((lower <= 1) & (upper >= 1))} of {len(rows)} "
                f"| {np.median(upper / lower):.2f} | {seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
