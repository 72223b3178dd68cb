"""Fine detail must not be taken for noise, nor noise for detail."""

import numpy as np
import pytest

import emulith as em
from emulith._gp import search


def gramacy_lee(x):
    x = 0.5 + 2 * x[:, 0]
    return np.sin(10 * np.pi * x) / (2 * x) + (x - 1) ** 4


def rippled(x):
    return 4 * x[:, 0] ** 2 + x[:, 1] + 0.15 * np.sin(25 * x[:, 0]) * np.cos(20 * x[:, 1])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("function", "inputs", "runs"),
    [(gramacy_lee, 1, 149), (gramacy_lee, 1, 150), (rippled, 2, 300)],
)
def test_a_ripple_on_a_large_trend_is_resolved(function, inputs, runs, seed):
    """Taken for noise, these ripples leave errors of 0.23 and 0.06."""
    rng = np.random.default_rng(seed)
    X, new = rng.random((runs, inputs)), rng.uniform(0.05, 0.95, (300, inputs))
    mean = em.fit(X, function(X), structure="independent").predict(new).mean[:, 0]
    assert np.std(mean - function(new)) < 0.02 * function(new).std()


def test_true_noise_seldom_shows_a_pattern(monkeypatch):
    found, check = [], search.noise_has_pattern
    monkeypatch.setattr(search, "noise_has_pattern", lambda *args: found.append(check(*args)))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.random((80, 1 + seed % 3))
        em.fit(X, np.sin(4 * X.sum(axis=1)) + rng.normal(0, 0.1, 80), structure="independent")
    assert len(found) >= 10 and not any(found)
