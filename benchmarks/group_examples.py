"""Examples 1 and 2 of Roustant et al. (2020), and the search for groups of shuffled levels.

python benchmarks/group_examples.py [--only STUDY] [--designs N] [--peers PATH_TO_PYTHON]
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import emulith as em
from emulith import kernels as k

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "examples"))

from simulators.functions import example_1, example_2  # noqa: E402

FIRST_NINE, LAST_FOUR = list(range(1, 10)), [10, 11, 12, 13]
FIVE = [FIRST_NINE, [10], [11], [12], [13]]
MODELS_1 = {
    "1 group": k.CompoundSymmetry("u"),
    "2 groups": k.Group("u", [FIRST_NINE, LAST_FOUR]),
    "5 groups, common covariance": k.Group("u", FIVE, between="common"),
    "5 groups, general": k.Group("u", FIVE),
    "13 groups": k.General("u"),
    "ordinal, cosine": k.Ordinal("u", kernel="cosine"),
    'groups="auto"': k.Group("u", "auto"),
    "no kernel given": None,
}
MODELS_2 = {
    "2 groups": k.Group("u", [[1, 2, 3, 4], [5, 6, 7, 8, 9, 10]], within=["compound", "general"]),
    "3 groups": k.Group("u", [[1, 2, 3, 4], [5, 6, 7], [8, 9, 10]]),
}
LEVELS, RUNS_PER_LEVEL = 20, 5
STUDIES, PEERS = ("example-1", "peers", "example-2", "shuffled"), ("BoTorch", "SMT")


def sliced(seed):
    return em.design(example_1.inputs, 39, method="sliced", seed=seed)


def stratified(seed):
    """30 regularly spaced points. Each level has one in each third of the range."""
    rng = np.random.default_rng(seed)
    levels = np.concatenate([1 + rng.permutation(10) for _ in range(3)])
    return pd.DataFrame({"x": np.linspace(0, 1, 30), "u": pd.Categorical(levels)})


def grid(problem):
    levels = problem.inputs["u"]
    return pd.DataFrame(
        {"x": np.tile(np.linspace(0, 1, 100), len(levels)), "u": np.repeat(levels, 100)}
    )


def q2(predicted, truth):
    return 1 - np.mean((predicted - truth) ** 2) / np.var(truth)


def fit(runs, values, levels):
    kernel = None if levels is None else k.Matern52("x") * levels
    return em.fit(runs, values, kernel=kernel, n_jobs=1)


def level_facts(emulator):
    return emulator._fit.model.parts()[0].facts.levels[0]


def trial(problem, runs, levels):
    """Q2, the coverage of 95% intervals, and seconds to fit."""
    began = time.perf_counter()
    emulator = fit(runs, problem.simulate(runs), levels)
    seconds, points = time.perf_counter() - began, grid(problem)
    prediction, truth = emulator.predict(points), problem.simulate(points).to_numpy()
    lower, upper = prediction.interval(0.95)
    return q2(prediction.mean, truth), np.mean((lower <= truth) & (truth <= upper)), seconds


def exclusion(seed):
    """For each model: the waves' mean covariance over their variance, and the largest
    correlation between a line and a wave."""
    runs, figures = stratified(seed), []
    for levels in MODELS_2.values():
        facts = level_facts(fit(runs, example_2.simulate(runs), levels))
        waves = facts.covariance[4:, 4:]
        figures += [waves.mean() / waves.diagonal().mean(), np.abs(facts.correlation[:4, 4:]).max()]
    return figures


def hidden_groups(count, own, seed):
    """Whether the groups were found exactly, and how many. Every level is its group's random
    function plus `own` times one of its own."""
    rng = np.random.default_rng([count, seed])
    labels = rng.permutation(np.arange(LEVELS) % count)
    inputs = {"x": (0, 1), "u": list(range(LEVELS))}
    runs = em.design(inputs, LEVELS * RUNS_PER_LEVEL, method="sliced", seed=seed)
    x, u = runs["x"].to_numpy(), runs["u"].to_numpy(dtype=int)
    rates, phases = rng.normal(0, 5, (count + LEVELS, 20)), rng.uniform(0, 7, (count + LEVELS, 20))

    def function(which):
        return np.cos(rates[which] * x[:, None] + phases[which]).sum(axis=1)

    values = function(labels[u]) + own * function(count + u)
    found = level_facts(fit(runs, values, k.Group("u", "auto"))).groups
    truth = {frozenset(map(str, np.flatnonzero(labels == g))) for g in range(count)}
    return set(map(frozenset, found)) == truth, len(found)


def peer_trials(python, peer, designs, seconds):
    """As `trial`, for as many of the same designs as the peer finishes in the time."""
    points = grid(example_1)
    tables = [sliced(seed) for seed in range(designs)]
    job = {
        "points": points.to_numpy(dtype=float).tolist(),
        "designs": [t.join(example_1.simulate(t)).to_numpy(dtype=float).tolist() for t in tables],
    }
    command = [python, HERE / "group_peers.py", peer]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        output = subprocess.run(
            command,
            input=json.dumps(job).encode(),
            stdout=subprocess.PIPE,
            env=environment,
            timeout=seconds,
            check=True,
        ).stdout
    except subprocess.TimeoutExpired as stopped:
        output = stopped.stdout or b""
    truth, rows = example_1.simulate(points)["y"].to_numpy(), []
    for line in output.split(b"\n")[:-1]:
        mean, sd, took = map(np.array, json.loads(line))
        rows.append((q2(mean, truth), np.mean(np.abs(mean - truth) <= 1.96 * sd), float(took)))
    return rows


def print_trials(title, results):
    print(f"\n### {title}\n\n| Model | Designs | Median Q2 | Quartiles | Coverage | Seconds |")
    print("|---|---|---|---|---|---|")
    for name, rows in results.items():
        if not rows:
            print(f"| {name} | 0 | out of time | | | |")
            continue
        scores, coverage, seconds = np.transpose(rows)
        low, middle, high = np.quantile(scores, [0.25, 0.5, 0.75])
        print(
            f"| {name} | {len(rows)} | {middle:.3f} | {low:.3f} to {high:.3f} "
            f"| {coverage.mean():.2f} | {np.median(seconds):.2f} |",
            flush=True,
        )


def print_exclusion(pool, seeds):
    medians = np.median(pool(delayed(exclusion)(seed) for seed in seeds), axis=0).reshape(-1, 2)
    print("\n### The exclusion property, as medians\n")
    print("| Model | Mean covariance of the waves | Largest correlation of a line and a wave |")
    print("|---|---|---|")
    for name, (mean, largest) in zip(MODELS_2, medians, strict=True):
        print(f"| {name} | {mean:.3f} | {largest:.2f} |", flush=True)


def print_hidden_groups(pool, seeds):
    print(f"\n### {LEVELS} shuffled levels, {RUNS_PER_LEVEL} runs each\n")
    print("| True groups | Size of a level's own part | Trials | Found exactly | Mean number |")
    print("|---|---|---|---|---|")
    for count, own in [(1, 0.2), (1, 1.0), (1, 10.0), (3, 0.2), (4, 0.2), (5, 0.2)]:
        exact, found = np.transpose(pool(delayed(hidden_groups)(count, own, s) for s in seeds))
        print(f"| {count} | {own:g} | {len(seeds)} | {exact.sum()} | {found.mean():.2f} |")


def trials(pool, seeds, problem, design, models):
    return {
        name: pool(delayed(trial)(problem, design(seed), levels) for seed in seeds)
        for name, levels in models.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=STUDIES)
    parser.add_argument("--designs", type=int, default=100)
    parser.add_argument("--peers", type=Path, help="a Python that has BoTorch and SMT")
    parser.add_argument("--peer-seconds", type=float, default=50, help="for all of a peer's fits")
    options = parser.parse_args()
    seeds, studies = range(options.designs), [options.only] if options.only else STUDIES
    with Parallel(n_jobs=-1) as pool:
        if "example-1" in studies:
            results = trials(pool, seeds, example_1, sliced, MODELS_1)
            print_trials("Example 1: sliced designs of 39 runs", results)
        if "peers" in studies and options.peers:
            limits = options.designs, options.peer_seconds
            rows = pool(delayed(peer_trials)(options.peers, peer, *limits) for peer in PEERS)
            print_trials("Other libraries on the same designs", dict(zip(PEERS, rows, strict=True)))
        if "example-2" in studies:
            results = trials(pool, seeds, example_2, stratified, MODELS_2)
            print_trials("Example 2: stratified designs of 30 runs", results)
            print_exclusion(pool, seeds[:20])
        if "shuffled" in studies:
            print_hidden_groups(pool, seeds[:20])


if __name__ == "__main__":
    main()
