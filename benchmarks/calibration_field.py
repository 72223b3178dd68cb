"""The cost of calibrating a field: a step in theta against one Cholesky factorisation.

The plate example, with 2,301 outputs and 100 runs, measured off its grid. A step is the whole
likelihood of one state, emulator included. The sampler evaluates a chain's walkers at a time.

    python benchmarks/calibration_field.py [--measurements 1000]
"""

import argparse
import sys
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

import emulith as em
from emulith._analysis.calibration.likelihood import CalibrationLikelihood
from emulith._analysis.calibration.result import details_of
from emulith._analysis.calibration.sampler import WALKERS

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from plate_calibration import NOISE_SD, TRUTH
from simulators import plate


def seconds(function, number):
    with threadpool_limits(1):
        return min(timeit.repeat(function, number=number, repeat=7)) / number


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--measurements", type=int, default=1000, help="more than 64")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    count, runs = args.measurements, em.design(plate.INPUTS, 100)
    structure = em.structures.OuterProduct(plate.coordinates())
    emulator = em.fit(runs, plate.simulate(runs), structure=structure, n_jobs=args.jobs)
    gauges = em.design({"x": (0.03, 1.47), "y": (0.03, 0.97)}, count, method="sobol")
    measured = plate.measure(TRUTH, gauges, NOISE_SD)["displacement"]

    started = time.perf_counter()
    post = em.calibrate(emulator, measured, at=gauges, noise_sd=NOISE_SD, n_jobs=args.jobs)
    whole = time.perf_counter() - started

    sample, matrix = details_of(post).sample, np.eye(count) + 0.5
    drawn = np.random.default_rng(0).permutation(sample.states)
    cholesky = seconds(lambda: linalg.cholesky(matrix, lower=True, check_finite=False), 3)
    print(f"| N = {count:,}, one thread | Time, µs | Times faster |\n|---|--:|--:|")
    print(f"| One Cholesky factorisation | {1e6 * cholesky:,.0f} | 1 |")
    batches = {
        "An exact step": (
            CalibrationLikelihood(sample.likelihood.problem).log_likelihood,
            drawn[:1],
        ),
        f"An interpolated step, {WALKERS} walkers": (
            sample.likelihood.log_likelihood,
            drawn[:WALKERS],
        ),
        "An interpolated step, alone": (sample.likelihood.log_likelihood, drawn[:1]),
    }
    for name, (function, states) in batches.items():
        step = seconds(partial(function, states), 3) / len(states)
        print(f"| {name} | {1e6 * step:,.0f} | {cholesky / step:.3g} |")
    ess = post.ess.min()
    print("\n| Whole calibration, s | Largest R-hat | Least ESS | ESS per s |\n|--:|--:|--:|--:|")
    print(f"| {whole:.1f} | {post.r_hat.max():.3f} | {ess:,.0f} | {ess / whole:,.0f} |")
    print("", *post.notes, *post.warnings, sep="\n")


if __name__ == "__main__":
    main()
