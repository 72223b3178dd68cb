"""Transformed outputs, against a fit to values that were transformed by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import finite_difference, smooth_table
from scipy import special, stats

import emulith as em
from emulith import kernels as k

X, Z = smooth_table(16, noise=0.25)
Z = Z[["p", "r"]] / 2
NEW = pd.DataFrame({"a": [0.1, 0.5, 0.95], "b": [0.9, 0.45, 0.1]})
INVERSES = {
    "log": np.exp,
    "logit": special.expit,
    k.Bounds(-3, 50): lambda z: 53 * special.expit(z) - 3,
    0.5: lambda z: (z + 3) ** 2,
    2: lambda z: np.sqrt(z + 3),
}
every_transform = pytest.mark.parametrize("transform", INVERSES, ids=str)


def fit(y, x=X, **options):
    usual = {"structure": "separable", "estimation": "reml", "n_jobs": 1}
    return em.fit(x, y, **(usual | options))


@every_transform
@pytest.mark.parametrize("noise", [True, False])
def test_moments_and_intervals_are_on_the_users_scale(transform, noise):
    inverse = INVERSES[transform]
    p = fit(inverse(Z), transform=transform).predict(NEW, noise=noise)
    plain, z = fit(Z).predict(NEW, noise=noise), np.linspace(-8, 8, 801)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    values = inverse(plain.mean[..., None] + plain.sd[..., None] * z)
    assert_allclose(p.mean, values @ weights, rtol=1e-7)
    assert_allclose(p.sd**2, (values - p.mean[..., None]) ** 2 @ weights, rtol=1e-6)
    assert_allclose(p.interval(0.9), inverse(np.array(plain.interval(0.9))), rtol=1e-7)


@every_transform
def test_samples_covariances_and_gradients_follow(transform):
    emu = fit(INVERSES[transform](Z), transform=transform)
    p, draws = emu.predict(NEW), emu.sample(NEW, 40_000)
    scores = (draws - p.mean) / p.sd
    correlation = p.cov() / (p.sd[:, :, None] * p.sd[:, None, :])
    assert_allclose(scores.mean(axis=0), 0, atol=0.02)
    assert_allclose(np.einsum("dpi,dpj->pij", scores, scores) / len(draws), correlation, atol=0.04)
    assert_allclose((draws < p.quantile(0.1)).mean(axis=0), 0.1, atol=0.006)
    point = np.array([0.4, 0.7])
    slopes = finite_difference(lambda x: emu.predict(x, noise=False).mean[0], point, 1e-4)
    assert_allclose(emu.gradient(point)[0], slopes.T, rtol=1e-4)


@pytest.mark.parametrize(("unit", "stretch"), [(1, 1), (1, 30), (1e200, 1), (1e-200, 1)])
def test_lognormal_moments_however_wide_or_large(unit, stretch):
    p, plain = fit(unit * np.exp(stretch * Z), transform="log").predict(NEW), fit(Z).predict(NEW)
    truth = stats.lognorm(stretch * plain.sd, scale=np.exp(stretch * plain.mean))
    assert_allclose(p.mean / unit, truth.mean(), rtol=1e-6)
    assert_allclose(p.sd / unit, truth.std(), rtol=1e-6)


def test_lognormal_covariance():
    p, plain = fit(np.exp(Z), transform="log").predict(NEW), fit(Z).predict(NEW)
    expected = p.mean[:, :, None] * p.mean[:, None, :] * np.expm1(plain.cov())
    assert_allclose(p.cov(), expected, rtol=1e-6)


def test_a_power_keeps_an_output_with_zeros_from_going_negative():
    emu = fit((Z["p"] - 0.3).clip(0), transform=0.5)
    p, draws = emu.predict(X), emu.sample(X, 20_000)
    assert p.interval()[0].min() == draws.min() == 0
    assert_allclose(p.mean, draws.mean(axis=0), atol=0.05 * p.sd.max())
    assert_allclose(p.sd, draws.std(axis=0), atol=0.05 * p.sd.max())


def test_known_noise_is_given_on_the_users_scale():
    emu = fit(np.exp(Z), structure="independent", transform="log", noise=0.05 * np.exp(Z))
    plain = fit(Z, structure="independent", noise=0.05)
    assert_allclose(emu.predict(NEW).interval(), np.exp(plain.predict(NEW).interval()), rtol=1e-6)


def test_transforms_go_by_name_or_pattern():
    y = pd.DataFrame({"day 1": np.exp(Z["p"]), "day 2": np.exp(Z["r"]), "t": Z["p"] ** 2 - 9})
    chosen = dict(fit(y, transform={"DAY*": "log", "day 2": 0.5})._fit.outputs.transformed())
    assert {name: str(t) for name, t in chosen.items()} == {
        "day 1": "log",
        "day 2": "Box-Cox with power 0.5",
    }


@pytest.mark.parametrize(
    ("choice", "inverse", "expected"),
    [
        ("auto", lambda z: np.exp(3 * z), "log"),
        ("auto", lambda z: special.expit(4 * z - 3), "logit between 0 and 1"),
        ("auto", lambda z: z, "None"),
        ("auto", lambda z: z + 20, "None"),
        ("boxcox", lambda z: np.exp(3 * z), "log"),
        ("boxcox", lambda z: (z - z.min() + 0.05) ** 2, "Box-Cox with power 0.5"),
    ],
)
def test_the_transform_that_made_the_data_is_chosen(choice, inverse, expected):
    x, z = smooth_table(80, noise=0.05)
    emu = fit(inverse(z["p"]), x, transform=choice)
    assert str(dict(emu._fit.outputs.transformed()).get("p")) == expected


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ("log", "'r' is -2 in row 3.*above zero"),
        ("boxcox", "'r' is -2 in row 3"),
        ({"r": "logit"}, "strictly between 0 and 1"),
        ({"rr": "log"}, "Did you mean 'r'"),
        (np.log, "transform cannot be"),
        (1e-18, "0.01 to 4"),
        (k.Bounds(), "Bounds with a finite end"),
        (k.Bounds(0), "'r' is -2 in row 3.*from 0"),
    ],
    ids=str,
)
def test_an_impossible_transform_is_explained(transform, message):
    y = np.exp(Z)
    y.loc[3, "r"] = -2
    with pytest.raises(em.InputError, match=message):
        fit(y, transform=transform)
