"""Calibration to real measurements.

DIR holds `flyer_plate` (Walters et al. 2018, from lanl/SEPIA on GitHub), and `heavy_ion` and
`ball_drop` (from bandframework/surmise), and `spotweld` (Bayarri et al. 2007, from the R package
SAVE). Each has `observed.csv`, and all but `ball_drop` have `train.csv`.

    python benchmarks/calibration_real.py --data DIR [--structure shared] [--cases ball_drop]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import emulith as em

GRAVITY = 9.81


def flyer_plate(folder):
    observed = pd.read_csv(folder / "observed.csv")
    return pd.read_csv(folder / "train.csv"), observed, np.sqrt(0.01 * observed)


def heavy_ion(folder):
    table = pd.read_csv(folder / "observed.csv", index_col="output").T
    return pd.read_csv(folder / "train.csv"), table.loc[["mean"]], table.loc[["variance"]] ** 0.5


def convergence(readers, args):
    print("| Case | Parameters | Measurements | Largest R-hat | Least ESS | Fit, s ", end="")
    print("| Calibration, s | ESS per s |\n|---|--:|--:|--:|--:|--:|--:|--:|")
    for read in readers:
        runs, observed, noise_sd = read(args.data / read.__name__)
        X, Y = runs.drop(columns=observed.columns), runs[observed.columns]
        started = time.perf_counter()
        emulator = em.fit(X, Y, structure=args.structure, n_jobs=args.jobs)
        fitted = time.perf_counter()
        post = em.calibrate(emulator, observed, noise_sd=noise_sd, n_jobs=args.jobs)
        seconds, ess = time.perf_counter() - fitted, post.ess.min()
        print(
            f"| {read.__name__} | {X.shape[1]} | {observed.size} | {post.r_hat.max():.3f} "
            f"| {ess:.0f} | {fitted - started:.0f} | {seconds:.0f} | {ess / seconds:.0f} |",
            flush=True,
        )


def ball_drop(args):
    """The simulator has no drag, so real balls fall ever later than it says."""
    observed = pd.read_csv(args.data / "ball_drop" / "observed.csv")
    runs = em.design({"height": (0.1, 4.5), "g": (6.0, 15.0)}, 50)
    times = np.sqrt(2 * runs["height"] / runs["g"]).rename("time")
    emulator, heights = em.fit(runs, times, n_jobs=args.jobs), [1.0, 2.5, 4.25]
    cases = {
        "No discrepancy": {"discrepancy": False},
        "Discrepancy": {},
        "Discrepancy, g known to 1%": {
            "priors": {"g": {"dist": "norm", "loc": GRAVITY, "scale": GRAVITY / 100}}
        },
    }
    columns = " | ".join(f"Delay at {height:g} m, s" for height in heights)
    print(
        f"\n| ball_drop, 90% intervals | g (truly {GRAVITY}) | {columns} |\n|---|--:|--:|--:|--:|"
    )
    for case, options in cases.items():
        post = em.calibrate(emulator, observed, n_jobs=args.jobs, **options)
        g = post.summary().loc["g"]
        ends = np.hstack(post.predict({"height": heights}).discrepancy.interval(0.9))
        delays = " | ".join(f"{low:.2f} to {high:.2f}" if high > low else "" for low, high in ends)
        print(f"| {case} | {g.lower:.2f} to {g.upper:.2f} | {delays} |")


def spotweld(args):
    """Ten welds at each of 12 settings. The prior is the one in the SAVE package's vignette."""
    runs, observed = (
        pd.read_csv(args.data / "spotweld" / f) for f in ("train.csv", "observed.csv")
    )
    X, Y = runs.drop(columns="diameter"), runs["diameter"]
    emulator = em.fit(X, Y, structure=args.structure, n_jobs=args.jobs)
    print(
        "\n| spotweld | Mean of tuning | Median | 90% interval | Noise sd | Converged | Seconds |"
    )
    print("|---|--:|--:|--:|--:|---|--:|")
    for case, discrepancy in {"Discrepancy": True, "No discrepancy": False}.items():
        started, options = (
            time.perf_counter(),
            {"priors": {"tuning": (0.8, 8)}, "n_jobs": args.jobs},
        )
        post = em.calibrate(emulator, observed, discrepancy=discrepancy, **options)
        tuning, noise = (post.summary().loc[name] for name in ("tuning", "noise_sd"))
        print(
            f"| {case} | {tuning['mean']:.2f} | {tuning['median']:.2f} "
            f"| {tuning.lower:.2f} to {tuning.upper:.2f} | {noise['median']:.2f} "
            f"| {post.converged} | {time.perf_counter() - started:.0f} |"
        )


def main():
    cases = ["flyer_plate", "heavy_ion", "ball_drop", "spotweld"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--structure", default="auto")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The measurements say next to nothing")
    if readers := [read for read in (flyer_plate, heavy_ion) if read.__name__ in args.cases]:
        convergence(readers, args)
    if "ball_drop" in args.cases:
        ball_drop(args)
    if "spotweld" in args.cases:
        spotweld(args)


if __name__ == "__main__":
    main()
