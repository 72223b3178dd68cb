import json

import numpy as np
import pytest

import emulith as em


@pytest.mark.parametrize("rank", [1, 2])
def test_implausibility_follows_its_definition(rough, rank):
    match = em.history_match(
        rough, {"u": 0.4, "v": 0.25}, noise_sd=0.02, discrepancy_sd=[0.03, 0], rank=rank, points=300
    )
    p = rough.predict(match.points)
    scores = np.abs([0.4, 0.25] - p.mean) / np.sqrt(p.sd**2 + 0.02**2 + np.array([0.03, 0]) ** 2)
    np.testing.assert_allclose(match.implausibility, np.sort(scores)[:, -rank])
    np.testing.assert_allclose(match.implausibility_at(match.points), match.implausibility)
    assert match.cutoff == 3


def test_the_region_left_by_one_measurement_is_a_strip(line):
    priors = {"a": (-2, 2), "b": (-1, 1)}
    match = em.history_match(line, {"x": 0.5, "y": 0.0}, noise_sd=0.1, priors=priors)
    assert match.fraction == pytest.approx(0.6 / 4, abs=0.01)
    assert match.region["a"] == pytest.approx((-0.8, 0.8), abs=0.04)
    assert len(em.design(match.region, 5)) == 5


def test_levels_are_ruled_out_and_inputs_held(shapes):
    observed = {"x": [0.1, 0.9], "y": [1.5, 1.6]}
    match = em.history_match(shapes, observed, noise_sd=0.1, priors={"t": 1.5}, points=100)
    assert match.region == {"kind": ["flat", "gentle"]} and "'gentle'" in str(match)
    assert match.implausibility_at({"kind": "steep"})[0] == pytest.approx(17, abs=0.5)
    assert json.loads(json.dumps(match.to_dict(), allow_nan=False))["fraction"] == match.fraction


def test_many_measurements_do_not_rule_out_the_truth(line):
    x = np.linspace(0, 1, 2000)
    y = np.random.default_rng(0).normal(1 - x, 0.1)
    priors = {"a": (0.9, 1.1), "b": -1}
    match = em.history_match(line, {"x": x, "y": y}, noise_sd=0.1, priors=priors, points=30)
    assert 3 < match.implausibility_at([1.0])[0] < match.cutoff


def test_an_empty_region_is_announced(rough):
    with pytest.warns(em.EmulithWarning, match="All 100 points are ruled out"):
        match = em.history_match(rough, {"v": 9.0}, noise_sd=0.01, points=100)
    assert match.region == {}
