import numpy as np
import pytest
from scipy.signal import lfilter

from emulith._analysis.calibration.diagnostics import Chains, effective_size, r_hat


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("memory", "shift"), [(0.3, 0.0), (0.9, 0.0), (0.6, 0.5)])
def test_agree_with_arviz(memory, shift):
    arviz = pytest.importorskip("arviz")
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(4, (4, 1500)))
    draws[0] += shift
    assert r_hat(draws) == pytest.approx(arviz.rhat(draws), abs=1e-6)
    expected = min(arviz.ess(draws, method=method) for method in ("bulk", "tail"))
    assert effective_size(draws) == pytest.approx(expected, rel=0.03)


def test_a_drift_that_all_walkers_share_is_seen():
    steps = np.tile(np.arange(10), (4, 50))
    values = np.random.default_rng(0).normal(size=steps.shape) + 0.1 * steps
    assert r_hat(values) < 1.01 < Chains(values[..., None], steps).quality(values, False)[0]


def test_resampling_reweights_and_costs_effective_size():
    rng = np.random.default_rng(0)
    chains = Chains(rng.normal(size=(4, 2000, 1)), np.zeros((4, 2000), dtype=int))
    tilted = chains.resampled(chains.flat[:, 0], rng)
    assert tilted.flat.mean() == pytest.approx(1, abs=0.08)
    assert tilted.quality(tilted.flat, False)[1] < 8000 / np.e
