"""What a user of the default waits for, on one core: one point, validation and Sobol indices.

    python benchmarks/waiting.py --data DIR [--only one_point validation order sobol]

One point and the Sobol indices are measured beside version 0.1.0, which is taken from this
repository's history. Each version fits its own default.
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
import warnings
from functools import partial
from io import BytesIO
from pathlib import Path

import joblib
import numpy as np
from real_cases import split

import emulith as em

RELEASED = "a7b6f28"


def seconds(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def time_one_point(data, case):
    X, Y, X_test, _ = split(data, case)
    emulator, point = em.fit(X, Y, n_jobs=1), X_test.to_numpy()[0]

    def both():
        prediction = emulator.predict(point)
        return prediction.mean, prediction.sd

    return float(np.median(timeit.repeat(both, number=1, repeat=200)))


def time_sobol(data, case):
    emulator = em.fit(*split(data, case)[:2], n_jobs=1)
    em.propagate(emulator, samples=64)  # Loads the libraries and the compiled loops.
    return seconds(lambda: em.sensitivity(emulator))[1]


def beside_released(function, data, case):
    root = Path(__file__).parents[1]
    command = [sys.executable, __file__, "--data", data, "--time", function.__name__, case]
    archive = subprocess.check_output(["git", "archive", RELEASED, "src"], cwd=root)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        before, now = (
            json.loads(
                subprocess.check_output(command, env=os.environ | {"PYTHONPATH": f"{at}/src"})
            )
            for at in (folder, root)
        )
    print(f"{function.__name__}, {case}: {now:.3g} s, {before / now:.1f} times as fast", flush=True)


def one_point(data):
    for case in ("flyer_plate", "heavy_ion"):
        beside_released(time_one_point, data, case)


def sobol(data):
    beside_released(time_sobol, data, "genie")


def validation(data):
    from peer_trials import simulated

    tables = {
        f"robot arm, {runs} runs": simulated("robot_arm", runs, 0) for runs in (60, 200, 1000)
    }
    tables |= {case: split(data, case)[:2] for case in ("diamond", "flyer_plate", "heavy_ion")}
    em.fit(*simulated("robot_arm", 40, 1), n_jobs=1).validate(n_jobs=1)
    for name, table in tables.items():
        emulator, fit = seconds(partial(em.fit, *table, n_jobs=1))
        ratio = seconds(partial(emulator.validate, n_jobs=1))[1] / fit
        print(f"Validating {name}: {ratio:.1f} times its fit of {fit:.1f} s", flush=True)


def order(data):
    from peer_trials import simulated

    emulator = em.fit(*simulated("robot_arm", 1000, 0), n_jobs=1)
    points = simulated("robot_arm", 20_000, 1)[0]

    def ask(*parts):
        prediction = emulator.predict(points)
        return seconds(lambda: [getattr(prediction, part) for part in parts])[1]

    times = np.array([[ask("mean", "sd"), ask("sd", "mean")] for _ in range(8)])
    first, later = np.split(times[:, 0] / np.median(times[:, 1]), [2])
    print(f"Mean first over sd first: {first[1]:.2f} at first, and then {np.median(later):.2f}")


def main():
    studies = {study.__name__: study for study in (one_point, validation, order, sobol)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="a folder for each table")
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--time", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", em.EmulithWarning)
    with joblib.parallel_config(n_jobs=1):
        if options.time:
            print(json.dumps(globals()[options.time[0]](options.data, options.time[1])))
        for name in () if options.time else options.only:
            studies[name](options.data)


if __name__ == "__main__":
    main()
