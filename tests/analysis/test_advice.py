"""A table that is made to have one cause gets the advice for it, and no other table does."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import emulith as em

pytestmark = pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")

SIGNS = {
    "noise floor": "is most of the error. More runs will not",
    "rough means": "test with more replicates",
    "apparent noise": "down to noise",
    "few runs": "are few for",
    "outliers": "for a failed run or a slip",
    "region": "as large where 'x0' is above",
    "level": "as large where 'kind' is 'rough'",
    "skew": "transform='log'",
    "step": "jump where 'x0' is about",
    "gap": "jump, as no run lies between",
    "extrapolation": "beyond the training range of 'x0'",
    "bias": "the same simulator",
    "twins": "near twins",
    "trend": "mean='linear'",
    "noise set": "The noise was set",
    "nothing": "No one cause",
}
WILD = [7, 31]


def smooth(X):
    return np.sin(3 * X[:, 0]) + X[:, 1] ** 2


def made(cause, seed):
    """The runs, the options of the fit, and any held-out runs."""
    rng = np.random.default_rng(seed)
    X, other = (qmc.LatinHypercube(2, rng=rng).random(80) for _ in range(2))
    y, noise = smooth(X), rng.normal(size=80)
    match cause:
        case "noise floor":
            return X, y + 0.3 * noise, {"noise": 0.3}, ()
        case "rough means":
            X = np.repeat(X, 2, axis=0)
            return X, smooth(X) + 0.5 * rng.normal(size=160), {}, ()
        case "apparent noise":
            return X, y + 0.3 * noise, {}, ()
        case "few runs":
            X = rng.random((25, 8))
            return X, np.sin(5 * X).sum(axis=1), {}, ()
        case "outliers":
            y[WILD] += [3, -3]
            return X, y, {}, ()
        case "region":
            return X, y + (X[:, 0] > 0.65) * np.sin(300 * X.prod(axis=1)), {}, ()
        case "level":
            kind = np.resize(["calm", "mild", "rough"], 80)
            frame = pd.DataFrame({"x0": X[:, 0], "x1": X[:, 1], "kind": kind})
            kernel = em.kernels.Matern52() * em.kernels.CompoundSymmetry("kind")
            y += (kind == "rough") * np.sin(300 * X.prod(axis=1))
            return frame, y, {"kernel": kernel}, ()
        case "skew":
            return X, np.exp(3 * X.sum(axis=1) + 0.5 * noise), {}, ()
        case "step":
            return X[:40], (3 * X[:, 0] + X[:, 1] ** 2 - 1.5 * (X[:, 0] > 0.6))[:40], {}, ()
        case "gap":
            return X, 0.2 * y + 2 * (np.hypot(*(X - 0.5).T) < 0.35), {}, ()
        case "extrapolation":
            return X, y, {}, (other * [3, 1], smooth(other * [3, 1]))
        case "bias":
            return X, y, {}, (other, smooth(other) + 0.5)
        case "twins":
            X = np.repeat(X[:8], 10, axis=0) + 0.004 * rng.normal(size=(80, 2))
            return X, np.sin(30 * X).sum(axis=1), {}, ()
        case "trend":
            return X, X @ [2, 1], {"kernel": em.kernels.Matern52(lengths=0.05)}, ()
        case "noise set":
            return (
                X,
                y + 0.06 * noise,
                {"noise": 0.005, "kernel": em.kernels.Matern52(lengths=9)},
                (),
            )
        case "nothing":
            return X, np.sin(13 * X[:, 0]) * np.sin(13 * X[:, 1]), {}, ()
    return X, y, {}, ()


def advice_for(cause, seed, structure="shared", unit=1):
    X, y, options, held_out = made(cause, seed)
    emulator = em.fit(X, y * unit, structure=structure, n_jobs=1, **{"noise": "constant"} | options)
    return emulator.validate(*held_out, n_jobs=1).verdicts["advice"].iloc[0]


@pytest.mark.parametrize("cause", SIGNS)
def test_a_cause_gets_its_own_advice_and_no_other(cause):
    for seed in range(3):
        advice = advice_for(cause, seed)
        assert [name for name, sign in SIGNS.items() if sign in advice] == [cause], advice


def test_a_good_emulator_gets_no_advice():
    assert advice_for("none", 0) == ""


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_wild_runs_are_named_in_any_unit(unit):
    advice = advice_for("outliers", 0, unit=unit)
    assert {int(word.strip(".,")) for word in advice.split() if word.strip(".,").isdigit()} == {
        *WILD
    }


def test_a_noisy_output_under_the_kernel_of_smooth_ones_is_told_to_leave_it():
    rng = np.random.default_rng(0)
    X = rng.random((30, 2))
    Y = np.c_[np.sin(3 * X[:, :1] + np.arange(12)) + X[:, 1:], rng.normal(size=30)]
    advice = em.fit(X, Y, structure="shared", n_jobs=1).validate(n_jobs=1).verdicts["advice"]
    assert "shares with the others" in advice.iloc[-1]
    assert "mean=" not in advice.iloc[-1]


def test_a_step_is_placed():
    place = advice_for("step", 0).partition(SIGNS["step"])[2].split()[0]
    assert float(place.rstrip(".")) == pytest.approx(0.6, abs=0.03)


def test_what_the_fit_already_does_is_not_advised():
    X, y, *_ = made("skew", 0)
    logged = em.fit(X, y, structure="shared", transform="log", noise="constant", n_jobs=1)
    advice = logged.validate(n_jobs=1).verdicts["advice"].iloc[0]
    assert advice
    assert "transform" not in advice
    assert "as large where" not in advice
