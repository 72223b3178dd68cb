"""The default emulator on 13 public tables, beside the best peer on each.

    python benchmarks/real_cases.py --data DIR [--only diamond genie] [--resplits 20] [--cost]

Error is the mean over outputs of the test RMSE over the test standard deviation. --cost adds
structure="independent", and the default's time over its time. With --resplits, the training and
test runs are pooled and dealt again so many times, and the means are given instead.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import emulith as em

# The number of inputs, and the best error among gpflash 0.3.0, scikit-learn 1.9.1, BoTorch 0.18.1
# and surmise 1.0.0, each run once with estimated noise on the same split. On the last six tables,
# scikit-learn's extremely randomised trees ran too.
CASES = {
    "diamond": (13, 0.0412),
    "flyer_plate": (11, 0.1907),
    "heavy_ion": (15, 0.2738),
    "fayans": (13, 0.2188),
    "genie": (16, 0.3375),
    "perovskites": (3, 0.2969),
    "suzuki": (4, 0.3461),
    "volcano_conduit": (6, 0.2210),
    "holden_climate": (33, 0.5671),
    "bwr_core": (9, 0.2322),
    "building_energy": (8, 0.1286),
    "irsn_criticality": (5, 0.1782),
    "onera_m6": (50, 0.7361),
}


def split(folder, case, seed=None):
    """Training inputs and outputs, then the test's. A seed deals the runs again."""
    train, test = (pd.read_csv(folder / case / f"{part}.csv") for part in ("train", "test"))
    if seed is not None:
        runs = pd.concat([train, test], ignore_index=True).sample(frac=1, random_state=seed)
        train, test = runs[: len(train)], runs[len(train) :]
    inputs = CASES[case][0]
    return [part for t in (train, test) for part in (t.iloc[:, :inputs], t.iloc[:, inputs:])]


def measure(X, Y, X_test, Y_test, **options):
    began = time.perf_counter()
    emulator = em.fit(X, Y, **options)
    seconds = time.perf_counter() - began
    prediction, actual = emulator.predict(X_test), Y_test.to_numpy()
    lower, upper = prediction.interval(0.95)
    squares = (prediction.mean - actual) ** 2
    return {
        "error": np.mean(np.sqrt(np.nanmean(squares, axis=0)) / np.nanstd(actual, axis=0)),
        "coverage": ((lower <= actual) & (actual <= upper))[~np.isnan(actual)].mean(),
        "pooled RMSE": np.sqrt(np.nanmean(squares)),
        "seconds": seconds,
    }


def given_split(folder, case, cost):
    tables = split(folder, case)
    default = measure(*tables)
    default["over best peer"] = default["error"] / CASES[case][1]
    if cost:
        apart = measure(*tables, structure="independent")
        default["independent's error"] = apart["error"]
        default["cost"] = default["seconds"] / apart["seconds"]
    return default


def resplit(folder, case, count):
    return pd.DataFrame([measure(*split(folder, case, seed)) for seed in range(count)]).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="a folder for each case")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--resplits", type=int, default=0)
    parser.add_argument("--cost", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", em.EmulithWarning)
    measure(*split(options.data, "suzuki"))  # Loads the compiled loops before any timing.
    table = pd.DataFrame(
        {
            case: resplit(options.data, case, options.resplits)
            if options.resplits
            else given_split(options.data, case, options.cost)
            for case in options.only
        }
    ).T
    print(table.to_string(float_format="{:.4g}".format))
    if not options.resplits:
        mean = np.exp(np.log(table["over best peer"]).mean())
        print(f"Geometric mean over the best peer: {mean:.3f}")


if __name__ == "__main__":
    main()
