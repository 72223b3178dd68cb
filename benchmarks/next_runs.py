"""Proposed runs against a space-filling design of the same size.

The proposed design starts from half the runs in a Latin hypercube and adds the rest in batches.
The rivals are one optimised Latin hypercube of all the runs, and the same start with a second one.
Every final design is fitted afresh in the same way.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import emulith as em

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))

from simulators import functions

RUNS = {"ishigami": 60, "otl_circuit": 40, "piston": 50, "borehole": 50}
TEST_RUNS = 2048


def trial(name, seed, batches, structure):
    """The test errors over the output's standard deviation: proposed, one hypercube, two."""
    problem, runs = getattr(functions, name), RUNS[name]

    def fit(X):
        return em.fit(X, problem.simulate(X), structure=structure, seed=seed, n_jobs=1)

    start = em.design(problem.inputs, runs // 2, seed=seed)
    emu, chosen, added = fit(start), [start], runs - len(start)
    for number, batch in enumerate(np.array_split(np.arange(added), batches)):
        if number:
            emu = emu.update(chosen[-1], problem.simulate(chosen[-1]), n_jobs=1)
        chosen.append(em.propose(emu, len(batch), inputs=problem.inputs, seed=100 * seed + number))
    designs = [
        pd.concat(chosen, ignore_index=True),
        em.design(problem.inputs, runs, seed=seed),
        pd.concat([start, em.design(problem.inputs, added, seed=seed + 5000)], ignore_index=True),
    ]
    test = em.design(problem.inputs, TEST_RUNS, method="sobol", seed=10_000)
    truth = problem.simulate(test).to_numpy()
    return [
        np.sqrt(np.mean((fit(X).predict(test).mean - truth) ** 2)) / truth.std() for X in designs
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--functions", nargs="+", choices=list(RUNS), default=list(RUNS))
    parser.add_argument("--batches", type=int, default=2)
    parser.add_argument("--structure", default="auto")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    print(f"Median test error over the output's sd, from {options.seeds} seeds\n")
    print(
        "| Function | Runs | Proposed | One hypercube | Two hypercubes "
        "| Proposed beats one | Proposed beats two |\n|---|--:|--:|--:|--:|--:|--:|"
    )
    for name in options.functions:
        jobs = (
            delayed(trial)(name, seed, options.batches, options.structure)
            for seed in range(options.seeds)
        )
        errors = np.array(Parallel(options.jobs)(jobs))
        cells = [f"{error:.4f}" for error in np.median(errors, axis=0)]
        cells += [
            f"{wins} of {len(errors)}" for wins in (errors[:, :1] < errors[:, 1:]).sum(axis=0)
        ]
        print(f"| {name} | {RUNS[name]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
