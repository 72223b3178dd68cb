"""Each library's Gaussian process behind one interface, and the process that times one of them.

A model takes inputs (runs, inputs) in the unit cube, standardised outputs (runs, outputs) and
whether to estimate noise. It returns a function from points to the means and variances of new
runs. All have a Matern 5/2 kernel with a length for each input, except emulith's default and
surmise, which has only its own.
Other options are the library's defaults unless a comment says why not.

This file runs in the peers' environment too, so it needs only NumPy until a model is called.
"""

import json
import resource
import signal
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

BATCH = 2000
"""Points in one call. Several peers would run out of memory on 100,000 at once."""

REPEAT_SECONDS = 4
"""A quick fit is repeated for so long, and its median time is taken."""

SMALL_BATCH = {"libkriging": 200, "botorch": 400}
"""Their cost grows with the square of the points in one call, so they do best on few."""


def emulith(X, Y, noisy, **options):
    import emulith as em

    # Noise is always estimated, as that is the default.
    model = em.fit(X, Y, n_jobs=1, **options)

    def predict(points):
        """The variance is that of a normal distribution with the same 95% interval's width."""
        prediction = model.predict(points)
        mean, (lower, upper) = prediction.mean, prediction.interval(0.95)
        return mean, ((upper - lower) / (2 * 1.96)) ** 2

    return predict


def per_output(fit_one):
    """For a library that models one output at a time."""

    def fit(X, Y, noisy):
        models = [fit_one(X, np.ascontiguousarray(y), noisy) for y in Y.T]

        def predict(points):
            moments = np.array([[np.ravel(part) for part in model(points)] for model in models])
            return moments[:, 0].T, moments[:, 1].T

        return predict

    return fit


@per_output
def gpflash(X, y, noisy):
    from gpflash import GaussianProcess

    model = GaussianProcess().fit(X, y, sig2_f_val=-1.0 if noisy else 0.0)
    noise = model.hp_val_struct().hp_sig2_f_val if noisy else 0.0

    def predict(points):
        prediction = model.predict(points)
        return prediction.mean_post_vec, prediction.var_post_vec + noise

    return predict


@per_output
def libkriging(X, y, noisy):
    from pylibkriging import Kriging

    model = Kriging(y, np.asfortranarray(X), "matern5_2", noise="nugget" if noisy else None)

    def predict(points):
        mean, sd, *_ = model.predict(np.asfortranarray(points), return_stdev=True)
        return mean, sd**2

    return predict


@per_output
def egobox(X, y, noisy):
    from egobox import CorrelationSpec, Gpx

    model = Gpx.builder(corr_spec=CorrelationSpec.MATERN52, seed=0).fit(X, y)

    def predict(points):
        mean, sd = model.predict(points, return_std=True)
        return mean, sd**2

    return predict


@per_output
def scikit_learn(X, y, noisy):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    kernel = ConstantKernel() * Matern(np.ones(X.shape[1]), nu=2.5)
    # With the default alpha, smooth functions end in failed factorisations.
    model = GaussianProcessRegressor(kernel + WhiteKernel(0.01) if noisy else kernel, alpha=1e-8)
    model.fit(X, y)

    def predict(points):
        mean, sd = model.predict(points, return_std=True)
        return mean, sd**2

    return predict


@per_output
def smt(X, y, noisy):
    from smt.surrogate_models import KRG

    model = KRG(corr="matern52", eval_noise=noisy, print_global=False, seed=0)
    model.set_training_values(X, y)
    model.train()
    return lambda points: (model.predict_values(points), model.predict_variances(points))


