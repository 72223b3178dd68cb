"""Continuous kernels and their combinations: values, derivatives, settings and users' own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import PROFILES, DenseGP, correlation, finite_difference, q2, smooth_table

import emulith as em
from emulith import kernels as k
from emulith._tables.schema import Continuous, Inputs
from emulith.kernels._continuous import Additive
from emulith.kernels._ridge import Ridge


class RationalQuadratic(k.Stationary):
    def __init__(self, *columns, alpha=1.0, **options):
        super().__init__(*columns, **options)
        self.alpha = alpha

    def profile(self, squared_distance):
        base = 1 + squared_distance / (2 * self.alpha)
        return base**-self.alpha, -0.5 * base ** (-self.alpha - 1)


INPUTS = Inputs(tuple(Continuous(name, 0.0, 1.0) for name in "abc"), (0, 1, 2))
POINTS, OTHERS = np.split(np.random.default_rng(0).uniform(-0.1, 1.1, (3, 14)), [9], axis=1)
RIDGE = Ridge((0, 2), (0.4, -0.7), ((0.6, 0.8), (-0.8, 0.6)))
KERNELS = [
    *(
        family(form=form, warp=warp)
        for family in [*(getattr(k, name) for name in PROFILES), RationalQuadratic]
        for form in ("radial", "product")
        for warp in (False, True)
    ),
    k.PowerExponential(exponent={"b": 1.2}),
    RIDGE,
    Additive(warp=True),
    k.Fronts(count=2, warp=True),
    k.Fronts("a", "c") * k.PowerExponential("b"),
    k.Matern52(warp=True) + RIDGE,
    k.Matern52("a") * k.Gaussian("b", "c", form="product") * k.Matern12("a"),
    k.Matern32("a", "b") + k.Gaussian("b") + k.PowerExponential("c"),
    (k.Matern52("a") + k.Matern32("b")) * k.Gaussian("c"),
    k.Matern52("a") * k.Matern32("b") + k.Gaussian("c"),
    k.ANOVA(k.Matern52("a"), k.Gaussian("b", warp=True), k.Matern32("c")),
]
every_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=repr)
X, Y = smooth_table(30, noise=0.01)
X_NEW, Y_NEW = smooth_table(50, seed=1)


def fit(kernel, x=X, y=Y["p"], **options):
    return em.fit(x, y, kernel=kernel, **({"structure": "independent", "n_jobs": 1} | options))


def bound(kernel):
    covariance = kernel._bind(INPUTS)
    parameters = covariance.parameters
    theta = parameters.start + np.random.default_rng(1).uniform(-0.3, 0.15, len(parameters))
    return covariance, np.where(parameters.free, theta, parameters.start)


@every_kernel
def test_derivatives_by_the_parameters(kernel):
    covariance, theta = bound(kernel)
    free, gram = covariance.parameters.free, covariance.gram(POINTS)
    weights, factor = np.random.default_rng(2).standard_normal((2, 9, 9))
    factor, vector = factor + factor.T, weights[0].copy()
    matrix = covariance.matrix(theta, POINTS, POINTS)
    expected = finite_difference(lambda at: covariance.matrix(at, POINTS, POINTS), theta)
    assert_allclose(np.triu(gram.build(theta)), np.triu(matrix), atol=1e-13)
    assert_allclose(covariance.diagonal(theta, POINTS), 1)
    assert_allclose(matrix.diagonal(), 1)
    assert np.linalg.eigvalsh(matrix).min() > 0
    pulled = (expected * np.triu(weights)).sum(axis=(1, 2))
    assert_allclose(gram.pullback(np.triu(weights))[free], pulled[free], atol=1e-7)
    assert_allclose(gram.push(vector)[free], (expected @ vector)[free], atol=1e-7)
    assert_allclose(gram.push(vector, factor)[free], (expected * factor @ vector)[free], atol=1e-7)


@every_kernel
def test_derivatives_by_the_inputs(kernel):
    covariance, theta = bound(kernel)
    expected = finite_difference(
        lambda shift: covariance.matrix(theta, OTHERS + shift[:, None], POINTS), np.zeros(3)
    )
    slopes = [covariance.slope(theta, OTHERS, POINTS, column) for column in range(3)]
    assert_allclose(slopes, expected, atol=1e-7)


@pytest.mark.parametrize("family", PROFILES)
def test_built_in_profiles(family):
    kernel = getattr(k, family)(**({"exponent": 1.7} if family == "PowerExponential" else {}))
    squares = np.array([[0.01, 0.5], [2.0, 30.0]])
    values, slopes = kernel.profile(squares)
    expected = finite_difference(lambda h: PROFILES[family](np.sqrt(squares + h)), np.zeros(1))
    assert_allclose(values, PROFILES[family](np.sqrt(squares)), rtol=1e-12)
    assert_allclose(slopes, expected[0], rtol=1e-6)


A, B = k.Matern32("a", lengths=0.3), k.Gaussian("b", lengths=0.2)


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (A * B, lambda a, b: a * b),
        (k.Sum(A, B, weights=[1, 3]), lambda a, b: (a + 3 * b) / 4),
        (k.ANOVA(A, B, weights=np.array([2, 0.5])), lambda a, b: (1 + 2 * a) * (1 + b / 2) / 4.5),
    ],
    ids=["product", "sum", "ANOVA"],
)
def test_combinations_follow_their_formulas(kernel, formula):
    def between(x, z):
        return formula(
            correlation("Matern32", x[["a"]], z[["a"]], 0.3),
            correlation("Gaussian", x[["b"]], z[["b"]], 0.2),
        )

    gp = DenseGP(2 * between(X, X) + 0.01 * np.eye(30), np.ones((30, 1)), np.c_[Y["p"]])
    emu = fit(kernel, noise=0.1, variance=2.0)
    expected = gp.mean(2 * between(X_NEW, X), np.ones((50, 1)))
    assert_allclose(emu.predict(X_NEW).mean, expected, rtol=1e-8)
    assert_allclose(emu.log_likelihood, gp.log_likelihood(True, 1.0), rtol=1e-8)


@pytest.mark.parametrize(("kernel", "free"), [(A * B, 0), (A + B, 1), (k.ANOVA(A, B), 2)])
def test_no_variance_parameter_is_redundant(kernel, free):
    assert kernel._bind(INPUTS).parameters.free.sum() == free


@pytest.mark.parametrize("structure", ["auto", "shared", "separable", "lmc", "convolution", "pca"])
def test_lengths_are_fixed_and_bounded_in_the_inputs_units(structure):
    kernel = k.Matern52(lengths={" A": 700.0, "b": k.Bounds(high=2e-4)})
    lengths = fit(kernel, X * [1e3, 1e-3], Y[["p", "r"]], structure=structure).lengths
    assert_allclose(lengths["a"], 700)
    assert_allclose(lengths["b"], 2e-4)  # The data ask for about 3e-3.


def test_a_bound_that_does_not_bind_changes_nothing():
    free = fit(k.Matern52()).lengths
    assert_allclose(fit(k.Matern52(lengths=k.Bounds(0.01, 100))).lengths, free, rtol=0.05)
    assert_allclose(fit(k.Matern52(lengths=free.iloc[0, ::-1])).lengths, free)


def test_exponent_noise_and_variance_are_fixed_and_bounded():
    kernel = k.PowerExponential(exponent=[1.25, k.Bounds(high=1.5)])
    emu = fit(kernel, y=100 * Y["p"], noise=k.Bounds(8, 9), variance=k.Bounds(high=50))
    facts = emu._fit.model.parts()[0].facts.others
    noise = np.sqrt(emu.predict(X).sd ** 2 - emu.predict(X, noise=False).sd ** 2)
    assert facts == pytest.approx({"exponent for a": 1.25, "exponent for b": 1.5})
    assert_allclose(emu.output_covariance(), 50)
    assert (np.abs(noise - 8.5) < 0.5 + 1e-6).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: k.Matern52(["a", "b"]), "takes column names"),
        (lambda: k.Matern52("a", "zz"), "no input 'zz'"),
        (lambda: k.Matern52("a", "A"), "twice"),
        (lambda: k.Matern52(form="additive"), "'radial', 'product'"),
        (lambda: k.Matern52(lengths=0), "above 0"),
        (lambda: k.Matern52(lengths=[1, 2, 3]), "2 inputs but 3 lengths"),
        (lambda: k.Matern52("a", lengths={"b": 1}), "lengths for 'b'"),
        (lambda: k.Matern52(lengths=k.Bounds(2, 1)), "low <= high"),
        (lambda: k.Matern52(lengths=1e-300), "Check the units"),
        (lambda: k.PowerExponential(exponent=2.1), "at most 2"),
        (lambda: k.PowerExponential(form="radial", exponent=pd.Series({"a": 1})), "single"),
        (lambda: k.PowerExponential().profile(np.ones(1)), "one number"),
        (lambda: k.Sum(A, B, weights=[1]), "2 weights"),
        (lambda: k.Matern52, "kernel must be"),
        (k.Stationary, "needs a `profile`"),
    ],
)
def test_a_bad_kernel_is_explained(make, message):
    with pytest.raises(em.InputError, match=message):
        fit(make())


def test_an_input_left_out_is_pointed_out():
    with pytest.warns(em.EmulithWarning, match="ignored: 'b'"):
        fit(k.Matern52("a"))


@pytest.mark.parametrize("structure", ["auto", "independent", "separable", "lmc", "pca"])
def test_a_users_kernel_fits_and_reloads_with_its_attributes(structure, tmp_path):
    emu = fit(RationalQuadratic(alpha=2.5), y=Y, structure=structure)
    emu.save(tmp_path / "own.emu")
    again = em.load(tmp_path / "own.emu")
    assert q2(emu.predict(X_NEW).mean, Y_NEW).min() > 0.99
    assert_allclose(again.predict(X_NEW).to_frame(), emu.predict(X_NEW).to_frame(), rtol=1e-9)
    assert "RationalQuadratic(alpha=2.5)" in str(again)


def own(profile, base=k.Stationary):
    return type("Own", (base,), {"profile": lambda self, squares: profile(squares)})


def test_a_users_profile_replaces_that_of_a_built_in_parent():
    mine = fit(own(lambda s: (np.exp(-s / 2), -np.exp(-s / 2) / 2), k.Matern12)())
    assert_allclose(mine.predict(X_NEW).mean, fit(k.Gaussian()).predict(X_NEW).mean, atol=1e-6)


def test_a_model_is_not_opened_with_a_kernel_whose_code_has_changed(tmp_path):
    fit(own(lambda s: (1 / (1 + s), -1 / (1 + s) ** 2))()).save(tmp_path / "own.emu")
    own(lambda s: (np.exp(-s), -np.exp(-s)))
    with pytest.raises(em.InputError, match=r"own\.emu uses 'custom kernel Own'.*other values"):
        em.load(tmp_path / "own.emu")


def test_a_kernel_that_holds_a_function_is_not_saved(tmp_path):
    kernel = RationalQuadratic()
    kernel.helper = np.exp
    with pytest.raises(em.InputError, match="ufunc cannot be saved"):
        fit(kernel).save(tmp_path / "own.emu")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (lambda s: np.exp(-s), "correlation and its derivative"),
        (lambda s: (2 * np.exp(-s), -2 * np.exp(-s)), "1 at a distance of 0"),
        (lambda s: (np.exp(-s), -2 * np.sqrt(s) * np.exp(-s)), "by the squared distance"),
        (lambda s: (np.exp(-(s**2)), -2 * s * np.exp(-(s**2))), "positive definite"),
    ],
)
def test_mistakes_in_a_users_profile_are_explained(profile, message):
    with pytest.raises(em.InputError, match=message):
        fit(own(profile)())


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_a_front_is_found_where_the_output_jumps(solver):
    def ratio(seed):
        x = np.random.default_rng(seed).random((1120, 2))
        y = np.sin(3 * x[:, 1]) + (((x - [0.5, 0.4]) ** 2).sum(axis=1) < 0.12)
        fits = (
            fit(kernel, x[:120], y[:120], solver=solver) for kernel in (k.Fronts(), k.Matern52())
        )
        fronts, plain = (np.abs(e.predict(x[120:]).mean[:, 0] - y[120:]).mean() for e in fits)
        return fronts / plain

    # Where a front settles between the runs turns on rounding, so one design can go either way.
    assert np.median([ratio(seed) for seed in range(3)]) < 0.3


@pytest.mark.parametrize("count", [0, 1.5, True, "two"])
def test_a_bad_count_of_fronts_is_refused(count):
    with pytest.raises(em.InputError, match="count of Fronts"):
        k.Fronts(count=count)
