"""Sensitivity, calibration, proposals and links need nothing but what every model offers."""

import numpy as np
import pandas as pd
import pytest

import emulith as em
from emulith import structures
from emulith._analysis.design import next_runs
from emulith._analysis.sensitivity import pick_freeze

SPACE = {"x": (0, 1), "u": ["p", "q"]}
TIMES = np.array([0.0, 0.5, 1.0])
OPTIONS = {name: {"structure": name} for name in ("auto", "separable", "lmc", "convolution", "pca")}
OPTIONS["outer product"] = {"structure": structures.OuterProduct(TIMES)}
OPTIONS["vecchia"] = {"structure": "shared", "solver": "vecchia", "neighbours": 8}


def simulate(X):
    columns = {f"y{t:g}": np.sin(2 * np.pi * X.x) + (1 + t**2) * (X.u == "q") for t in TIMES}
    return pd.DataFrame(columns) + 0.01 * np.cos(np.outer(X.x, [3, 5, 7]))


@pytest.fixture(scope="module", params=OPTIONS)
def emu(request):
    X = em.design(SPACE, 24, method="sobol")
    return em.fit(X, simulate(X), n_jobs=1, restarts=0, **OPTIONS[request.param])


def test_calibration(emu):
    """Only the second level can reach the measurements, and only near one value of x."""
    observed = simulate(pd.DataFrame({"x": [0.05], "u": "q"}))
    options = {"priors": {"x": (0, 0.2)}, "ess": 100, "chains": 2, "n_jobs": 1}
    post = em.calibrate(emu, observed, noise_sd=0.05, discrepancy=False, **options)
    assert post.draws["x"].mean() == pytest.approx(0.05, abs=0.01)
    assert post.probabilities["u"]["q"] > 0.99


def test_sensitivity(emu, monkeypatch):
    monkeypatch.setattr(pick_freeze, "_JOINT_POINTS", 128)
    by_level = (1 + TIMES**2) ** 2 / 4
    result = em.sensitivity(emu, SPACE, samples=1024)
    assert np.allclose(result.first.loc["u"], by_level / (by_level + 0.5), atol=0.03)


def test_proposals_spread_over_what_is_unknown(emu, monkeypatch):
    monkeypatch.setattr(next_runs, "_REFERENCE_POINTS", 128)
    new = em.propose(emu, 2, inputs={"x": np.linspace(1, 1.5, 11).tolist()})
    assert (new.x > 1.1).all() and 0 < new.attrs["variance_left"][-1] < 0.7


def test_as_either_stage_of_a_link(emu):
    t, y = np.linspace(0, 1, 8), np.linspace(-1.5, 3.5, 8)
    before = em.fit({"t": t}, {"x": t**2}, structure="shared", n_jobs=1)
    after = em.fit({"y1": y}, {"z": 2 * y}, structure="shared", n_jobs=1)
    linked = em.link(before, emu, after, keep=["y0", "y0.5"])
    points = pd.DataFrame({"t": [0.4, 0.8], "u": ["p", "q"]})
    truth = simulate(points.assign(x=points.t**2)) * [1, 1, 2]
    prediction = linked.predict(points)
    assert np.allclose(prediction.mean, truth, atol=0.05)
    assert np.allclose(linked.sample(points, 100).std(axis=0), prediction.sd, rtol=0.4)
