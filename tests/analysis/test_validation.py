"""Validation as users meet it."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import emulith as em
from emulith._analysis.validation.folds import split


def simulate(count, seed, noise=0.1):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(0, 1, (count, 2)), columns=["a", "b"])
    Y = pd.DataFrame({"wave": np.sin(5 * X.a) + X.b, "bowl": 3 * X.a * X.b + X.b**2})
    return X, Y + noise * rng.standard_normal(Y.shape)


def fit(X, Y, **options):
    return em.fit(X, Y, **{"structure": "independent", "n_jobs": 1, **options})


@pytest.fixture(scope="module")
def emulator():
    return fit(*simulate(120, 0))


def strict(result):
    str(result)
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


def test_held_out_scores_follow_from_the_predictions(emulator):
    X, Y = simulate(50, 1)
    Y.iloc[3, 0] = np.nan
    result, prediction = emulator.validate(X, Y, level=0.8), emulator.predict(X)
    (lower, upper), errors = prediction.interval(0.8), Y - prediction.mean
    expected = {
        "runs": [49, 50],
        "rmse": np.sqrt((errors**2).mean()),
        "q2": 1 - (errors**2).mean() / Y.var(ddof=0),
        "bias": -errors.mean(),
        "coverage": ((lower <= Y) & (upper >= Y)).sum() / Y.count(),
        "interval_length": (0 * Y + upper - lower).mean(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result.scores[name], values)
    np.testing.assert_allclose(result.errors, errors / prediction.sd)
    assert result.pooled["rmse"] == pytest.approx(np.sqrt(np.nanmean(errors**2)))
    assert result.mahalanobis["expected"].tolist() == [49, 50]
    assert "1 value" in " ".join(result.notes)
    assert strict(result)["outputs"]["wave"]["runs"] == 49


def test_columns_are_matched_by_name_in_one_table_or_two(emulator):
    X, Y = simulate(20, 1)
    expected = emulator.validate(X.to_numpy(), Y.to_numpy()).scores
    for tables in [(X[["b", "a"]], Y[["bowl", "wave"]]), (Y.join(X).assign(extra="x"),)]:
        pd.testing.assert_frame_equal(emulator.validate(*tables).scores, expected)


def test_a_fold_is_a_new_fit_without_its_runs():
    X, Y = simulate(30, 2)
    noise = pd.DataFrame(np.random.default_rng(0).uniform(0.05, 0.4, Y.shape), columns=Y.columns)
    X.iloc[:4] = [[0, 0], [1, 1], [0, 1], [1, 0]]  # The ranges, which scale the prior, stay whole.
    emulator = fit(X, Y, noise=noise)
    fold = next(f for f in split(emulator._fit, 5, 0).folds if not {0, 1} & set(f.held_out))
    again = fit(X.iloc[fold.kept], Y.iloc[fold.kept], noise=noise.iloc[fold.kept])
    expected = again.predict(X.iloc[fold.held_out], noise=False)
    found = emulator.validate(n_jobs=1).predictions.loc[fold.held_out]
    np.testing.assert_allclose(found[["wave_mean", "bowl_mean"]], expected.mean, atol=1e-4)
    sd = np.hypot(expected.sd, noise.iloc[fold.held_out])
    np.testing.assert_allclose(found[["wave_sd", "bowl_sd"]], sd, rtol=1e-3)


def test_cross_validation_depends_on_the_seed_but_not_on_the_order_of_rows():
    X, Y = simulate(25, 3)
    emulator = fit(X, Y)
    first, backwards = emulator.validate(), fit(X[::-1], Y[::-1]).validate()
    np.testing.assert_allclose(backwards.errors[::-1], first.errors, atol=1e-6)
    assert not np.allclose(emulator.validate(seed=1).errors, first.errors)
    assert first.mahalanobis.groupby("output")["expected"].sum().tolist() == [25, 25]
    leaders = first.pivoted_errors.query("pivot == 1")
    for leader in leaders.itertuples():
        assert leader.error == pytest.approx(first.errors.loc[leader.run, leader.output])


def test_replicates_are_held_out_together():
    X, Y = simulate(12, 4)
    emulator = fit(pd.concat([X, X], ignore_index=True), pd.concat([Y, Y + 0.1], ignore_index=True))
    folds = split(emulator._fit, 5, 0).folds
    assert sorted(np.concatenate([fold.held_out for fold in folds])) == list(range(24))
    assert all(not set(fold.kept % 12) & set(fold.held_out % 12) for fold in folds)


@pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
def test_leave_one_out_matches_fits_with_the_parameters_held():
    X, Y = simulate(10, 5)
    options = {"kernel": em.kernels.Matern52(lengths=0.5), "noise": 0.1, "variance": 1.0}
    found = fit(X, Y, **options).validate(folds="loo").predictions
    for run in (0, 7):
        expected = fit(X.drop(run), Y.drop(run), **options).predict(X.loc[[run]]).to_frame()
        np.testing.assert_allclose(found.loc[[run], expected.columns], expected, rtol=1e-6)


@pytest.mark.parametrize("folds", [2, 5, "loo"])
def test_three_runs_are_too_few_to_approve(folds):
    result = fit([0.0, 0.5, 1.0], [1.0, 2.0, 2.5]).validate(folds=folds)
    assert np.isfinite(result.scores.to_numpy()).all()
    assert strict(result)["grade"] != "good"


def test_one_test_run_decides_nothing_unless_it_is_far_out(emulator):
    X, Y = simulate(1, 6)
    result = emulator.validate(X, Y)
    assert (result.grade, strict(result)["outputs"]["wave"]["q2"]) == ("unknown", None)
    assert "Q2 is undefined" in str(result)
    assert emulator.validate(X, Y + 5).grade == "poor"
    assert emulator.validate(X.join(Y).iloc[0]).scores["runs"].tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
@pytest.mark.parametrize("how", ["held out", 5, "loo"])
def test_constant_and_hopeless_outputs_leave_the_others_alone(how):
    X, Y = simulate(40, 7)
    Y = Y.assign(flat=0.1, lost=np.nan, spike=1.0 * (X.index == 0), rare=Y.wave.where(X.index < 2))
    Y.iloc[5] = np.nan
    emulator = fit(X, Y, transform={"flat": "log"})
    X, Y = simulate(30, 8)
    Y = Y.assign(flat=0.1, lost=1.0, spike=0.0, rare=np.nan)
    result = emulator.validate(X, Y) if how == "held out" else emulator.validate(folds=how)
    outputs = strict(result)["outputs"]
    assert [outputs[name]["grade"] for name in ("flat", "lost")] == ["good", "unknown"]
    assert (outputs["flat"]["rmse"], outputs["flat"]["coverage"]) == (0, 1)
    assert np.isfinite(result.scores.loc[["wave", "bowl"]].to_numpy()).all()


def test_a_sound_emulator_is_seldom_accused(emulator):
    results = [emulator.validate(*simulate(25, seed)) for seed in range(100, 140)]
    assert sum(result.grade != "good" for result in results) <= 2


def test_faults_are_named(emulator):
    def verdict(X, Y):
        return emulator.validate(X, Y).verdicts.loc["bowl"]

    noisy = verdict(*simulate(100, 9, noise=0.25))
    assert noisy.grade == "poor"
    assert "too narrow" in noisy.finding
    assert "times as wide" in noisy.advice
    assert "wider than" in verdict(*simulate(100, 9, noise=0)).finding
    X, Y = simulate(100, 9)
    assert "run low" in verdict(X, Y + 0.3).finding
    Y.loc[17, "bowl"] += 2
    assert "row 17" in verdict(X, Y).finding


def test_a_nearly_exact_emulator_with_slightly_narrow_intervals_is_good_and_says_so():
    emulator = fit(*simulate(120, 0, noise=0.005), noise=0.005)
    verdict = emulator.validate(*simulate(400, 1, noise=0.0068)).verdicts.loc["bowl"]
    assert verdict.grade == "good"
    assert "too narrow" in verdict.finding


def test_many_outputs_and_runs_are_checked_jointly_on_a_subset():
    def field(count, seed, noise):
        rng = np.random.default_rng(seed)
        x = np.linspace(0, 1, count)[:, None]
        return x, np.sin(3 * x + np.arange(300)) + noise * rng.standard_normal((count, 300))

    emulator = fit(*field(40, 0, 0.05), structure="shared")
    result = emulator.validate(*field(250, 1, 0.05))
    assert result.mahalanobis["expected"].tolist() == [200] * 100
    assert "100 of the 300 outputs and 200 of the 250 runs" in " ".join(result.notes)
    assert len(str(result).splitlines()) < 60
    together = emulator.validate(*field(12, 2, 0.07))
    assert (together.grade, "too narrow" in together.verdict) == ("fair", True)


def test_testing_on_the_training_runs_is_pointed_out():
    X, Y = simulate(15, 0, noise=0)
    result = fit(X, Y, noise=0).validate(X, Y)
    assert "trained on 15 of the test runs" in str(result)
    assert strict(result)["pooled"]["rmse"] < 1e-6


def test_a_derived_emulator_has_held_out_validation_only(emulator):
    derived = em.Emulator(replace(emulator._fit, training=None))
    assert derived.validate(*simulate(40, 1)).grade == "good"
    with pytest.raises(em.InputError, match="held-out"):
        derived.validate()


def test_bad_requests_say_what_is_wrong(emulator):
    X, Y = simulate(6, 1)
    for options, message in [
        ({"X": X}, "no column for the outputs"),
        ({"Y": Y}, "without X"),
        ({"X": X, "Y": Y[:4]}, "6 rows"),
        ({"X": X, "Y": Y.rename(columns={"wave": "wav"})}, "no column 'wave'"),
        ({"X": X, "Y": Y * np.nan}, "nothing to test"),
        ({"X": X[:0], "Y": Y[:0]}, "nothing to test"),
        ({"folds": 1}, "folds"),
        ({"folds": "all"}, "'loo'"),
        ({"level": 95}, "level"),
    ]:
        with pytest.raises(em.InputError, match=message):
            emulator.validate(**options)
    with pytest.raises(em.InputError, match="3 or more"):
        fit([0.0, 1.0], [0.0, 1.0]).validate()


def test_an_offset_does_not_change_the_scores():
    (X, Y), (new, truth) = simulate(30, 0, noise=1e-5), simulate(20, 1, noise=1e-5)
    near, far = (fit(X, Y + shift).validate(new, truth + shift).scores for shift in (0, 1e9))
    np.testing.assert_allclose(far["rmse"], near["rmse"], rtol=0.05)


@pytest.mark.parametrize("size", [1e200, 1e-200])
@pytest.mark.parametrize("known_noise", [False, True])
def test_outputs_whose_squares_overflow_or_underflow(size, known_noise):
    X, Y = simulate(20, 0)
    usual, extreme = (
        fit(X, Y * unit, noise=[0.1 * unit] * 2 if known_noise else "auto").validate(folds=2)
        for unit in (1.0, size)
    )
    sized, plain = ["rmse", "mae", "interval_length", "crps"], ["q2", "nrmse", "coverage"]
    np.testing.assert_allclose(extreme.scores[sized] / size, usual.scores[sized], rtol=1e-4)
    np.testing.assert_allclose(extreme.scores[plain], usual.scores[plain], rtol=1e-4)
    assert extreme.pooled["rmse"] / size == pytest.approx(usual.pooled["rmse"], rel=1e-4)
    pd.testing.assert_frame_equal(extreme.mahalanobis, usual.mahalanobis, rtol=1e-4)
    assert strict(extreme)["verdict"] == usual.verdict


def series(runs, seed):
    settings = np.random.default_rng(seed).random((runs, 2)).repeat(12, axis=0)
    X = pd.DataFrame(settings, columns=["a", "b"]).assign(t=np.tile(np.linspace(0, 1, 12), runs))
    return X, np.cos(6 * X.a + 2 * X.t) * np.exp(-2 * X.b * X.t) + np.sin(7 * X.b)


def test_the_rows_of_one_run_are_held_out_together():
    emulator = em.fit(*series(10, 0), structure="shared")
    result, truth = emulator.validate(), emulator.validate(*series(60, 1))
    assert 0.5 < result.scores["rmse"].iloc[0] / truth.scores["rmse"].iloc[0] < 4
    assert "share a value of 'a', 'b' were held out together" in " ".join(result.notes)
    quick = emulator.validate(folds="loo")
    assert quick.scores["nrmse"].iloc[0] < 0.03
    assert quick.grade == result.grade != "good"
    assert "Leave-one-out flatters" in quick.verdict


def test_two_levels_of_each_input_earn_no_bare_trust():
    X = np.indices([2] * 5).reshape(5, -1).T
    result = em.fit(X, X @ np.arange(1.0, 6), structure="shared").validate()
    assert result.scores["q2"].iloc[0] > 0.99
    assert result.grade == "fair"
    assert "cannot test what lies between" in result.verdict
