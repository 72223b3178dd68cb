"""Functions of several outputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth_table
from scipy import stats

import emulith as em

X, Y = smooth_table(20, noise=0.1)
NEW, WEIGHTS = smooth_table(3, seed=1)[0].set_axis(list("uvw")), np.array([2.0, 0.0, -1.0])


def predict(y=Y, structure="separable", **options):
    return em.fit(X, y, structure=structure, n_jobs=1, **options).predict(NEW)


def test_a_linear_function_is_as_if_it_had_been_emulated_itself():
    options = {"kernel": em.kernels.Matern52(lengths=0.4), "noise": 0, "estimation": "reml"}
    direct = predict(Y @ WEIGHTS, "independent", **options).to_frame(0.8)
    combined = predict(**options).linear({"P": 2, "r": -1}, level=0.8)
    assert_allclose(combined, direct, rtol=1e-8)
    assert list(combined.index) == list("uvw")


def test_independent_variances_add():
    p = predict(structure="independent")
    assert_allclose(p.linear(WEIGHTS)["sd"] ** 2, p.sd**2 @ WEIGHTS**2)


@pytest.mark.parametrize("structure", ["auto", "shared", "separable", "lmc", "convolution", "pca"])
@pytest.mark.parametrize("transform", [None, {"p": "log"}], ids=["plain", "log"])
def test_a_linear_function_agrees_with_joint_draws(structure, transform):
    p = predict(Y.assign(p=np.exp(Y["p"])), structure, transform=transform)
    exact, draws = p.linear(WEIGHTS, 0.8), p.apply(lambda y: 2 * y["p"] - y["r"], 40_000, seed=1)
    inside = (exact["lower"].to_numpy() < draws) & (draws < exact["upper"].to_numpy())
    assert_allclose((draws.mean(axis=0) - exact["mean"]) / exact["sd"], 0, atol=0.03)
    assert_allclose(draws.std(axis=0), exact["sd"], rtol=0.05)
    assert_allclose(inside.mean(axis=0), 0.8, atol=0.025)


def test_the_chance_that_two_outputs_both_pass_a_threshold():
    p = predict(Y[["p", "r"]], estimation="reml")
    limits = p.mean[1] + [0.3, -0.5] * p.sd[1]
    chance = p.probability(lambda y: (y["p"] < limits[0]) & (y["r"] < limits[1]), 50_000)
    expected = [
        stats.multivariate_normal(*at).cdf(limits) for at in zip(p.mean, p.cov(), strict=True)
    ]
    assert_allclose(chance, expected, atol=0.008)


def test_draws_follow_the_seed():
    p = predict()
    first, again, other = (p.apply(lambda y: y.max(axis=1), 5, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda p: p.linear({"pp": 1}), "Did you mean 'p'"),
        (lambda p: p.linear([1, 2]), "3 in order"),
        (lambda p: p.linear(WEIGHTS, level=95), "between 0 and 1"),
        (lambda p: p.apply(lambda y: y.sum()), "gave shape"),
        (lambda p: p.probability(lambda y: y["p"]), None),
    ],
)
def test_mistakes_are_explained(use, message):
    with pytest.raises(em.InputError, match=message):
        use(predict())
