"""Whole-number inputs, inputs that are blank where inactive, and outputs that reach a bound."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emulith as em
from emulith import kernels as k
from emulith._tables.transforms import Censored

QUICK = {"structure": "independent", "n_jobs": 1}


def fins(runs=40, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"kind": rng.choice(["plain", "finned"], runs), "x": rng.random(runs)})
    X["fin"], X["blades"] = rng.random(runs), rng.integers(1, 7, runs)
    X.loc[X.kind == "plain", "fin"] = np.nan
    return X, np.sin(4 * X.x) + (X.fin**2 + 0.3).fillna(0) + (X.blades - 3.4) ** 2 / 10


@cache
def finned():
    return em.fit(*fins(), **QUICK)


def test_an_inactive_input_has_no_effect_whatever_it_holds():
    X, y = fins(100, 1)
    found = finned().predict(X).mean[:, 0]
    assert np.std(found - y) < 0.1 * y.std()
    np.testing.assert_array_equal(finned().predict(X.fillna(0.9)).mean[:, 0], found)
    assert not finned().gradient(X)[X.kind == "plain", 0, 2].any()
    indices = em.sensitivity(finned(), {"kind": "plain"}, samples=64)
    assert indices.total.loc["fin"].item() == pytest.approx(0, abs=1e-9)
    assert "fin where kind is 'plain'" in str(finned())


def test_runs_proposals_and_optima_are_blank_and_whole_where_they_should_be():
    more = finned().update(*fins(4, 2))
    best = em.optimise(more, minimise="y0").points
    for table in (more.runs[0], em.propose(more, 12), em.propose(more, 4, maximise="y0"), best):
        assert (table.fin.isna() == (table.kind == "plain")).all()
        assert set(table.blades) <= {1, 2, 3, 4, 5, 6}
    assert best.loc[0, ["kind", "blades"]].tolist() == ["plain", 3]
    assert em.propose(more, 5, inputs={"blades": (1.5, 4.5)}).blades.isin([2, 3, 4]).all()


@pytest.mark.parametrize("where", ["finned", "plain"])
def test_a_stray_blank_or_value_is_an_error(where):
    X, y = fins()
    row = X.index[X.kind == where][0]
    X.loc[row, "fin"] = np.nan if where == "finned" else 0.5
    with pytest.raises(em.InputError, match="'fin' is missing"):
        em.fit(X, y)
    with pytest.raises(em.InputError, match="'fin' is missing"):
        finned().predict(X.assign(kind="finned"))


def test_a_count_of_zero_governs_and_levels_can_be_inactive():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"fins": rng.integers(0, 3, 30), "metal": rng.choice(["tin", "zinc"], 30)})
    X["x"], X["metal"] = rng.random(30), X.metal.mask(X.fins == 0)
    y = X.x + X.fins * (X.metal == "tin")
    emu = em.fit(X, y, **QUICK)
    np.testing.assert_allclose(emu.predict(X).mean[:, 0], y, atol=0.02)
    assert (emu.runs[0].metal.isna() == (X.fins == 0)).all()


def test_floats_are_not_taken_for_whole_numbers():
    x = np.arange(8.0)
    assert em.propose(em.fit(x, np.sin(x), **QUICK), 3)["x0"].mod(1).any()


@pytest.mark.parametrize("whole", [range(2, 8), stats.randint(2, 8)])
def test_a_design_shares_whole_numbers_out(whole):
    values = em.design({"n": whole, "x": (0, 1)}, 12)["n"]
    assert values.dtype.kind == "i"
    assert sorted(values) == sorted([*range(2, 8)] * 2)


def efficiency(X):
    return np.clip(3 * X[:, 0] + X[:, 1] ** 2 - 1.3, 0, 1)


@pytest.mark.parametrize("structure", ["auto", "independent", "separable"])
def test_means_intervals_and_draws_stay_within_the_bounds(structure):
    X, new = (np.random.default_rng(seed).random((runs, 2)) for seed, runs in ((0, 30), (1, 200)))
    emu = em.fit(X, efficiency(X), transform=k.Bounds(0, 1), structure=structure, n_jobs=1)
    found = emu.predict(new)
    for values in (found.mean, *found.interval(), emu.sample(new, 20)):
        assert 0 <= values.min() <= values.max() <= 1
    scores = emu.validate(new, efficiency(new)).scores.iloc[0]
    assert scores["coverage"] > 0.85
    assert np.isfinite(scores["log_score"])
    # Taking values on a bound as censored removes the kink, which a plain fit would smooth over.
    assert scores["nrmse"] < (0.2 if structure == "separable" else 0.02)
    chances = [em.propagate(emu, threshold=t, samples=256).exceedance.item() for t in (-0.1, 1)]
    assert chances == [1, 0]


def test_one_bound_and_values_beyond_it():
    x = np.linspace(0, 1, 12)
    emu = em.fit(x, np.maximum(x - 0.5, 0), transform=k.Bounds(low=0), **QUICK)
    np.testing.assert_allclose(emu.predict([0.2, 0.75]).mean[:, 0], [0, 0.25], atol=2e-3)
    with pytest.raises(em.InputError, match="needs values from 0 to 1"):
        em.fit(x, 2 * x, transform=k.Bounds(0, 1))


@pytest.mark.parametrize("high", [1.0, np.inf])
def test_the_moments_of_a_censored_gaussian(high):
    centre, width = (
        np.array([0.5, 0.0, -0.7, 1.4, 0.3, -9]),
        np.array([1e-9, 0.2, 0.5, 0.3, 50, 0.1]),
    )
    z = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)[:, None]
    values = np.clip(centre + width * z, 0, high)
    mean, sd = Censored(0.0, high).moments(centre, width)
    np.testing.assert_allclose(mean, values.mean(axis=0), rtol=1e-3)
    np.testing.assert_allclose(sd, values.std(axis=0), rtol=1e-3)
