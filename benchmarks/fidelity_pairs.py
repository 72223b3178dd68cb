"""Three published pairs of a cheap and a costly function, on the unit cube."""

import numpy as np
import pandas as pd
from scipy.stats import qmc


def forrester(x):
    """Forrester, Sobester and Keane (2007)."""
    costly = (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)
    return 0.5 * costly + 10 * (x[:, 0] - 0.5) - 5, costly


def park(x):
    """Park (1991), with the cheap form of Xiong, Qian and Wu (2013)."""
    a, b, c, d = np.maximum(x, 1e-6).T
    costly = a / 2 * (np.sqrt(1 + (b + c**2) * d / a**2) - 1) + (a + 3 * d) * np.exp(1 + np.sin(c))
    return (1 + np.sin(a) / 10) * costly - 2 * a + b**2 + c**2 + 0.5, costly


def borehole(x):
    """With the cheap form of Xiong, Qian and Wu (2013)."""
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    rw, r, tu, hu, tl, hl, length, kw = (low + x * (high - low)).T
    log = np.log(r / rw)
    resistance = 2 * length * tu / (log * rw**2 * kw) + tu / tl
    drive = tu * (hu - hl) / log
    return 5 * drive / (1.5 + resistance), 2 * np.pi * drive / (1 + resistance)


PAIRS = {"Forrester": (forrester, 1, 15), "Park": (park, 4, 30), "borehole": (borehole, 8, 40)}
"""Each with its inputs and its cheap runs."""


def tables(name, costly_runs, layout, seed):
    """Inputs and outputs, test points, and the costly function there, which is the last output.

    Under an even seed the costly runs repeat cheap ones, and under an odd one they lie apart.
    """
    (pair, inputs, cheap_runs), rng = PAIRS[name], np.random.default_rng(seed)
    cheap = qmc.LatinHypercube(inputs, rng=rng).random(cheap_runs)
    costly = rng.random((costly_runs, inputs)) if seed % 2 else cheap[:costly_runs]
    test, y_cheap, y_costly = rng.random((300, inputs)), pair(cheap)[0], pair(costly)[1]
    X, points = (pd.DataFrame(x).add_prefix("x") for x in (np.r_[cheap, costly], test))
    if layout == "levels":
        X["fidelity"], points["fidelity"] = ["low"] * cheap_runs + ["high"] * costly_runs, "high"
        return X, np.r_[y_cheap, y_costly], points, pair(test)[1]
    Y = pd.concat([pd.DataFrame({"low": y_cheap}), pd.DataFrame({"high": y_costly})])
    merged = pd.concat([X, Y.reset_index(drop=True)], axis=1).groupby(list(X), as_index=False).max()
    return merged[list(X)], merged[["low", "high"]], points, pair(test)[1]
