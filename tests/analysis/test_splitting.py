"""Subset simulation, on regions of known probability."""

import numpy as np
import pytest
from scipy import stats

from emulith._analysis.splitting import Population, SubsetSampler


def search(score, size, uniform, target, seed=0, particles=1000):
    rng = np.random.default_rng(seed)
    x = rng.random((5000, size)) if uniform else rng.standard_normal((5000, size))
    sampler = SubsetSampler(lambda x, _: score(x), np.full(size, uniform), particles, rng)
    first = Population.first(x, score(x))
    return [first, *sampler.descend(first, target)][-1]


def test_a_thin_slanted_box_is_measured_and_filled_evenly():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0] * [1, 10, 30, 100]
    half = (1e-8 * 30_000) ** 0.25 / 2
    found = search(lambda x: np.abs((x - 0.5) @ axes).max(axis=1), 4, True, half)
    assert abs(found.volume - 1e-8) < 3 * found.volume_error < 0.8e-8
    for along in ((found.coordinates - 0.5) @ axes / half).T:
        assert stats.kstest(along, stats.uniform(-1, 2).cdf).statistic < 0.07


def test_separate_regions_get_their_shares():
    def score(x):
        return np.minimum(np.abs(x - 0.3).max(axis=1), 2 * np.abs(x - 0.7).max(axis=1))

    found = search(score, 2, True, 5e-4)
    assert found.volume == pytest.approx(1.25e-6, abs=3 * found.volume_error)
    assert np.mean(found.coordinates[:, 0] > 0.5) == pytest.approx(0.2, abs=0.07)


def test_the_stated_error_is_the_scatter_over_seeds():
    found = [search(lambda x: -x[:, 0], 2, False, -stats.norm.isf(1e-5), s, 500) for s in range(12)]
    volumes, errors = np.array([(p.volume, p.volume_error) for p in found]).T
    assert volumes.mean() == pytest.approx(1e-5, rel=0.2)
    assert 0.5 < volumes.std() / errors.mean() < 1.7


@pytest.mark.parametrize("score", [lambda x: 1 + x[:, 0], lambda x: 1 + np.floor(3 * x[:, 0])])
def test_a_search_for_nothing_ends_early(score):
    found = search(score, 2, True, 0.5, particles=200)
    assert found.level > 0.5 and found.volume > 1e-6
