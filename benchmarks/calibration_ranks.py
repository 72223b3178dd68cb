"""Simulation-based calibration (Talts et al. 2018) of every way in which a posterior is computed.

Each trial draws every unknown from its prior, and measurements from the model as it is stated,
emulator's error included. The rank of the truth among the posterior's draws is then uniform if
the posterior is right. Ranks are taken of each parameter, and of the log likelihood, which is
sensitive to how they go together (Modrak et al. 2023). Ties are broken at random.

A test needs about 100 trials to see a moderate fault, so the default's rows with few trials show
only a gross one. The last row pools them all.

    python benchmarks/calibration_ranks.py [--trials 200] [--cases "curve, 129"] [--jobs 2]
"""

import argparse
import time
import warnings
from functools import cache

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import emulith as em
from emulith._analysis.calibration import inference
from emulith._analysis.calibration.likelihood import CalibrationLikelihood
from emulith._analysis.calibration.measurements import read_measurements
from emulith._analysis.calibration.problem import pose
from emulith._analysis.calibration.result import details_of

NOISE_SD, DRAWS = 0.05, 99
# The simulator, the number of measurements, a setting that forces a route, and the default trials.
CASES = {
    "curve, 10": ("curve", 10, {}, 30),
    "curve, 10, interpolated": ("curve", 10, {"COSTLY": 0}, 8),
    "curve, 10, weighed": ("curve", 10, {"COSTLY": 0, "TOLERANCE": 0}, 8),
    "curve, 64": ("curve", 64, {}, 5),
    "curve, 65": ("curve", 65, {}, 5),
    "curve, 128": ("curve", 128, {}, 5),
    "curve, 129": ("curve", 129, {}, 5),
    "curve, 1000": ("curve", 1000, {}, 1),
    "levels, 10": ("levels", 10, {}, 15),
    "levels, 129": ("levels", 129, {}, 5),
    "field, 10": ("field", 10, {}, 15),
    "field, 129": ("field", 129, {}, 5),
    "field, 1000": ("field", 1000, {}, 1),
}


@cache
def emulator_of(kind):
    """Of stand-in simulators, in which the inputs call for discrepancies of different sizes."""
    options = {"restarts": 0, "n_jobs": 1}
    if kind == "field":
        runs, x = em.design({"height": (1, 2), "rate": (1, 4)}, 14), np.linspace(0, 1, 25)
        values = runs[["height"]].to_numpy() * np.sin(runs[["rate"]].to_numpy() * x)
        structure = em.structures.OuterProduct(pd.DataFrame({"x": x}))
        return em.fit(runs, values, structure=structure, **options)
    forms = {"form": ["wavy", "tilted"]} if kind == "levels" else {}
    runs = em.design({"x": (0, 1), "t": (0, 1)} | forms, 40)
    wavy = (runs["form"] == "wavy").to_numpy() if forms else runs["t"]
    extra = wavy * 0.06 * np.sin(9 * runs["x"]) + (1 - wavy) * 0.15 * (1 + runs["x"])
    y = np.sin((2.5 + runs["t"]) * runs["x"]) + extra
    return em.fit(runs, y.rename("y"), structure="shared", **options)


def trial(case, seed):
    """The ranks as shares, the route, whether it converged, and its seconds."""
    (kind, count, settings, _), rng = CASES[case], np.random.default_rng([seed, *case.encode()])
    emulator, x = emulator_of(kind), (np.arange(count) + 0.5) / count
    at = x if kind == "field" else None

    def table(y):
        return y if kind == "field" else {"x": x, "y": y}

    usual = {name: getattr(inference, name) for name in settings}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.EmulithWarning)
        read = read_measurements(emulator, table(0 * x), at, NOISE_SD, None)
        blank = CalibrationLikelihood(pose(*read, None, discrepancy=True, scale=False))
        truth = blank.space.draw(1, rng)
        scales, residuals = blank.residuals(truth)
        y = rng.multivariate_normal(
            -residuals[0], blank.covariances(truth, scales)[0], method="cholesky"
        )
        vars(inference).update(settings)
        started = time.process_time()
        options = {"noise_sd": NOISE_SD, "ess": 200, "chains": 2, "seed": seed, "n_jobs": 1}
        post = em.calibrate(emulator, table(y), at=at, **options)
        seconds = time.process_time() - started
        vars(inference).update(usual)
    sample, exact = details_of(post).sample, CalibrationLikelihood(details_of(post).problem)
    states = np.vstack([truth, rng.choice(sample.states, DRAWS, replace=False)])
    values = pd.DataFrame(states, columns=[p.name for p in exact.space.free])
    values["log likelihood"] = exact.log_likelihood(states)
    below, level = (values < values.iloc[0]).sum(), (values == values.iloc[0]).sum()
    ranks = (below + level * rng.random(len(level))) / len(values)
    route = "weighed" if sample.efficiency else "interpolated" if sample.log_error else "exact"
    return ranks, route, post.converged, seconds


def row(name, results):
    ranks, routes, converged, seconds = zip(*results, strict=True)
    ranks = pd.DataFrame(ranks)
    p = ranks.apply(lambda column: stats.kstest(column.dropna(), "uniform").pvalue)
    every = ranks.to_numpy()[ranks.notna().to_numpy()]
    used = ", ".join(f"{n} {route}" for route, n in pd.Series(routes).value_counts().items())
    return (
        f"| {name} | {used} | {sum(converged)} | {np.mean(np.abs(every - 0.5) < 0.45):.2f} "
        f"| {min(1, p.min() * len(p)):.3f} | {np.mean(seconds):.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, help="of each case; by default fewer of costly ones")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--jobs", type=int, default=-1)
    args, everything = parser.parse_args(), []
    print("p is the least Kolmogorov-Smirnov p-value of the ranks, times the number of tests.\n")
    print("| Simulator, measurements | Trials | Converged | In 90% intervals | p | Core-seconds |")
    print("|---|---|--:|--:|--:|--:|")
    for case in args.cases:
        seeds = range(args.trials or CASES[case][-1])
        results = joblib.Parallel(args.jobs)(joblib.delayed(trial)(case, seed) for seed in seeds)
        print(row(case, results), flush=True)
        everything += results
    print(row("All", everything))


if __name__ == "__main__":
    main()
