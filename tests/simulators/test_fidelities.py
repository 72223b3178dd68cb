"""A few costly runs beside many cheap ones, as a level or as an output with gaps."""

from functools import cache

import numpy as np
import pytest
from fidelity_pairs import tables

import emulith as em


@cache
def fitted(layout, costly=3, seed=3):
    X, Y, points, truth = tables("Park", costly, layout, seed)
    return em.fit(X, Y, n_jobs=1), points, truth


@pytest.mark.parametrize(("layout", "costly"), [("levels", 3), ("outputs", 2)])
def test_the_cheap_runs_help_and_the_intervals_hold(layout, costly):
    emu, points, truth = fitted(layout, costly)
    found = emu.predict(points)
    lower, upper = (end[:, -1] for end in found.interval())
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    assert np.sqrt(np.mean((found.mean[:, -1] - truth) ** 2)) < 0.25 * truth.std()
    assert f"With {costly} runs of" in str(emu)
    draws = emu.sample(points[:2], 3000)
    np.testing.assert_allclose(draws.std(axis=0), found.sd[:2], rtol=0.15)


def test_validation_scores_the_costly_level_alone():
    emu, points, truth = fitted("levels", 3)
    result = emu.validate(where={"fidelity": "high"}, n_jobs=1)
    assert result.predictions.index.tolist() == [30, 31, 32]
    assert result.grade == "unknown"
    mixed = points.assign(fidelity=["high"] * 20 + ["low"] * 280)
    assert emu.validate(mixed, truth, where={"fidelity": "high"}).scores["runs"].item() == 20
    assert "says little of the level 'high'" in emu.validate(mixed, truth).verdict


def test_proposals_weigh_the_cost_of_each_level():
    def costly(price):
        runs = em.propose(fitted("levels", 3)[0], 8, costs={"fidelity": {"low": 1, "high": price}})
        return (runs.fidelity == "high").sum()

    assert costly(1.5) >= 4
    assert costly(1e6) == 0


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ({"y0": 1}, "add a column"),
        ({"x0": {0: 1, 1: 2}}, "numeric"),
        ({"fidelity": {"low": 1, "high": -2}}, "positive cost"),
        ({"fidelity": {"low": 1, "hihg": 2}}, "Did you mean 'high'"),
    ],
)
def test_costs_that_make_no_sense_are_refused(costs, message):
    with pytest.raises(em.InputError, match=message):
        em.propose(fitted("levels", 3)[0], 2, costs=costs)
