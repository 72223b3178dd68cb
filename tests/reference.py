"""A plain dense Gaussian process, straight from the formulas, and small tables to try it on."""

import numpy as np
import pandas as pd

PROFILES = {
    "Matern12": lambda r: np.exp(-r),
    "Matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "Matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "Gaussian": lambda r: np.exp(-(r**2) / 2),
    "PowerExponential": lambda r: np.exp(-(r**1.7)),
}


def correlation(family, a, b, lengths, form="radial"):
    """Points are rows."""
    gaps = np.abs(np.asarray(a)[:, None] - np.asarray(b)[None]) / np.asarray(lengths)
    if form == "product":
        return PROFILES[family](gaps).prod(axis=-1)
    return PROFILES[family](np.sqrt((gaps**2).sum(axis=-1)))


class DenseGP:
    """Universal kriging of the columns of Y, with covariance K and basis H."""

    def __init__(self, K, H, Y):
        self.K, self.H, self.inverse = K, H, np.linalg.inv(K)
        self.W = H.T @ self.inverse @ H
        self.beta = np.linalg.solve(self.W, H.T @ self.inverse @ Y)
        self.residuals = Y - H @ self.beta
        self.S = self.residuals.T @ self.inverse @ self.residuals

    def mean(self, cross, basis):
        return basis @ self.beta + cross @ self.inverse @ self.residuals

    def covariance(self, prior, cross, basis):
        u = basis - cross @ self.inverse @ self.H
        return prior - cross @ self.inverse @ cross.T + u @ np.linalg.solve(self.W, u.T)

    def log_likelihood(self, restricted, variances=None):
        """Of independent columns, at the best variances unless they are given."""
        dof = len(self.K) - restricted * self.H.shape[1]
        squares = self.S.diagonal()
        variances = squares / dof if variances is None else variances
        logs = np.linalg.slogdet(self.K)[1] + restricted * np.linalg.slogdet(self.W)[1]
        return -0.5 * np.sum(logs + dof * np.log(2 * np.pi * variances) + squares / variances)


def finite_difference(function, x, step=1e-6):
    """The derivative by each entry of x, along a new first axis."""
    nudges = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in nudges])


def smooth_table(runs=30, seed=0, noise=0.0):
    """Two inputs and three related outputs."""
    rng = np.random.default_rng(seed)
    a, b = rng.random((2, runs))
    wave, bowl = np.sin(4 * a + b), (b - 0.4) ** 2 + 0.3 * np.cos(3 * a * b)
    outputs = {
        "p": wave + bowl,
        "q": 3 * wave - 2 * bowl + np.sin(3 * b),
        "r": np.exp(a - b) + wave,
    }
    Y = pd.DataFrame(outputs) + noise * rng.standard_normal((runs, 3))
    return pd.DataFrame({"a": a, "b": b}), Y


def q2(predicted, actual):
    actual = np.asarray(actual).reshape(len(actual), -1)
    return 1 - ((predicted - actual) ** 2).mean(axis=0) / actual.var(axis=0)
