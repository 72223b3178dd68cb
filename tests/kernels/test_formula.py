"""The architecture page's one-class kernel works with every solver."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import DenseGP

import emulith as em
from emulith import kernels as k

PAGE = Path(__file__).parents[2] / "docs/explanation/architecture.md"
SOURCE = re.search(r"```python\n([^`]*class Periodic[^`]*)\n\nx = ", PAGE.read_text())[1]
exec(SOURCE, namespace := {"__name__": __name__})
KERNEL = namespace["Periodic"](0.7)

X = np.r_[0, np.random.default_rng(0).random(23), 1]
Y = np.sin(2 * np.pi * X / 0.7) ** 3 + 0.05 * np.random.default_rng(1).standard_normal(25)
SOLVERS = {
    "exact": ({}, 40),
    "vecchia": ({"solver": "vecchia", "neighbours": 25}, 40),
    "single point": ({}, 1),
}


def periodic(a, b, length):
    return np.exp(-((np.sin(np.pi * np.subtract.outer(a, b) / 0.7) / length) ** 2))


@pytest.mark.parametrize(("options", "count"), SOLVERS.values(), ids=SOLVERS)
def test_each_solver_agrees_with_dense_algebra(options, count):
    emulator = em.fit(X, Y, kernel=KERNEL, **options)
    (block,) = emulator._fit.model.blocks()
    length, new = np.exp(block.kernel_theta[0]), np.linspace(0.03, 0.9, count)
    gp = DenseGP(periodic(X, X, length) + np.diag(block.nugget), np.ones((25, 1)), Y[:, None])
    cross, basis = periodic(new, X, length), np.ones((count, 1))
    mean, spread = gp.mean(cross, basis), gp.covariance(periodic(new, new, length), cross, basis)
    prediction = emulator.predict(new[:, None], noise=False)
    assert_allclose(prediction.mean, mean, atol=1e-7)
    assert_allclose(prediction.sd[:, 0] ** 2, spread.diagonal() * block.variance * Y.var(), 1e-5)


def test_the_gradient_agrees_with_differences():
    emulator, at = em.fit(X, Y, kernel=KERNEL), np.array([[0.3], [0.8]])
    expected = (emulator.predict(at + 1e-6).mean - emulator.predict(at - 1e-6).mean) / 2e-6
    assert_allclose(emulator.gradient(at)[:, 0], expected, rtol=1e-5)


def test_the_name_of_a_level_does_not_change_the_default():
    rng = np.random.default_rng(0)
    x, codes = rng.random((30, 2)), np.arange(30) % 3

    def mean(names):
        table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "site": np.array(names)[codes]})
        kernel = k.Matern52() * k.Ordinal("site", names)
        outputs = np.c_[np.sin(5 * x[:, 0]) + codes, x[:, 1] * codes]
        return em.fit(table, outputs, kernel=kernel).predict(table.assign(a=0.5)).mean

    assert_allclose(mean(["Oak Ridge", "b", "c"]), mean(["Oak Hill", "b", "c"]))
