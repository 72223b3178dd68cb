"""The results of Kyzyurova, "On linear model of coregionalization", with the conditions they need.

The kernels are fixed, the mean is zero, and estimation is by maximum likelihood.
"""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import correlation, smooth_table
from scipy import stats

import emulith as em
from emulith import kernels as k
from emulith import structures as s

X, RAW = (table.to_numpy() for table in smooth_table(14))
Y = RAW / np.sqrt((RAW**2).mean(axis=0))  # One scale, so that a symmetric A stays symmetric.
NEW = 0.3 + 0.4 * np.random.default_rng(1).random((5, 2))
LENGTHS = (0.3, 0.7, 1.5)
KERNELS = [k.Matern32(lengths=length) for length in LENGTHS]
C = [correlation("Matern32", X, X, length) for length in LENGTHS]
FORMS = ["free", "symmetric", "lower", "upper"]


def fit(y, structure, **options):
    return em.fit(X, y, structure=structure, mean="zero", noise=0, estimation="ml", **options)


def lmc(mixing, y=Y):
    """The emulator and its A, in the outputs' units."""
    emu = fit(y, s.LMC(mixing=mixing, kernels=KERNELS))
    return emu, (emu._fit.model.loadings * emu._fit.outputs.scale).T


def joint(A, a, b):
    """`sum_j C_j (x) T_j`, with the outputs of one run together."""
    pairs = zip(LENGTHS, A.T, strict=False)
    return sum(np.kron(correlation("Matern32", a, b, c), np.outer(t, t)) for c, t in pairs)


def log_likelihood(A):
    return stats.multivariate_normal.logpdf(Y.ravel(), cov=joint(A, X, X))


def latent_variances(length):
    cross = correlation("Matern32", NEW, X, length)
    return 1 - np.vecdot(cross @ np.linalg.inv(correlation("Matern32", X, X, length)), cross)


@pytest.mark.parametrize("mixing", FORMS)
def test_the_determinant_and_inverse_lemmas(mixing):
    emu, A = lmc(mixing)
    whole, B = joint(A, X, X), np.linalg.inv(A)
    determinant = len(X) * np.linalg.slogdet(A @ A.T)[1] + np.linalg.slogdet(C)[1].sum()
    inverse = sum(np.kron(np.linalg.inv(c), np.outer(b, b)) for c, b in zip(C, B, strict=True))
    assert_allclose(np.linalg.slogdet(whole)[1], determinant, rtol=1e-9)
    assert_allclose(inverse @ whole, np.eye(Y.size), atol=1e-7)
    assert_allclose(emu.log_likelihood, log_likelihood(A), rtol=1e-8)


@pytest.mark.parametrize("mixing", FORMS)
def test_the_emulator_is_the_conditional_of_the_dense_joint(mixing):
    emu, A = lmc(mixing)
    gain = np.linalg.solve(joint(A, X, X), joint(A, X, NEW)).T
    covariance = (joint(A, NEW, NEW) - gain @ joint(A, X, NEW)).reshape(5, 3, 5, 3)
    assert_allclose(emu.predict(NEW).mean.ravel(), gain @ Y.ravel(), atol=1e-8)
    assert_allclose(emu.predict(NEW).cov(), np.einsum("pipj->pij", covariance), atol=1e-10)


def test_a_diagonal_a_makes_the_outputs_independent():
    emu = fit(Y, "independent", kernel=KERNELS[0])
    A = np.sqrt(emu.output_covariance().to_numpy())
    whole = np.kron(C[0], A @ A.T)
    assert_allclose(emu.log_likelihood, stats.multivariate_normal.logpdf(Y.ravel(), cov=whole))


def test_a_separable_emulator_has_sigma_times_one_variance_so_uncorrelated_is_independent():
    unrelated = Y @ np.linalg.eigh(Y.T @ np.linalg.solve(C[1], Y))[1]
    for y in (Y, unrelated):
        emu = fit(y, "separable", kernel=KERNELS[1])
        expected = latent_variances(LENGTHS[1])[:, None, None] * emu.output_covariance().to_numpy()
        assert_allclose(emu.predict(NEW).cov(), expected, rtol=1e-6, atol=1e-12)
    apart = fit(unrelated, "independent", kernel=KERNELS[1])
    assert_allclose(emu.predict(NEW).cov(), apart.predict(NEW).cov(), rtol=1e-6, atol=1e-12)


def test_the_independent_variance_is_the_mean_whitened_square():
    expected = np.diag(Y.T @ np.linalg.solve(C[0], Y)) / len(X)
    assert_allclose(fit(Y, "independent", kernel=KERNELS[0]).output_covariance(), np.diag(expected))


@pytest.mark.parametrize("structure", ["separable", *(s.LMC(mixing=form) for form in FORMS)])
def test_with_one_kernel_the_marginals_are_the_independent_ones_whatever_a_is(structure):
    emu, apart = (fit(Y, each, kernel=KERNELS[1]) for each in (structure, "independent"))
    assert_allclose(emu.output_covariance(), Y.T @ np.linalg.solve(C[1], Y) / len(X), rtol=1e-6)
    assert_allclose(emu.predict(NEW).mean, apart.predict(NEW).mean, rtol=1e-8)
    assert_allclose(emu.predict(NEW).sd, apart.predict(NEW).sd, rtol=1e-6)


