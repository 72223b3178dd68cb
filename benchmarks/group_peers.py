"""BoTorch and SMT on Example 1, for group_examples.py, which runs this in their own Python.

Reads designs and test points as JSON, and prints a line for each design as it finishes.
"""

import contextlib
import json
import sys
import time
import warnings

import numpy as np

LEVELS = 13


def botorch(X, y):
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import MixedSingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    model = MixedSingleTaskGP(torch.tensor(X), torch.tensor(y[:, None]), cat_dims=[1])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def predict(points):
        with torch.no_grad():
            posterior = model.posterior(torch.tensor(points), observation_noise=True)
            return posterior.mean.numpy(), posterior.variance.numpy()

    return predict


def smt(X, y):
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    space = DesignSpace([FloatVariable(0, 1), CategoricalVariable(list(map(str, range(LEVELS))))])
    model = KRG(
        design_space=space,
        categorical_kernel=MixIntKernelType.GOWER,
        corr="matern52",
        hyper_opt="Cobyla",
        print_global=False,
    )
    model.set_training_values(X, y)
    model.train()
    return lambda points: (model.predict_values(points), model.predict_variances(points))


def main():
    warnings.simplefilter("ignore")
    fit, job = {"BoTorch": botorch, "SMT": smt}[sys.argv[1]], json.load(sys.stdin)
    from_zero = np.array([0, 1])
    for table in map(np.array, job["designs"]):
        with contextlib.redirect_stdout(sys.stderr):
            began = time.perf_counter()
            predict = fit(table[:, :2] - from_zero, table[:, 2])
            seconds = time.perf_counter() - began
            mean, variance = predict(np.array(job["points"]) - from_zero)
        sd = np.sqrt(np.maximum(variance, 0))
        print(json.dumps([mean.ravel().tolist(), sd.ravel().tolist(), seconds]), flush=True)


if __name__ == "__main__":
    main()
