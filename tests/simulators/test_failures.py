"""Runs that give no output: their chance, and what keeps away from them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from reference import finite_difference
from scipy import stats

import emulith as em
from emulith import kernels as k
from emulith._emulator import failures
from emulith._gp import ep
from emulith._gp.classifier import ProbitLikelihood
from emulith._tables.inference import infer_inputs

pytestmark = pytest.mark.filterwarnings("ignore:Runs with no output")
QUICK = {"structure": "independent", "n_jobs": 1}
POINTS = np.random.default_rng(3).random((500, 2))


def simulator(X):
    X = np.asarray(X)
    return np.where(X.sum(axis=1) > 1.3, np.nan, np.sin(3 * X[:, 0]) * X[:, 1] + X[:, 1] ** 2)


@cache
def crashing(runs=60):
    X = np.random.default_rng(0).random((runs, 2))
    return em.fit(X, simulator(X), **QUICK)


def test_expectation_propagation_is_close_to_the_exact_orthant_probability():
    mean, signs = np.array([0.3, -0.5, 0.1]), np.array([1.0, 1, -1])
    covariance = np.array([[2.0, 0.9, 0.3], [0.9, 1.5, -0.4], [0.3, -0.4, 1]])
    noisy = (covariance + np.eye(3)) * np.outer(signs, signs)
    exact = stats.multivariate_normal(-signs * mean, noisy, seed=0).cdf(np.zeros(3))
    assert ep.propagate(mean, covariance, signs, 1.0).log_evidence == pytest.approx(
        np.log(exact), abs=5e-3
    )


def test_the_gradient_of_the_evidence(monkeypatch):
    monkeypatch.setattr(ep, "_TOLERANCE", 1e-9)
    points = np.ascontiguousarray(POINTS[:20].T)
    covariance = k.Matern52()._bind(infer_inputs(pd.DataFrame(points.T, columns=["a", "b"]), {}))
    likelihood, theta = (
        ProbitLikelihood(covariance, points, points.sum(axis=0) > 1.1),
        np.array([-0.5, 0.1, 1]),
    )
    expected = finite_difference(lambda t: likelihood(t).value, theta, 1e-4)
    np.testing.assert_allclose(likelihood(theta).gradient, expected, rtol=1e-4)


def test_the_region_is_found_and_remarked_on():
    chances, failed = crashing().failure_probability(POINTS), np.isnan(simulator(POINTS))
    assert failures.area_under_curve(chances, failed) > 0.98
    assert chances.mean() == pytest.approx(failed.mean(), abs=0.05)
    with pytest.warns(em.EmulithWarning, match="1 of 2 points lie where runs are likely to fail"):
        frame = crashing().predict([[0.2, 0.2], [0.9, 0.9]]).to_frame()
    assert (frame.iloc[:, -1] > 0.5).tolist() == [False, True]
    assert "in a region" in str(crashing())
    assert "ROC curve is 0.9" in " ".join(crashing().validate(POINTS, simulator(POINTS)).notes)


@pytest.mark.parametrize("seed", range(5))
def test_random_failures_invent_no_region(seed):
    rng = np.random.default_rng(seed)
    X, failed = rng.random((50, 3)), rng.permutation(50) < 8
    emu = em.fit(X, np.where(failed, np.nan, X.sum(axis=1)), **QUICK)
    assert (emu.failure_probability(X) == 0.16).all()
    assert emu.predict(X).to_frame().shape[1] == 4


def test_a_sample_of_many_runs_keeps_the_odds(monkeypatch):
    monkeypatch.setattr(failures, "MOST_RUNS", 80)
    rng = np.random.default_rng(0)
    x = rng.random(600)
    emu = em.fit(x, np.where(rng.random(600) < 0.4 * x**3, np.nan, x), solver="vecchia", **QUICK)
    assert emu.failure_probability(x).mean() == pytest.approx(0.1, abs=0.04)


def test_proposals_keep_away():
    runs = em.propose(crashing(), 20)
    assert np.isnan(simulator(runs)).sum() <= 3
    assert "may fail" in runs.attrs["notes"][0]


def test_a_lone_failure_is_not_proposed_again():
    X = np.random.default_rng(0).random((15, 2))
    emu = em.fit(X, np.sin(3 * X).sum(axis=1), **QUICK)
    first = em.propose(emu, 1)
    second = em.propose(emu.update(first, [np.nan]), 1)
    assert np.linalg.norm(first.to_numpy() - second.to_numpy()) > 0.1


def test_analyses_say_how_much_lies_there():
    for analyse in (em.propagate, em.sensitivity):
        with pytest.warns(em.EmulithWarning, match=r"2\d% of the inputs' distribution lies where"):
            assert "likely to fail" in " ".join(analyse(crashing(), samples=256).notes)
    with pytest.warns(em.EmulithWarning, match="of what is left lies where"):
        em.history_match(crashing(), {"y0": 1.3}, noise_sd=0.05, points=2000)
    with pytest.warns(em.EmulithWarning, match="of the posterior lies where"):
        em.calibrate(crashing(), {"y0": 1.3}, noise_sd=0.05)


def test_only_whether_it_ran_may_be_known():
    X = np.random.default_rng(0).random((40, 2))
    emu = em.fit(X, simulator(X) * 0 + 1, n_jobs=1)
    assert emu.failure_probability([0.95, 0.95]) > 0.8 > 0.1 > emu.failure_probability([0.2, 0.2])


def test_a_link_says_that_it_cannot_tell():
    later = em.fit({"y0": np.linspace(-1, 3, 6)}, {"z": np.arange(6.0)}, **QUICK)
    with pytest.warns(em.EmulithWarning, match="does not keep track"):
        chain = em.link(crashing(), later)
    with pytest.raises(em.InputError, match="Ask each"):
        chain.failure_probability(POINTS)
