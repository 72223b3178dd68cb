"""Small chances against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emulith as em

NORMAL = dict.fromkeys("ab", stats.norm())


@pytest.fixture(scope="module")
def plane():
    X = em.design(dict.fromkeys("ab", (-6, 6)), 12, method="sobol")
    return em.fit(X, {"y": X.a + X.b}, structure="shared", mean="linear", n_jobs=1, restarts=0)


def ends(result):
    return [end.item() for end in result.exceedance_interval]


@pytest.mark.parametrize("truth", [1e-4, 1e-6, 1e-7])
def test_a_small_chance(plane, truth):
    result = em.propagate(plane, NORMAL, threshold=2**0.5 * stats.norm.isf(truth))
    assert result.exceedance.item() == pytest.approx(truth, rel=0.3)
    lower, upper = ends(result)
    estimate, error = result.exceedance.item(), result.exceedance_error.item()
    assert abs(estimate - truth) < 3 * error
    assert [lower, upper] == pytest.approx([estimate - 2 * error, estimate + 2 * error], rel=0.05)


def test_a_chance_near_one_of_correlated_inputs(plane):
    joint = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    result = em.propagate(plane, joint, threshold=3**0.5 * stats.norm.ppf(1e-5), samples=4096)
    assert 1 - result.exceedance.item() == pytest.approx(1e-5, rel=0.3) and "1 - " in str(result)


def test_a_table_says_what_it_cannot_resolve(plane):
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 2)), columns=["a", "b"])
    with pytest.warns(em.EmulithWarning, match="too near 0 or 1 for the draws"):
        result = em.propagate(plane, draws, threshold=6.5)
    assert ends(result)[1] == pytest.approx(-np.log(0.025) / 500, rel=0.01)
    mixed = em.propagate(plane, {("a",): draws / 4, "b": stats.norm()}, threshold=4, samples=4096)
    assert mixed.exceedance.item() == pytest.approx(stats.norm.sf(4 - draws.a / 4).mean(), rel=0.3)


@pytest.mark.filterwarnings("error")
def test_a_threshold_out_of_reach_gets_a_bound(plane):
    result = em.propagate(plane, threshold=20, samples=512)
    assert result.exceedance.item() <= ends(result)[1] < 1e-4 and "no inputs" in result.notes[0]


def test_a_chance_from_outside_the_runs_warns(plane):
    with pytest.warns(em.EmulithWarning, match="well outside the runs"):
        em.propagate(plane, {"a": stats.norm(0, 2.5), "b": 0}, threshold=10, samples=512)


@pytest.mark.filterwarnings("ignore:The chance for")
def test_the_interval_holds_the_chances_of_posterior_draws():
    x, grid = np.linspace(0, 1, 7), np.linspace(0, 1, 400)
    emu = em.fit(x, np.sin(5 * x), structure="shared", kernel=em.kernels.Matern32(), noise=0)
    chances = np.mean(emu.sample(grid, 2000, noise=False) > 0.9, axis=(1, 2))
    result, (low, high) = em.propagate(emu, threshold=0.9), np.quantile(chances, [0.025, 0.975])
    lower, upper = ends(result)
    assert result.exceedance.item() == pytest.approx(chances.mean(), rel=0.03)
    assert lower < low and high < upper and upper - lower < 2 * (high - low)


def test_noise_is_no_doubt_about_a_chance():
    x = np.linspace(0, 1, 200)
    y = np.random.default_rng(0).normal(x, 1)
    emu = em.fit(x, y, structure="shared", n_jobs=1, restarts=0)
    lower, upper = ends(em.propagate(emu, threshold=0.5, noise=True, samples=2048))
    assert 0.35 < lower < 0.5 < upper < 0.65
