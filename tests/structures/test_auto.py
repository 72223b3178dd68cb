"""The default average: its weights, its widths, and what it is made of."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import emulith as em
from emulith.structures._auto import weights as _stacking


def rmse(emulator, X, Y):
    return np.sqrt(np.mean((emulator.predict(X).mean - Y) ** 2))


def test_the_weights_solve_their_quadratic_programme():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((80, 1)) + rng.standard_normal((80, 4)) * [0.3, 0.5, 0.6, 0.1]
    errors[:, 3] *= 2
    products = _stacking.error_products(list(errors.T[:, :, None]))
    penalised = products[0] + _stacking._EVENNESS * np.eye(4)
    best = minimize(
        lambda w: w @ penalised @ w,
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(_stacking.stacking_weights(products)[:, 0], best.x, atol=1e-5)
    assert best.x[3] < 1e-6


@pytest.mark.parametrize(("dof", "scale"), [(4, 0.6), (100, 2.0)])
def test_calibrated_intervals_hold_errors_of_the_wrong_size_and_shape(dof, scale):
    truth = stats.t(dof, scale=scale)
    widths = _stacking.calibrated_widths(truth.rvs((3000, 3), random_state=0))
    reach = stats.t(widths.dof).ppf(0.975) * np.sqrt(1 - 2 / widths.dof) * widths.inflation
    np.testing.assert_allclose(2 * truth.cdf(reach) - 1, 0.95, atol=0.012)
    assert (widths.dof < 7) == (dof == 4)


def test_the_error_correlation_is_recovered():
    truth = np.array([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]])
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(3), truth, 3000)
    floor, gains, directions = _stacking.error_correlation(scores)
    root = floor * np.eye(3) + directions.T * gains @ directions
    np.testing.assert_allclose(root @ root, truth, atol=0.04)


@pytest.mark.parametrize(
    "function",
    [
        lambda X: np.sin(X @ [3, -2, 2.5, 1, -3]),
        lambda X: np.sin(3 * np.exp(4 * X[:, 0] - 3)) + X[:, 1],
    ],
    ids=["ridge", "uneven"],
)
def test_the_default_learns_what_one_plain_kernel_cannot(function):
    X = np.random.default_rng(0).random((580, 5))
    Y = function(X)[:, None]
    default, plain = (em.fit(X[:80], Y[:80], structure=s) for s in ("auto", "independent"))
    assert rmse(default, X[80:], Y[80:]) < 0.6 * rmse(plain, X[80:], Y[80:])
    assert "Mean weights" in str(default)


def wave(X, places):
    return np.sin(3 * places + 2 * X[:, :1]) * (1 + X[:, 1:2])


def test_with_coordinates_the_default_predicts_between_the_locations(tmp_path):
    X, places, between = (
        np.random.default_rng(0).random((35, 2)),
        np.linspace(0, 1, 12),
        np.r_[0.13, 0.77],
    )
    em.fit(X[:25], wave(X[:25], places), coordinates=places).save(tmp_path / "field.emu")
    assert rmse(em.load(tmp_path / "field.emu").at(between), X[25:], wave(X[25:], between)) < 0.01


def test_coordinates_that_suit_no_outer_product_are_remarked_on():
    X, places = np.random.default_rng(0).random((20, 2)), np.r_[0, 0.5, 0.5, 1]
    Y = pd.DataFrame(wave(X, np.linspace(0, 1, 4)))
    with pytest.warns(em.EmulithWarning, match="no outer product.*same coordinates"):
        emulator = em.fit(X, Y, coordinates=places)
    assert rmse(emulator, X, Y.to_numpy()) < 0.01
