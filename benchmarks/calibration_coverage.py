"""How often calibration's 90% intervals hold the truth.

Each problem draws the inputs from their prior. "Drawn from the model" also draws the discrepancy's
size and length from their priors, and then the discrepancy. The biased simulator lacks a fixed
term, of which the calibration knows nothing. Of 100 sound intervals, 83 to 97 hold the truth.

    python benchmarks/calibration_coverage.py [--problems 100] [--jobs 2]
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import emulith as em

PRIORS = {"height": (1.0, 2.0), "rate": (1.0, 4.0)}
DISCREPANCY = {
    "discrepancy_sd": stats.lognorm(0.5, scale=0.05),
    "discrepancy_length[x]": stats.lognorm(0.5, scale=0.4),
}
X, NOISE_SD = np.linspace(0, 1, 12), 0.02


def simulator(x, height, rate):
    return height * np.exp(-rate * x)


def drawn_discrepancy(rng):
    sd, length = (prior.rvs(random_state=rng) for prior in DISCREPANCY.values())
    r = np.sqrt(5) * np.abs(X[:, None] - X) / length
    return sd * rng.multivariate_normal(0 * X, (1 + r + r**2 / 3) * np.exp(-r))


def bias(_):
    return 0.15 * X + 0.05 * np.sin(2 * np.pi * X)


CASES = {
    "Drawn from the model": (drawn_discrepancy, {"priors": PRIORS | DISCREPANCY}),
    "Biased simulator, default discrepancy": (bias, {"priors": PRIORS}),
    "Biased simulator, no discrepancy": (bias, {"priors": PRIORS, "discrepancy": False}),
}


def trial(emulator, case, seed):
    """Whether each interval holds the truth, its width, and whether the sampler converged."""
    rng, (discrepancy, options) = np.random.default_rng(seed), CASES[case]
    truth = pd.Series({name: rng.uniform(*ends) for name, ends in PRIORS.items()})
    y = rng.normal(simulator(X, **truth) + discrepancy(rng), NOISE_SD)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.EmulithWarning)
        post = em.calibrate(
            emulator,
            {"x": X, "y": y},
            noise_sd=NOISE_SD,
            ess=400,
            chains=2,
            seed=seed,
            n_jobs=1,
            **options,
        )
    found = post.summary(0.9).loc[truth.index]
    return [*truth.between(found.lower, found.upper), *(found.upper - found.lower), post.converged]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    runs = em.design({"x": (0, 1), "height": (0.9, 2.1), "rate": (0.8, 4.2)}, 50)
    emulator = em.fit(runs, simulator(**runs).rename("y"), structure="shared", n_jobs=args.jobs)
    print(f"| Of {args.problems} problems | `height` covered | `rate` covered ", end="")
    print("| Mean widths | Converged |\n|---|--:|--:|--:|--:|")
    for case in CASES:
        jobs = (joblib.delayed(trial)(emulator, case, seed) for seed in range(args.problems))
        height, rate, *widths, converged = np.sum(joblib.Parallel(args.jobs)(jobs), axis=0)
        shown = ", ".join(f"{width / args.problems:.2f}" for width in widths)
        print(f"| {case} | {height:.0f} | {rate:.0f} | {shown} | {converged:.0f} |", flush=True)


if __name__ == "__main__":
    main()
