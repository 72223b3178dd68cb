"""The separable structure against the matrix-t formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import DenseGP, correlation, q2, smooth_table
from scipy import optimize, stats

import emulith as em
from emulith import kernels as k
from emulith import structures as s

LENGTHS = [0.3, 0.5]
HELD = {"kernel": k.Matern32(lengths=LENGTHS), "noise": 0}
X, Y = (table.to_numpy() for table in smooth_table(20))
NEW = 0.2 + 0.6 * np.random.default_rng(1).random((4, 2))


def fit(x, y, structure="separable", **options):
    return em.fit(x, y, structure=structure, n_jobs=1, **options)


def dense(y, lengths=LENGTHS):
    """The process, and its mean and spread at the new points."""
    gp = DenseGP(correlation("Matern32", X, X, lengths), np.ones((len(X), 1)), y)
    cross, basis = correlation("Matern32", NEW, X, lengths), np.ones((len(NEW), 1))
    spread = gp.covariance(correlation("Matern32", NEW, NEW, lengths), cross, basis)
    return gp, gp.mean(cross, basis), spread.diagonal()


def test_predictions_are_student_t_with_nu_less_r_plus_one_degrees():
    p, (gp, mean, spread), (nu, r) = fit(X, Y, **HELD).predict(NEW), dense(Y), (19, 3)
    assert_allclose(p.mean, mean, rtol=1e-8)
    assert_allclose(p.cov(), spread[:, None, None] * gp.S / (nu - r - 1), rtol=1e-8)
    scale = np.sqrt(np.outer(spread, gp.S.diagonal()) / (nu - r + 1))
    assert_allclose(p.interval(0.9)[1], stats.t.ppf(0.95, nu - r + 1, mean, scale), rtol=1e-8)


def test_draws_at_a_point_follow_the_f_distribution():
    gp, mean, spread = dense(Y)
    errors = fit(X, Y, **HELD).sample(NEW[:1], 40_000)[:, 0] - mean[0]
    ratio = 17 * np.vecdot(errors @ np.linalg.inv(gp.S), errors) / (3 * spread[0])
    assert stats.kstest(ratio, stats.f(3, 17).cdf).pvalue > 0.01


def test_the_estimate_maximises_the_joint_likelihood():
    def loss(log_lengths):
        gp = dense(Y, np.exp(log_lengths))[0]
        whole = np.kron(gp.S / len(X), gp.K)
        return -stats.multivariate_normal.logpdf(gp.residuals.T.ravel(), cov=whole)

    kernel = k.Matern32(lengths=k.Bounds(0.05, 2))
    emu = fit(X, Y, kernel=kernel, noise=0, estimation="ml")
    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", bounds=[np.log([0.05, 2])] * 2)
    assert_allclose(emu.log_likelihood, -loss(np.log(emu.lengths.iloc[0])), atol=1e-6)
    assert emu.log_likelihood > -best.fun - 1e-3


@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_a_collinear_output_changes_nothing_and_follows_the_others(mean):
    def extended(x, y):
        return np.column_stack([y, y @ [2, -1, 0] + 3 * x[:, 0] * (mean == "linear")])

    joint = {"mean": mean, "estimation": "reml"}  # The default may fall back on the shared kernel.
    emu, plain = fit(X, extended(X, Y), **joint), fit(X, Y, **joint).predict(NEW)
    assert_allclose(emu.predict(NEW).mean, extended(NEW, plain.mean), atol=1e-3)
    assert_allclose(emu.predict(NEW).sd[:, :3], plain.sd, rtol=0.05)
    default = fit(X, extended(X, Y), mean=mean).predict(NEW).mean
    assert_allclose(default, extended(NEW, default[:, :3]), atol=1e-6)
    assert "collinear" in str(emu)
    assert emu.log_likelihood is None


def test_rounding_in_a_collinear_output_is_not_taken_for_noise():
    rounded = np.column_stack([Y, Y.sum(axis=1)]).round(6)
    assert_allclose(fit(X, rounded).lengths.iloc[0], fit(X, Y).lengths.iloc[0], rtol=0.05)


def test_more_outputs_than_runs_give_shared_marginals_and_a_singular_sigma():
    wide = np.sin(X @ np.random.default_rng(0).normal(0, 4, (2, 60)))
    emu, shared = fit(X, wide, **HELD), fit(X, wide, "shared", **HELD).predict(NEW)
    assert_allclose(emu.predict(NEW).interval(), shared.interval(), atol=1e-7)
    assert_allclose(emu.output_covariance(), dense(wide)[0].S / 17, atol=1e-7)
    assert "singular" in str(emu)


def test_many_outputs_that_the_runs_just_support():
    rng = np.random.default_rng(0)
    x = rng.random((400, 3))
    y = np.sin(x @ rng.normal(0, 1, (3, 180))) + 0.05 * rng.standard_normal((400, 180))
    assert "t with 220 degrees" in str(fit(x, y))


def test_the_vecchia_solver_with_every_neighbour_is_exact():
    exact = fit(X, Y, **HELD).predict(NEW)
    approximate = fit(X, Y, solver="vecchia", neighbours=20, **HELD).predict(NEW)
    assert_allclose(approximate.mean, exact.mean, rtol=1e-6)
    assert_allclose(approximate.cov(), exact.cov(), rtol=1e-6)


def test_gaps_beyond_the_stacked_limit_are_filled_and_cost_no_runs():
    (x, y), (x_new, y_new) = smooth_table(40), smooth_table(50, seed=1)
    mixing = np.random.default_rng(0).normal(size=(3, 24))
    gappy = y.to_numpy() @ mixing
    gappy[np.arange(40), np.arange(40) % 24] = np.nan
    emu = fit(x, gappy)
    assert len(emu._fit.training.rows) == 40
    assert "40 gaps" in " ".join(emu._fit.model.notes())
    assert q2(emu.predict(x_new).mean, y_new.to_numpy() @ mixing).min() > 0.98


def test_refusals():
    with pytest.raises(em.InputError, match="limited to 20 outputs"):
        fit(X, np.tile(Y, 7), noise=0.1)
    with pytest.raises(em.InputError, match="true or false"):
        s.Separable(noise_per_output="yes")


def test_a_simple_difference_between_outputs_does_not_capture_the_kernel():
    x = np.random.default_rng(0).random((350, 10))
    first = np.sin(x @ np.linspace(0, 1, 10)) + x[:, 0] * x[:, 1]
    y = np.c_[first, first + x[:, 2] ** 2]
    emulator = fit(x[:150], y[:150])
    assert np.all(q2(emulator.predict(x[150:]).mean, y[150:]) > 0.98)
    assert "kernel is that of the shared structure" in " ".join(str(emulator).split())
