"""Time and memory of the exact solver, each beside a floor or a limit.

    python benchmarks/core_costs.py [--only likelihood one_point]

Each study runs in a process of its own, so that peak memory is its alone.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

import emulith as em
from emulith import kernels as k
from emulith._gp.likelihood import Likelihood
from emulith._gp.task import Task
from emulith._gp.trend import Trend
from emulith._solvers.lapack import cholesky
from emulith._tables.runs import Runs


def waves(runs, inputs, outputs):
    rng = np.random.default_rng(0)
    X = rng.random((runs, inputs))
    Y = X @ (rng.standard_normal((inputs, outputs)) * 3 / np.sqrt(inputs))
    return X, np.sin(Y, out=Y)


def seconds(function, repeats=1):
    began = time.perf_counter()
    for _ in range(repeats):
        function()
    return (time.perf_counter() - began) / repeats


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def likelihood_at(runs, inputs, kernel):
    table = Runs.read(*waves(runs, inputs, 1), {}, None)
    task = Task(kernel, table.inputs, Trend(), np.ascontiguousarray(table.points), table.values.T)
    return task, task.parameters.start


def likelihood():
    task, theta = likelihood_at(1000, 8, k.Matern52())
    matrix = task.covariance.matrix(theta[:-2], task.points, task.points) + 1e-3 * np.eye(1000)
    with_curvature, plain = Likelihood(task), Likelihood(task)
    plain._information = lambda *_: None

    def floor(work):
        lapack.dpotrf(work, lower=1, clean=0, overwrite_a=1)
        lapack.dpotri(work, lower=1, overwrite_c=1)

    with threadpool_limits(1):
        times = [
            [
                seconds(partial(floor, np.asfortranarray(matrix))),
                seconds(lambda: plain(theta)),
                seconds(lambda: with_curvature(theta)),
            ]
            for _ in range(41)
        ]
    bare = np.median(times, axis=0)[0]
    _, gradient, curvature = np.median(times / np.array(times)[:, :1], axis=0)
    print(f"n = 1000, 8 inputs, over dpotrf + dpotri ({bare * 1e3:.1f} ms):")
    print(f"  value and gradient {gradient:.2f}, and curvature {curvature:.2f}")


def _evaluation_memory(inputs, kernel):
    task, theta = likelihood_at(50, inputs, kernel)
    Likelihood(task)(theta)
    before, (task, theta) = peak_megabytes(), likelihood_at(3000, inputs, kernel)
    Likelihood(task)(theta)
    arrays = (peak_megabytes() - before) / (8e-6 * 3000**2)
    print(f"n = 3000, {len(theta) - 1} parameters: {arrays:.1f} n x n arrays at the peak")


def memory_few_parameters():
    _evaluation_memory(4, k.Matern52())


def memory_many_parameters():
    _evaluation_memory(40, k.PowerExponential())


def million_points():
    emulator = em.fit(*waves(500, 8, 3), structure="independent")
    points = np.random.default_rng(1).random((1_000_000, 8))
    emulator.predict(points[:100]).interval()
    before, prediction = peak_megabytes(), emulator.predict(points)
    result = (prediction.mean.nbytes + prediction.sd.nbytes) / 1e6
    print(f"A million points: {peak_megabytes() - before - result:.0f} MB beyond the result")


def _many_outputs(structure):
    X, Y = waves(200, 8, 100_000)
    took = seconds(lambda: em.fit(X, Y, structure=structure))
    print(f"{structure}, 200 x 100,000: {took:.1f} s, {peak_megabytes():.0f} MB in all")


def shared_outputs():
    _many_outputs("shared")


def pca_outputs():
    _many_outputs("pca")


def two_cores():
    _two_cores(200, 48)
    _two_cores(500, 24)
    _two_cores(1000, 8)
    _two_cores(200, 8, "auto")
    _two_cores(1000, 1, "auto")
    _two_cores(200, 1, "auto", validate=True)


def _two_cores(runs, outputs, structure="independent", validate=False):
    X, Y = waves(runs, 8, outputs)
    matrix, emulators = np.eye(500) + 0.5, {}

    def work(n_jobs):
        if validate and n_jobs in emulators:
            emulators[n_jobs].validate(n_jobs=n_jobs)
        else:
            emulators[n_jobs] = em.fit(X, Y, structure=structure, n_jobs=n_jobs)

    def floor(n_jobs):
        with threadpool_limits(1), ThreadPoolExecutor(n_jobs) as pool:
            list(pool.map(lambda _: cholesky(matrix.copy()), range(200)))

    jobs = [partial(job, n_jobs) for job in (work, floor) for n_jobs in (1, 2)]
    # The first round also starts the spare process, and is left out.
    times = np.array([[seconds(job) for job in jobs] for _ in range(3)])
    ours, bare = np.median(times[1:, ::2] / times[1:, 1::2], axis=0)
    same = np.array_equal(*(emulator.predict(X[:20]).mean for emulator in emulators.values()))
    print(
        f"{'Validating' if validate else 'Fitting'} {structure}, {outputs} outputs of {runs} runs:"
    )
    print(f"  two cores {ours:.2f}x ({times[0, 0] / times[0, 1]:.2f}x in the first round)")
    print(f"  bare dpotrf {bare:.2f}x, the same result: {same}", flush=True)


def one_point():
    X, Y = waves(50, 4, 3)
    for structure in ("independent", "auto"):
        emulator = em.fit(X, Y, structure=structure)

        def mean(emulator=emulator):
            return emulator.predict(X[:1]).mean

        def both(emulator=emulator):
            prediction = emulator.predict(X[:1])
            return prediction.mean, prediction.sd

        times = [1e6 * np.median([seconds(f, 200) for _ in range(25)]) for f in (mean, both)]
        print(f"One point, {structure}: mean {times[0]:.0f} us, mean and sd {times[1]:.0f} us")


STUDIES = {
    study.__name__: study
    for study in (
        likelihood,
        memory_few_parameters,
        memory_many_parameters,
        million_points,
        shared_outputs,
        pca_outputs,
        two_cores,
        one_point,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    chosen = parser.parse_args().only
    warnings.simplefilter("ignore", em.EmulithWarning)
    if len(chosen) == 1:
        STUDIES[chosen[0]]()
        return
    for name in chosen:
        subprocess.run([sys.executable, __file__, "--only", name], check=True)


if __name__ == "__main__":
    main()