@per_output
def botorch(X, y, noisy):
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    values = torch.tensor(y[:, None])
    model = SingleTaskGP(
        torch.tensor(X),
        values,
        # Inferred noise has a floor of 1e-4, so exact values are given a small known variance.
        train_Yvar=None if noisy else torch.full_like(values, 1e-6),
        covar_module=get_covar_module_with_dim_scaled_prior(X.shape[1], use_rbf_kernel=False),
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def predict(points):
        with torch.no_grad():
            posterior = model.posterior(torch.tensor(points), observation_noise=True)
            return posterior.mean.numpy(), posterior.variance.numpy()

    return predict


def surmise(X, Y, noisy):
    import surmise

    surmise.set_RNG(np.random.default_rng(0))
    outputs = np.arange(Y.shape[1], dtype=float)[:, None]
    model = surmise.emulator(x=outputs, theta=X, f=Y.T, method="PCGP")

    def predict(points):
        prediction = model.predict(x=outputs, theta=points)
        return prediction.mean().T, prediction.var().T

    return predict


@per_output
def dgpsi(X, y, noisy):
    import dgpsi

    np.random.seed(0)  # noqa: NPY002  (it draws its ordering from the global generator)
    dgpsi.nb_seed(0)
    kernel = dgpsi.kernel(np.ones(X.shape[1]), name="matern2.5", scale_est=True, nugget_est=noisy)
    model = dgpsi.gp(X, y[:, None], kernel, vecchia=True)
    model.train()
    return model.predict


MODELS = {
    "emulith-default": emulith,
    "emulith": partial(emulith, structure="independent"),
    "emulith-vecchia": partial(emulith, structure="independent", solver="vecchia"),
    "gpflash": gpflash,
    "libkriging": libkriging,
    "egobox": egobox,
    "scikit-learn": scikit_learn,
    "smt": smt,
    "botorch": botorch,
    "surmise": surmise,
    "dgpsi": dgpsi,
}
WARM_UP_RUNS = {"emulith-default": 300, "emulith": 300, "emulith-vecchia": 600, "dgpsi": 100}
"""Enough to reach every compiled loop. The other models have only imports to get through."""


def peak_megabytes():
    """Linux lets `ru_maxrss` inherit the parent's peak, so there the process's own is read."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def time_predictions(predict, tests, points, batch, budget):
    """Means and variances at the test points, and the seconds for `points` in all. Once the
    budget is spent, that time is scaled up from the points done so far."""
    rng, started = np.random.default_rng(2), time.perf_counter()
    parts = [predict(tests[i : i + batch]) for i in range(0, len(tests), batch)]
    done = len(tests)
    while done < points and time.perf_counter() - started < budget:
        count = min(batch, points - done)
        predict(rng.random((count, tests.shape[1])))
        done += count
    seconds = (time.perf_counter() - started) * points / done
    return *map(np.concatenate, zip(*parts, strict=True)), seconds, done


def measure(name, data, limit, points, budget):
    """An alarm that nothing handles ends the process, even inside a peer's compiled code."""
    fit, X, Y, noisy = MODELS[name], data["X"], data["Y"], bool(data["noisy"])
    few = WARM_UP_RUNS.get(name, 20)
    fit(X[:few], Y[:few, :1], noisy)(data["X_test"][:50])
    idle = peak_megabytes()
    signal.setitimer(signal.ITIMER_REAL, limit)
    started = time.perf_counter()
    predict = fit(X, Y, noisy)
    times = [time.perf_counter() - started]
    while sum(times) < REPEAT_SECONDS:
        started = time.perf_counter()
        fit(X, Y, noisy)
        times.append(time.perf_counter() - started)
    signal.setitimer(signal.ITIMER_REAL, limit + budget)
    tests, batch = data["X_test"], SMALL_BATCH.get(name, BATCH)
    mean, variance, seconds, done = time_predictions(predict, tests, points, batch, budget)
    signal.setitimer(signal.ITIMER_REAL, 0)
    errors = mean - data["Y_test"]
    return {
        "fit": float(np.median(times)),
        "predict": seconds,
        "scaled": done < points,
        "memory": peak_megabytes(),
        "idle_memory": idle,
        "error": float(np.mean(np.sqrt(np.mean(errors**2, axis=0)) / data["Y_test"].std(axis=0))),
        "coverage": float(np.mean(errors**2 <= 1.96**2 * variance)),
    }


if __name__ == "__main__":
    import joblib

    warnings.simplefilter("ignore")
    model_name, folder, *numbers = sys.argv[1:]
    with joblib.parallel_config(n_jobs=1):
        figures = measure(
            model_name, dict(np.load(f"{folder}/data.npz")), *map(json.loads, numbers)
        )
    Path(folder, "figures.json").write_text(json.dumps(figures))
