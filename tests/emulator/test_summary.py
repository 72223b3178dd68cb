"""What `print(emu)` says."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import smooth_table

import emulith as em
from emulith import kernels as k

X, Y = smooth_table(30, noise=0.05)


def summary(x=X, y=Y, structure="independent", **options):
    return str(em.fit(x, y, structure=structure, n_jobs=1, **options))


def row(text, name):
    """The cells of the first line that starts with a name."""
    return next(re.split(r"\s{2,}", s)[1:] for s in text.splitlines() if s.startswith(f"{name}  "))


def test_everything_is_in_the_users_units():
    kernel = k.Matern52(lengths=[250, 0.5])
    x = X.assign(a=np.linspace(1e6, 1e6 + 500, 30))
    text = summary(x, 100 * Y["p"], kernel=kernel, noise=5, variance=900)
    assert text.startswith("Emulator of 1 output on 2 inputs, from 30 runs")
    assert row(text, "a") == ["1000000 to 1000500", "250"]
    assert row(text, "p") == ["30", "5"]


@pytest.mark.parametrize("structure", ["shared", "separable", "lmc", "convolution", "pca"])
def test_the_noise_shown_is_that_of_the_predictions(structure):
    emu = em.fit(X, Y * [1, 1e3, 1e-3], structure=structure, n_jobs=1)
    noise = np.sqrt(emu.predict(X).sd ** 2 - emu.predict(X, noise=False).sd ** 2)[0]
    shown = np.array([row(str(emu), name) for name in Y], dtype=float)
    assert_allclose(shown, np.c_[np.sqrt(np.diag(emu.output_covariance())), noise], rtol=0.01)


def test_the_likelihood_is_shown():
    emu = em.fit(X, Y, structure="shared", estimation="ml")
    assert row(str(emu), "estimation") == [
        f"maximum likelihood; log likelihood {emu.log_likelihood:.2f}"
    ]


def test_what_was_not_modelled_is_said():
    y = Y.assign(r=np.exp(Y["r"]), flat=3.0, lost=np.nan)
    with pytest.warns(em.EmulithWarning, match="'lost'"):
        text = summary(X.assign(z=7), y, mean="linear", transform={"r": "log"})
    assert row(text, "mean") == ["linear in a, b"]
    assert row(text, "z")[0] == "always 7"
    assert row(text, "r")[2] == "log"
    assert row(text, "lost") == ["-", "-"]
    assert "Constant, and predicted so: 'flat'" in text


def test_equal_terms_are_told_apart():
    text = summary(y=Y["p"], kernel=k.Matern52() + k.Matern52())
    shares = [float(row(text, f"share of Matern52(), term {i}")[0]) for i in (1, 2)]
    assert sum(shares) == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("structure", ["auto", "shared", "pca"])
def test_many_outputs_stay_on_a_page(structure):
    y = np.sin(X[["a"]].to_numpy() * np.linspace(1, 5, 400) + X[["b"]].to_numpy())
    lines = summary(y=y, structure=structure).splitlines()
    assert len(lines) < 60
    assert max(map(len, lines)) <= 100


def test_names_stay_plain_text():
    names = ["[bold]", "=1+1", "two\nlines\x1b[2J"]
    text = summary(X.set_axis(["<script>", "$x_$"], axis=1), Y.set_axis(names, axis=1), "separable")
    assert all(row(text, name) for name in ["<script>", "$x_$", *names[:2], r"two\nlines\x1b[2J"])
    assert "\x1b" not in text
