"""With many runs, the default's folds start from its fit, and score it as folds from scratch do."""

import numpy as np
import pytest

import emulith as em
from emulith._analysis.validation import methods
from emulith._analysis.validation.folds import harmless_start, split


def fitted(runs, repeats=1):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((runs, 2)), repeats, axis=0) + rng.normal(0, 1e-3, (runs * repeats, 2))
    return em.fit(X, np.sin(5 * X[:, 0]) * X[:, 1] + rng.normal(0, 0.05, len(X)))


def test_the_scores_are_those_of_folds_from_scratch(monkeypatch):
    emulator = fitted(200)
    warm = emulator.validate()
    assert "choice of members" in " ".join(str(warm).split())
    monkeypatch.setattr(methods, "harmless_start", lambda *_: {})
    cold = emulator.validate()
    assert warm.scores["rmse"].item() == pytest.approx(cold.scores["rmse"].item(), rel=0.02)
    assert warm.scores["coverage"].item() == pytest.approx(cold.scores["coverage"].item(), abs=0.03)


@pytest.mark.parametrize("design", [(60, 1), (25, 8)])
def test_few_runs_or_near_twins_start_from_scratch(design):
    fit = fitted(*design)._fit
    assert not harmless_start(fit, split(fit, 5, 0))
