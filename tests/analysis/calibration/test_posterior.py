"""Posteriors against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import emulith as em
from emulith._analysis.calibration import inference
from emulith._analysis.calibration.likelihood import CalibrationLikelihood, cholesky
from emulith._analysis.calibration.measurements import read_measurements
from emulith._analysis.calibration.problem import pose

pytestmark = pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
NORMAL = {"a": stats.norm(0, 1), "b": {"dist": "norm", "loc": 0, "scale": 1}}


def matern(x, z, length):
    r = np.sqrt(5) * np.abs(np.subtract.outer(x, z)) / length
    return (1 + r + r**2 / 3) * np.exp(-r)


def assert_like(draws, grid, log_density):
    weights = softmax(log_density)
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert draws.mean() == pytest.approx(mean, abs=0.12 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize("costly", [np.inf, 0])
def test_linear_gaussian_posterior_mode_and_prediction(line, monkeypatch, costly):
    monkeypatch.setattr(inference, "COSTLY", costly)
    count = 12
    x, new = np.linspace(0, 1, count), np.array([0.0, 0.33, 0.9])
    y = 0.5 - x + 0.2 * np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.1, count)
    priors = NORMAL | {"discrepancy_sd": 0.2, "discrepancy_length[x]": 0.3}
    post = em.calibrate(line, {"x": x, "y": y}, noise_sd=0.1, priors=priors, n_jobs=1)

    H, G = np.vander(x, 2, increasing=True), np.vander(new, 2, increasing=True)
    gain = np.linalg.inv(H @ H.T + 0.04 * matern(x, x, 0.3) + 0.01 * np.eye(count))
    mean, cov = H.T @ gain @ y, np.eye(2) - H.T @ gain @ H
    assert post.converged and list(post.draws) == ["a", "b"] and post.nuisance.shape[1] == 0
    np.testing.assert_allclose(post.draws.mean(), mean, atol=0.1 * np.sqrt(cov[0, 0]))
    np.testing.assert_allclose(post.draws.cov(), cov, rtol=0.15)
    np.testing.assert_allclose(post.mode, mean, atol=2e-3)

    found, bias = post.predict({"x": new}), 0.04 * matern(new, x, 0.3)
    for part, link, prior in [
        (found, G @ H.T + bias, 1 + new**2 + 0.04),
        (found.simulator, G @ H.T, 1 + new**2),
        (found.discrepancy, bias, 0.04),
    ]:
        centre, sd = link @ gain @ y, np.sqrt(prior - np.diag(link @ gain @ link.T))
        assert (np.abs(part.mean[:, 0] - centre) < 0.2 * sd).all()
        np.testing.assert_allclose(part.sd[:, 0], sd, rtol=0.15)
        assert (np.abs(part.interval(0.9)[1][:, 0] - centre - 1.645 * sd) < 0.35 * sd).all()


@pytest.mark.parametrize("costly", [np.inf, 0])
def test_the_emulators_uncertainty_is_carried(rough, monkeypatch, costly):
    monkeypatch.setattr(inference, "COSTLY", costly)
    post = em.calibrate(rough, {"u": 0.42}, noise_sd=0.005, discrepancy=False, n_jobs=1)
    runs = rough.runs[0]["t"]
    grid = np.linspace(runs.min(), runs.max(), 2000)
    p = rough.predict(grid)
    sd = np.hypot(p.sd[:, 0], 0.005)
    assert_like(post.draws["t"], grid, stats.norm.logpdf(0.42, p.mean[:, 0], sd))


@pytest.mark.parametrize("noise", ["inferred", "each", "within rows", "all cells"])
def test_repeats_and_gaps_reduce_to_the_likelihood_of_every_reading(emulate, noise):
    emu = emulate(
        {"x": (0, 1), "t": (0, 1)},
        12,
        lambda X: {"u": np.sin(4 * X.t * X.x), "v": X.t + X.x},
        kernel=em.kernels.Matern12(),  # Well conditioned, so that rounding cannot hide an error.
    )
    rng, x = np.random.default_rng(0), np.array([0.2, 0.5, 0.2, 0.8, 0.5])
    values = rng.normal(0.7, 0.2, (5, 2))
    values[1, 0] = values[3, 1] = np.nan
    sd, root = rng.uniform(0.1, 0.3, (5, 2)), rng.normal(0, 0.1, (10, 20))
    whole = root @ root.T
    noise_sd, noise_cov, known = {
        "inferred": (None, None, None),
        "each": (sd, None, np.diag(sd.ravel() ** 2)),
        "within rows": (None, whole[:2, :2], np.kron(np.eye(5), whole[:2, :2])),
        "all cells": (None, whole, whole),
    }[noise]
    observed = pd.DataFrame(values, columns=["u", "v"]).assign(x=x)
    problem = pose(
        *read_measurements(emu, observed, None, noise_sd, noise_cov),
        None,
        discrepancy=True,
        scale=False,
    )
    states, seen = problem.space.draw(4, rng), ~np.isnan(values.ravel())
    expected = []
    for _, p in problem.parameters(states).join(problem.nuisance_parameters(states)).iterrows():
        points = emu._fit.encode(pd.DataFrame({"x": [0.2, 0.5, 0.8], "t": p["t"]}))
        rows = [0, 1, 0, 2, 1]
        error = emu._fit.posterior.covariance(points, 3, np.eye(2), True)[0][rows][:, :, rows]
        sizes = np.diag(p[["discrepancy_sd[u]", "discrepancy_sd[v]"]] ** 2)
        cov = error.reshape(10, 10) + np.kron(matern(x, x, p["discrepancy_length[x]"]), sizes)
        if known is None:
            cov += np.diag(np.tile(p[["noise_sd[u]", "noise_sd[v]"]] ** 2, 5))
        else:
            cov += known
        residual = (values - emu._fit.posterior.mean(points)[rows]).ravel()[seen]
        expected.append(stats.multivariate_normal.logpdf(residual, cov=cov[np.ix_(seen, seen)]))
    found = CalibrationLikelihood(problem).log_likelihood(states)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=1e-7)

    some, nuisance = np.array([0, 2, 3]), problem.nuisance(states)
    whole = problem.misfit.covariance(nuisance)
    np.testing.assert_allclose(problem.misfit.variances(nuisance), np.einsum("sii->si", whole))
    part = problem.given(some).misfit.covariance(nuisance)
    np.testing.assert_allclose(part, whole[:, some][:, :, some])


@pytest.mark.parametrize("interpolated", [False, True])
def test_inferred_discrepancy_and_noise_match_quadrature(line, monkeypatch, interpolated):
    monkeypatch.setattr(inference, "COSTLY", 0 if interpolated else np.inf)
    x = np.tile(np.linspace(0, 1, 15), 2)
    y = 0.5 + 0.3 * np.sin(7 * x) + np.random.default_rng(1).normal(0, 0.1, 30)
    priors = {"a": stats.norm(0, 1), "b": 0, "discrepancy_length[x]": 0.3}
    priors |= {"discrepancy_sd": (0.01, 1.5), "noise_sd": (0.03, 0.3)}
    post = em.calibrate(line, {"x": x, "y": y}, priors=priors, chains=2, ess=600, n_jobs=1)
    assert bool(post.notes) == interpolated

    grids = np.linspace(-2, 3, 50), np.linspace(0.01, 1.5, 70), np.linspace(0.03, 0.3, 50)
    a, size, noise = (grid.ravel() for grid in np.meshgrid(*grids))
    values, vectors = np.linalg.eigh(matern(x, x, 0.3))
    variances = np.outer(size**2, values) + noise[:, None] ** 2
    squares = ((y - a[:, None]) @ vectors) ** 2
    density = -0.5 * (np.sum(squares / variances + np.log(variances), axis=1) + a**2)
    assert_like(post.draws["a"], a, density)
    for name, grid in ("discrepancy_sd", size), ("noise_sd", noise):
        assert post.nuisance[name].mean() == pytest.approx(softmax(density) @ grid, rel=0.1)
        assert post.summary().loc[name, "mode"] == pytest.approx(grid[density.argmax()], rel=0.2)


def test_levels_and_scale_factor_match_quadrature(shapes):
    x, y = np.array([0.1, 0.5, 0.9]), np.array([30.5, 31.0, 33.0])
    weights = {"flat": 2, "gentle": 1, "steep": 1}
    post = em.calibrate(
        shapes,
        {"x": x, "y": y},
        noise_sd=1.0,
        discrepancy=False,
        scale=(1, 100),
        priors={"kind": weights, "t": (1.1, 1.9)},
        n_jobs=1,
    )
    t, scale = (g.ravel() for g in np.meshgrid(np.linspace(1.1, 1.9, 200), np.linspace(5, 40, 400)))
    density = np.array(
        [
            np.log(weight) - 0.5 * np.sum((y - scale[:, None] * (t[:, None] + slope * x)) ** 2, 1)
            for weight, slope in zip(weights.values(), (0, 0.3, 2), strict=True)
        ]
    )
    found, expected = post.probabilities["kind"][list(weights)], softmax(density).sum(axis=1)
    np.testing.assert_allclose(found, expected, atol=0.04)
    assert 0 < found["steep"] < 1e-6
    assert_like(post.draws["scale"], np.tile(scale, 3), density.ravel())
    assert set(post.draws["kind"]) == {"flat", "gentle"}


def test_levels_alone_are_enumerated(shapes):
    post = em.calibrate(
        shapes,
        {"x": 0.5, "y": 1.6},
        noise_sd=0.2,
        discrepancy=False,
        priors={"t": 1.5},
        ess=100,
        chains=2,
    )
    levels = ["flat", "gentle", "steep"]
    p = shapes.predict({"x": 0.5, "t": 1.5, "kind": levels})
    expected = softmax(stats.norm.logpdf(1.6, p.mean[:, 0], np.hypot(p.sd[:, 0], 0.2)))
    np.testing.assert_allclose(post.probabilities["kind"][levels], expected, rtol=1e-6)
    assert post.mode["kind"] == "gentle" and "gentle" in str(post)


def test_separate_modes_get_their_weights(emulate):
    emu = emulate({"t": (-1, 1)}, 25, lambda X: {"y": X.t**2})
    prior = stats.norm(0.2, 0.5)
    post = em.calibrate(emu, {"y": 0.36}, noise_sd=0.003, discrepancy=False, priors={"t": prior})
    expected = softmax(prior.logpdf([0.6, -0.6]))[0]
    assert np.mean(post.draws["t"] > 0) == pytest.approx(expected, abs=0.04)
    assert post.mode["t"] == pytest.approx(0.6, abs=1e-3)


def test_medians_that_do_not_fit_together_are_pointed_out(emulate):
    emu = emulate({"a": (-1, 1), "b": (-1, 1)}, 25, lambda X: {"y": X.a**2 + X.b**2})
    post = em.calibrate(emu, {"y": 0.5}, noise_sd=0.05, discrepancy=False, ess=100, chains=2)
    assert "medians do not fit" in post.notes[0]
    assert np.sum(post.mode**2) == pytest.approx(0.5, abs=0.02)


def test_transformed_constant_and_hopeless_outputs(emulate):
    def simulate(X):
        return {"y": np.exp(4 * X.t), "flat": 2.0, "lost": np.where(X.index == 0, 1.0, np.nan)}

    emu = emulate({"t": (0, 1)}, 15, simulate, transform={"y": "log"})
    with pytest.warns(em.EmulithWarning, match="cannot predict 'lost'"):
        post = em.calibrate(emu, [7.0, 2.0, 1.0], noise_sd=[0.5, 0, 1], discrepancy=False)
    grid = np.linspace(0.3, 0.7, 500)
    assert_like(post.draws["t"], grid, stats.norm.logpdf(7, np.exp(4 * grid), 0.5))
    np.testing.assert_allclose(post.predict().mean[0], [7, 2, np.nan], rtol=0.03)


def test_a_covariance_spoilt_by_rounding_is_repaired():
    spoilt = np.ones((3, 3)) - 1e-14 * np.eye(3)
    factors = cholesky(np.array([np.eye(3), spoilt]))
    np.testing.assert_allclose(factors @ factors.mT, [np.eye(3), spoilt], atol=1e-11)
