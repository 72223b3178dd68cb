"""Near twins are held out together, and a design that cannot test its box says so."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import emulith as em
from emulith._gp.holdout import hold_out
from emulith._tables.schema import Continuous, Inputs

RNG = np.random.default_rng(0)


def uneven_grid(*levels):
    return np.array([*itertools.product(*(np.linspace(0, 1, count) for count in levels))])


def grid(levels, inputs):
    return uneven_grid(*[levels] * inputs)


def plan(X, count=5):
    X = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    columns = tuple(Continuous(f"x{i}", 0.0, 1.0) for i in range(X.shape[1]))
    return hold_out(Inputs(columns, tuple(range(len(columns)))), X.T, count, 0, np.zeros(len(X)))


SERIES = np.c_[RNG.random((12, 3)).repeat(15, axis=0), np.tile(np.linspace(0, 1, 15), 12)]
CLUSTER = np.vstack([RNG.random((12, 3)), 0.4 + 0.02 * RNG.random((30, 3))])
TRACKS = RNG.random((10, 4)).repeat(12, axis=0) + 0.01 * RNG.random((120, 4))
ARMS = np.vstack([0.5 + np.outer([-0.5, -0.3, -0.1, 0.1, 0.3, 0.5], e) for e in np.eye(5)])
DESIGNS = {
    "grid": grid(4, 3),
    "fine grid": grid(15, 2),
    "series": SERIES,
    "cluster": CLUSTER,
    "tracks": TRACKS,
    "arms": ARMS,
    "diagonal": np.linspace(0, 1, 60)[:, None] + 0.02 * RNG.random((60, 3)),
    "corners": grid(2, 4),
    "replicates": RNG.random((10, 2)).repeat(3, axis=0),
    "three runs": RNG.random((3, 2)),
}


@pytest.mark.parametrize("count", [2, 5, 50])
@pytest.mark.parametrize("X", DESIGNS.values(), ids=DESIGNS)
def test_every_run_is_tested_once_and_never_kept_meanwhile(X, count):
    folds = plan(X, count).folds
    assert sorted(np.concatenate([fold.held_out for fold in folds])) == list(range(len(X)))
    for kept, held_out in folds:
        assert len(kept) >= 2
        assert cdist(X[held_out], X[kept]).min() > 0


@pytest.mark.parametrize("name", ["series", "cluster", "tracks"])
def test_held_out_runs_are_about_as_far_as_new_points(name):
    X, found = DESIGNS[name], plan(DESIGNS[name])
    new = np.median(cdist(np.random.default_rng(1).random((500, X.shape[1])), X).min(axis=1))
    held = np.concatenate([cdist(X[out], X[kept]).min(axis=1) for kept, out in found.folds])
    assert np.quantile(held, 0.25) > 0.5 * new
    assert "held out together" in found.reason


def test_a_sweep_of_few_steps_in_many_inputs_is_held_out_by_setting():
    settings = qmc.LatinHypercube(5, rng=0).random(18).repeat(4, axis=0)
    for kept, out in plan(np.c_[settings, np.tile(np.arange(4.0), 18)]).folds:
        assert not np.isin(settings[out, 0], settings[kept, 0]).any()


def test_a_grid_loses_inner_levels_of_every_input():
    X, lost = grid(4, 3), set()
    for kept, _ in plan(X).folds:
        lost |= {(i, round(v, 2)) for i in range(3) for v in np.setdiff1d(X[:, i], X[kept, i])}
    assert lost == set(itertools.product(range(3), [0.33, 0.67]))


def test_every_fold_of_an_uneven_grid_keeps_runs():
    for inputs in (2, 3):
        for levels in itertools.combinations_with_replacement([2, 3, 4, 5, 6, 10], inputs):
            X = uneven_grid(*levels)
            folds = plan(X).folds
            assert min(len(fold.kept) for fold in folds) >= 2, levels
            assert sorted(np.concatenate([fold.held_out for fold in folds])) == [*range(len(X))]


def test_a_grid_whose_coarsest_input_has_three_levels_is_fitted_and_validated():
    X, new = uneven_grid(3, 5), np.random.default_rng(0).random((200, 2))
    assert all(0.5 not in X[kept, 0] for kept, _ in plan(X).folds)
    emulator, truth = em.fit(X, np.sin(2 * X.sum(axis=1))), np.sin(2 * new.sum(axis=1))
    lower, upper = emulator.predict(new).interval()
    assert np.mean((lower[:, 0] <= truth) & (truth <= upper[:, 0])) > 0.9
    assert "share a value of 'x0'" in " ".join(str(emulator.validate()).split())


@pytest.mark.parametrize("inputs", [1, 2, 5, 20])
def test_an_ordinary_design_is_held_out_run_by_run(inputs):
    for runs, seed in itertools.product([30, 400], range(3)):
        found = plan(qmc.LatinHypercube(inputs, rng=seed).random(runs))
        assert (found.reason, found.untested, len(found.folds)) == ("", "", 5)


@pytest.mark.parametrize(
    ("name", "words"),
    [("arms", "one input at"), ("corners", "two levels"), ("diagonal", "far from every")],
)
def test_a_design_that_cannot_test_its_box_says_so(name, words):
    assert words in plan(DESIGNS[name]).untested


def test_a_switch_among_other_inputs_leaves_the_design_tested():
    found = plan(np.c_[np.random.default_rng(0).random((40, 3)), np.arange(40) % 2])
    assert (found.two_level, found.untested) == ((3,), "")
