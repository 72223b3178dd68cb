"""Runs aimed at an optimum, beside BoTorch's and a space-filling design.

    python benchmarks/optimisation.py METHOD [--seeds 20] >> results.csv
    python benchmarks/optimisation.py --summary results.csv

Each method starts from the same Latin hypercube and adds batches of four. The time is that of
fitting and choosing, on one thread. "botorch" needs that library, and not emulith.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from optimisation_problems import PROBLEMS

BATCH = 4


def by_emulith(problem, X, seed, structure):
    import emulith as em

    names = [f"x{i}" for i in range(X.shape[1])]
    levels = [names[i] for i in problem.categorical]
    whole = {name: int for name, size in zip(names, problem.sizes, strict=True) if size}
    inputs = {n: range(s) if s else (0, 1) for n, s in zip(names, problem.sizes, strict=True)}
    frame, Y = pd.DataFrame(X, columns=names).astype(whole), problem.function(X)
    emulator = em.fit(frame, Y, structure=structure, categorical=levels, n_jobs=1)
    limits = {f"y{i}": (None, 0) for i in range(1, Y.shape[1])}
    inputs = {name: form for name, form in inputs.items() if name not in levels}
    new = em.propose(emulator, BATCH, inputs=inputs, minimise="y0", subject_to=limits, seed=seed)
    return new.astype(float).to_numpy()


def by_botorch(problem, X, seed):
    """Its default models, and its log expected improvement for a batch."""
    import torch
    from botorch import acquisition, models, optim
    from botorch.fit import fit_gpytorch_mll
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    x, y = torch.tensor(X), torch.tensor(problem.function(X))
    bounds = torch.tensor(
        [[0.0] * X.shape[1], [max(size - 1.0, 1.0) for size in problem.sizes]]
    ).double()
    if problem.categorical:
        numeric = [i for i in range(X.shape[1]) if i not in problem.categorical]
        scaling = Normalize(X.shape[1], indices=numeric, bounds=bounds[:, numeric])
        model = models.MixedSingleTaskGP(x, y, list(problem.categorical), input_transform=scaling)
    else:
        model = models.SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    feasible = (y[:, 1:] <= 0).all(dim=1)
    criterion = acquisition.qLogExpectedImprovement(
        model,
        best_f=-y[feasible, 0].min() if feasible.any() else -y[:, 0].max(),
        objective=acquisition.GenericMCObjective(lambda draws, X=None: -draws[..., 0]),
        constraints=[lambda draws, i=i: draws[..., i] for i in range(1, y.shape[1])] or None,
    )
    effort = {"q": BATCH, "num_restarts": 10, "raw_samples": 512}
    if not any(problem.sizes):
        return optim.optimize_acqf(criterion, bounds, **effort)[0].numpy()
    values = {i: [*map(float, range(size))] for i, size in enumerate(problem.sizes) if size}
    levels = {i: values.pop(i) for i in problem.categorical}
    found = optim.optimize_acqf_mixed_alternating(criterion, bounds, values, levels, **effort)
    return found[0].detach().numpy()


METHODS = {
    "default": lambda *given: by_emulith(*given, "auto"),
    "independent": lambda *given: by_emulith(*given, "independent"),
    "botorch": by_botorch,
    "design": None,
}


def trial(problem, method, seed):
    """The regret, and the seconds."""
    if method is None:
        return problem.regret(problem.design(problem.first_runs + BATCH * problem.batches, seed)), 0
    X, began = problem.design(problem.first_runs, seed), time.process_time()
    for batch in range(problem.batches):
        X = np.vstack([X, method(problem, X, 100 * seed + batch)])
    return problem.regret(X), time.process_time() - began


def summary(path):
    table = pd.read_csv(path, names=["problem", "method", "seed", "regret", "seconds"])
    groups = table.groupby(["problem", "method"])
    found = groups["regret"].quantile([0.25, 0.5, 0.75], interpolation="midpoint").unstack()
    print(
        found.assign(seeds=groups.size(), seconds=groups["seconds"].mean()).to_string(
            float_format="{:.3g}".format
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("method", nargs="?", choices=METHODS)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--summary", metavar="FILE")
    options = parser.parse_args()
    if options.summary:
        return summary(options.summary)
    warnings.simplefilter("ignore")
    if method := METHODS[options.method]:  # Loads the libraries before any timing.
        method(PROBLEMS["Branin"], PROBLEMS["Branin"].design(10, 0), 0)
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for name in options.only:
            print(
                name,
                options.method,
                seed,
                *trial(PROBLEMS[name], method, seed),
                sep=",",
                flush=True,
            )
    return None


if __name__ == "__main__":
    main()
