"""The first look holds out what validation would, or admits that it cannot."""

import numpy as np
import pytest

import emulith as em
from emulith._analysis import glance as module
from emulith._analysis.glance import glance
from emulith._analysis.influence import rough_total_indices
from emulith._emulator.emulator import fit_of


def clusters():
    """Each run is predicted exactly by its twins, and the clusters say nothing of one another."""
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((10, 2)), 5, axis=0) + rng.normal(0, 0.002, (50, 2))
    return X, np.sin(40 * X).sum(axis=1)


def test_near_twins_are_held_out_together():
    emulator = em.fit(*clusters(), structure="shared", n_jobs=1)
    mean, _ = fit_of(emulator).model.leave_one_out()
    assert np.corrcoef(mean[:, 0], clusters()[1][fit_of(emulator).trained.rows])[0, 1] > 0.99
    found = glance(emulator)
    assert "and their near twins" in found.evidence
    assert found.scores([0])["standing"].item() == "poor"
    assert found.influence(np.array([0]))[0][0].empty


def test_a_model_that_cannot_hold_twins_out_cheaply_gets_no_score():
    X, y = clusters()
    found = glance(em.fit(X, np.c_[y, y**2, -y], structure="pca", n_jobs=1))
    assert found.validation is None
    assert "near twins" in found.evidence


def test_replicates_leave_together_and_keep_their_own_noise():
    rng, x = np.random.default_rng(0), np.repeat(np.linspace(0, 1, 20), 10)
    y = np.sin(5 * x) + rng.normal(0, 0.2, 200)
    found = glance(em.fit(x, y, structure="independent", n_jobs=1))
    assert "whole settings" in found.evidence
    assert found.scores([0]).iloc[0, 1:3].tolist() == pytest.approx([0.2, 0.95], abs=0.035)


def test_an_approximate_fit_is_tested_on_a_sample(monkeypatch):
    monkeypatch.setattr(module, "_SAMPLED", 60)
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    y = X.sum(axis=1) + rng.normal(0, 0.1, 200)
    found = glance(em.fit(X, y, structure="shared", solver="vecchia", neighbours=8, n_jobs=1))
    assert "leaving out 60 runs" in found.evidence
    assert found.validation.scores["runs"].item() == 60
    assert found.scores([0])["rmse"].item() == pytest.approx(0.1, rel=0.25)


def test_too_many_values_are_not_scored(monkeypatch):
    monkeypatch.setattr(module, "_MOST_CELLS", 10)
    assert "too many values" in glance(em.fit(*clusters(), structure="shared")).evidence


def test_rough_indices_are_near_the_exact_ones():
    X = np.random.default_rng(0).random((60, 4))
    y = X[:, 0] + 2 * X[:, 1] + 6 * (X[:, 0] - 0.5) * (X[:, 2] - 0.5)
    emulator = em.fit(X, np.c_[y, 0 * y], structure="shared", n_jobs=1)
    indices = rough_total_indices(fit_of(emulator), np.arange(2))
    np.testing.assert_allclose(indices.T, [np.array([4, 4, 3, 0]) / 8, np.zeros(4)], atol=0.06)