@pytest.mark.parametrize(("mixing", "holds"), [("symmetric", True), ("lower", False)])
def test_the_sum_of_variances_needs_only_the_diagonal_of_sigma_if_a_is_symmetric(mixing, holds):
    emu, _ = lmc(mixing)
    apart = np.diag(emu.output_covariance())[:, None] * [*map(latent_variances, LENGTHS)]
    variances = emu.predict(NEW).sd.T ** 2
    assert np.allclose(variances.sum(axis=0), apart.sum(axis=0), rtol=1e-6, atol=0) == holds
    assert not np.allclose(variances, apart, rtol=0.01, atol=0)


@pytest.mark.parametrize(("mixing", "kept"), [("lower", 0), ("upper", 2)])
def test_a_triangular_a_leaves_one_output_as_it_is_alone(mixing, kept):
    p = lmc(mixing)[0].predict(NEW)
    alone = [fit(Y[:, j], "independent", kernel=KERNELS[j]).predict(NEW) for j in (kept, 1)]
    assert_allclose(p.mean[:, kept], alone[0].mean[:, 0], rtol=1e-8)
    assert_allclose(p.sd[:, kept], alone[0].sd[:, 0], rtol=1e-8)
    assert not np.allclose(p.mean[:, 1], alone[1].mean[:, 0], rtol=1e-3)


def test_but_not_if_that_output_has_gaps():
    gappy = Y.copy()
    gappy[::3, 0] = np.nan
    p = fit(gappy, s.LMC(mixing="lower", kernels=KERNELS)).predict(X[::3])
    alone = fit(gappy, "independent", kernel=KERNELS[0]).predict(X[::3])
    assert not np.allclose(p.mean[:, 0], alone.mean[:, 0], rtol=1e-3)


@pytest.mark.parametrize("mixing", FORMS)
@pytest.mark.parametrize("slope", [2.5, -0.4])
def test_perfectly_correlated_outputs_have_their_independent_marginals(mixing, slope):
    y = np.column_stack([Y[:, 0], slope * Y[:, 0] + 7])
    options = {"noise": 0, "estimation": "ml"}
    emu = em.fit(X, y, structure=s.LMC(mixing=mixing), kernel=k.Matern32(), **options)
    # Two searches stop at slightly different lengths. So: the LMC's are as likely for the outputs
    # apart as their own, and at those lengths the predictions are the same.
    apart, searched = (
        em.fit(X, y, structure="independent", kernel=k.Matern32(lengths=lengths), **options)
        for lengths in (emu.lengths.iloc[0].tolist(), None)
    )
    assert_allclose(apart.log_likelihood, searched.log_likelihood, atol=1e-3)
    assert_allclose(emu.predict(NEW).mean, apart.predict(NEW).mean, rtol=1e-7)
    assert_allclose(emu.predict(NEW).sd, apart.predict(NEW).sd, rtol=1e-6)
    assert_allclose(emu.output_correlation().iloc[0, 1], np.sign(slope))
    assert emu.log_likelihood is None
    assert np.linalg.matrix_rank(emu.output_covariance(), rtol=1e-10) == 1


def test_the_estimate_of_a_free_a_solves_the_likelihood_equation():
    B = np.linalg.inv(lmc("free")[1])
    inverses = np.linalg.inv(C)
    total = sum(
        B.T @ np.diag(inverses[:, i, j]) @ B @ (np.outer(Y[j], Y[i]) + np.outer(Y[i], Y[j]))
        for i, j in itertools.product(range(len(X)), repeat=2)
    )
    assert_allclose(total / (2 * len(X)), np.eye(3), atol=1e-6)


def test_every_change_of_the_columns_signs_is_as_likely():
    emu, A = lmc("free")
    flipped = [log_likelihood(A * signs) for signs in itertools.product([1, -1], repeat=3)]
    assert_allclose(flipped, emu.log_likelihood, rtol=1e-8)


@pytest.mark.parametrize("mixing", FORMS)
def test_a_has_its_form_and_no_nearby_matrix_of_that_form_is_likelier(mixing):
    shape = {"symmetric": lambda m: (m + m.T) / 2, "lower": np.tril, "upper": np.triu}
    form, A = shape.get(mixing, np.array), lmc(mixing)[1]
    assert_allclose(form(A), A, atol=1e-10)
    nudges = 1e-3 * np.random.default_rng(0).standard_normal((15, 3, 3))
    assert max(log_likelihood(A + form(n)) for n in [*nudges, *-nudges]) < log_likelihood(A)


def test_the_correlation_is_the_cosine_between_rows_of_a():
    emu, A = lmc("free")
    unit = A / np.linalg.norm(A, axis=1, keepdims=True)
    assert_allclose(emu.output_correlation(), unit @ unit.T)


def test_zero_correlation_is_independence_only_if_a_symmetric_a_is_positive_definite():
    between = joint(np.array([[1.0, 2.0], [2.0, -1.0]]), X, X)[::2, 1::2]
    assert_allclose(between.diagonal(), 0)
    assert np.abs(between).max() > 0.1
    assert np.linalg.eigvalsh(lmc("symmetric")[1]).min() > 0
