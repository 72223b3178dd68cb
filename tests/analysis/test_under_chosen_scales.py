"""Analyses keep their meaning when the default takes logs of an output and of an input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emulith as em

# With these inputs, log y is normal with a standard deviation of 0.5.
INPUTS = {"a": stats.norm(), "b": stats.lognorm(1)}
OUTPUT = stats.lognorm(0.5)


@pytest.fixture(scope="module")
def emulator():
    runs = em.design({"a": (-6, 6), "b": (-6, 6)}, 40)
    runs["b"] = np.exp(runs["b"])
    fitted = em.fit(runs, (np.exp(0.4 * runs["a"]) * runs["b"] ** 0.3).rename("y"), n_jobs=1)
    assert "log for 'y'" in " ".join(str(fitted).split())
    return fitted


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("chance", [0.3, 1e-4])
def test_chances_and_quantiles(emulator, chance, noise):
    found = em.propagate(emulator, INPUTS, threshold=OUTPUT.isf(chance), noise=noise, samples=4096)
    assert found.exceedance["y"] == pytest.approx(chance, rel=0.3)
    assert found.mean["y"] == pytest.approx(OUTPUT.mean(), rel=0.01)
    assert found.quantiles.loc["y", 0.95] == pytest.approx(OUTPUT.ppf(0.95), rel=0.03)


def test_sobol_indices(emulator):
    first = em.sensitivity(emulator, INPUTS).first.to_numpy().ravel()
    assert first == pytest.approx(np.expm1([0.16, 0.09]) / np.expm1(0.25), abs=0.03)


def test_calibration(emulator):
    observed = pd.DataFrame({"a": [0.0], "y": [2.0]})
    post = em.calibrate(
        emulator, observed, priors={"b": INPUTS["b"]}, noise_sd=0.1, discrepancy=False, ess=300
    )
    log_b = np.linspace(-6, 6, 4001)
    density = stats.norm.pdf(log_b) * stats.norm.pdf(2.0, np.exp(0.3 * log_b), 0.1)
    expected = np.average(log_b, weights=density)
    assert np.log(post.draws["b"]).mean() == pytest.approx(expected, abs=0.03)


def test_history_matching(emulator):
    match = em.history_match(emulator, pd.DataFrame({"a": [0.0], "y": [2.0]}), noise_sd=0.1)
    kept = match.not_ruled_out["b"] ** 0.3
    assert (kept.min(), kept.max()) == pytest.approx((1.7, 2.3), abs=0.03)
