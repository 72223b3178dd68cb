import numpy as np
import pandas as pd
import pytest

import emulith as em
from emulith import kernels as k
from emulith._analysis.design import next_runs


def fit(X, Y, **options):
    return em.fit(X, Y, **{"structure": "shared", "n_jobs": 1, "restarts": 0} | options)


def test_picks_match_a_dense_greedy_search():
    x, grid, noise = np.array([0, 0.1, 0.17, 0.55, 1]), np.linspace(0, 1, 21), 0.1
    kernel = k.Gaussian(lengths=0.15)
    emu = fit(x, np.sin(5 * x), kernel=kernel, mean="zero", variance=1, noise=noise)

    def variance(runs):
        among, across = (np.exp(-0.5 * ((runs[:, None] - b) / 0.15) ** 2) for b in (runs, grid))
        solved = np.linalg.solve(among + noise**2 * np.eye(len(runs)), across)
        return np.mean(1 - (across * solved).sum(axis=0))

    runs, left = x, []
    for _ in range(3):
        runs = min((np.r_[runs, new] for new in grid), key=variance)
        left.append(variance(runs) / variance(x))
    proposed = em.propose(emu, 3, inputs={"x0": grid.tolist()})
    assert proposed["x0"].tolist() == pytest.approx(runs[5:])
    assert proposed.attrs["variance_left"] == pytest.approx(left, rel=0.02)


def test_every_output_counts_whatever_its_units():
    x = np.linspace(0, 1, 21)
    Y = pd.DataFrame({"left": 1e6 * np.sin(14 * x), "right": 1e-6 * np.cos(14 * x)})
    Y.loc[(x > 0.1) & (x < 0.4), "left"] = Y.loc[(x > 0.6) & (x < 0.9), "right"] = np.nan
    low, high = sorted(em.propose(fit(x, Y), 2)["x0"])
    assert 0.15 < low < 0.35 and 0.65 < high < 0.85


def test_runs_go_to_the_neglected_level_and_feed_an_update():
    def simulate(X):
        return np.sin(6 * X.x + 2 * (X.u == "rare"))

    X = pd.DataFrame(
        {"x": np.r_[np.linspace(0, 1, 12), 0.4, 0.6], "u": ["usual"] * 12 + ["rare"] * 2}
    )
    emu = fit(X, simulate(X))
    new = em.propose(emu, 4)
    assert list(new) == ["x", "u"] and (new.u == "rare").all() and new.x.between(0, 1).all()
    test = pd.DataFrame({"x": np.linspace(0, 1, 30), "u": "rare"})
    before, after = (
        np.std(e.predict(test).mean[:, 0] - simulate(test))
        for e in (emu, emu.update(new, simulate(new), n_jobs=1))
    )
    assert after < before / 3
    narrowed = em.propose(emu, 3, inputs={"u": "usual", "x": (0.2, 0.3)})
    assert (narrowed.u == "usual").all() and narrowed.x.between(0.2, 0.3).all()


def test_many_outputs_and_the_seed(monkeypatch):
    monkeypatch.setattr("emulith._analysis.design.candidates._CANDIDATES", 128)
    monkeypatch.setattr(next_runs, "_REFERENCE_POINTS", 128)
    x = np.r_[np.linspace(0, 0.4, 8), 0.9, 1]
    emu = fit(x, np.sin(np.outer(x, np.linspace(3, 8, 200))))
    first = em.propose(emu, 2)
    assert first.equals(em.propose(emu, 2)) and first["x0"].between(0.45, 0.88).all()


def test_refusals():
    X = pd.DataFrame({"u": list("abcabc")})
    emu = fit(X, [1, 2, 3, 1.1, 2.1, 2.9])
    assert sorted(em.propose(emu, 3).u) == ["a", "b", "c"]
    for call, message in [
        (lambda: em.propose(emu, 4), "only 3 different runs"),
        (lambda: em.propose(emu, 0), "whole number"),
        (lambda: em.propose(emu, 1, inputs={"u": "a"}), "Every input is fixed"),
        (lambda: em.propose(fit(X, [1.0] * 6), 1), "No output varies"),
        (lambda: em.propose(X, 1), "needs an emulator"),
    ]:
        with pytest.raises(em.InputError, match=message):
            call()
