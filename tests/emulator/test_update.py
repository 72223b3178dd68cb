"""Adding runs to an emulator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import q2, smooth_table

import emulith as em

X, Y = smooth_table(40, noise=0.02)
NEW = smooth_table(30, seed=1)[0] * 0.8 + 0.1
EARLY = X["a"] < 0.6


def fit(x, y, structure="independent", **options):
    return em.fit(x, y, structure=structure, n_jobs=1, **options)


@pytest.mark.parametrize(
    "structure", ["auto", "independent", "shared", "separable", "lmc", "convolution", "pca"]
)
def test_an_update_beyond_the_range_is_like_a_fit_to_all_the_runs(structure):
    early = fit(X[EARLY], Y[EARLY], structure)
    before = early.predict(X[EARLY]).mean
    updated = early.update(X[~EARLY].iloc[:, ::-1], Y[~EARLY].rename(columns=str.upper))
    p, expected = updated.predict(NEW), fit(X, Y, structure).predict(NEW)
    assert (np.abs(p.mean - expected.mean) < 0.75 * expected.sd).all()
    assert_allclose(p.sd, expected.sd, rtol=0.3)
    assert len(updated.runs[0]) == 40
    assert_array_equal(early.predict(X[EARLY]).mean, before)


def test_the_options_carry_over():
    kernel = em.kernels.Matern32(lengths=[0.5, 0.8])
    options = {"kernel": kernel, "mean": "linear", "noise": [0.1, 0.2, 0.3], "variance": 0.5}
    options["transform"] = {"r": em.kernels.Bounds(-5, 9)}
    updated = fit(X[EARLY], Y[EARLY], **options).update(X[~EARLY], Y[~EARLY])
    expected = fit(X, Y, **options).predict(NEW).to_frame()
    assert_allclose(updated.predict(NEW).to_frame(), expected, rtol=1e-8)


def test_one_run_may_be_a_row_or_a_vector():
    emu = fit(X[1:], Y[1:], noise=0)
    for x, y in [(X.iloc[0], Y.iloc[0]), (X.to_numpy()[0], Y.to_numpy()[0])]:
        assert_allclose(emu.update(x, y).predict(X[:1]).mean, Y[:1], atol=1e-8)


def test_new_levels_and_a_constant_input_that_starts_to_vary():
    x = X.assign(kind=["old"] * 20 + ["new", "New", "OLD", "new"] * 5, c=[0] * 20 + [0, 1] * 10)
    updated = fit(x[:20], Y[:20]).update(x[20:], Y[20:])
    assert list(updated.runs[0]["kind"].cat.categories) == ["old", "new"]
    assert np.isfinite(updated.lengths["c"]).all()
    assert q2(updated.predict(x).mean, Y).min() > 0.99


def test_a_hopeless_output_comes_to_life():
    with pytest.warns(em.EmulithWarning, match="'q'"):
        early = fit(X[:15], Y[:15].assign(q=np.nan), "auto")
    assert q2(early.update(X[15:], Y[15:]).predict(X).mean, Y).min() > 0.95


def test_noise_that_was_known_for_each_cell_is_needed_again():
    noise = pd.DataFrame(np.linspace(0.02, 0.2, 120).reshape(40, 3), columns=Y.columns)
    early = fit(X[:30], Y[:30], noise=noise[:30])
    with pytest.raises(em.InputError, match="give it for the new runs too"):
        early.update(X[30:], Y[30:])
    with pytest.raises(em.InputError, match="no known noise"):
        fit(X[:30], Y[:30]).update(X[30:], Y[30:], noise=0.1)
    updated = early.update(X[30:], Y[30:], noise=noise[30:])
    assert_allclose(updated.predict(NEW).mean, fit(X, Y, noise=noise).predict(NEW).mean, atol=0.01)
