import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulators.functions import ishigami

import emulith as em
from emulith import kernels as k

SPACE = {"a": (0, 1), "b": (0, 1), "u": ["low", "mid", "high"]}
SLOPES = {"low": 0.0, "mid": 1.0, "high": 2.0}


def fit(X, Y, **options):
    return em.fit(X, Y, **{"structure": "shared", "n_jobs": 1, "restarts": 0} | options)


@pytest.fixture(scope="module", autouse=True)
def small_joint_draws():
    """They set only the intervals, and take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("emulith._analysis.sensitivity.pick_freeze._JOINT_POINTS", 320)
        yield


@pytest.fixture(scope="module")
def mixed():
    X = em.design(SPACE, 45, method="sobol")
    return fit(X, pd.DataFrame({"y": X.a * X.u.map(SLOPES).astype(float) + X.b, "z": 10 * X.b}))


@pytest.fixture(scope="module")
def mixed_indices(mixed):
    return em.sensitivity(mixed, SPACE)


def test_ishigami_from_200_runs():
    X = em.design(ishigami.inputs, 200)
    result = em.sensitivity(em.fit(X, ishigami.simulate(X), n_jobs=1), ishigami.inputs)
    assert result.first["y"].tolist() == pytest.approx([0.3139, 0.4424, 0], abs=0.03)
    assert result.total["y"].tolist() == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.03)


def test_a_categorical_input_has_its_known_indices(mixed_indices):
    # Of a * s + b: a explains E[s]^2 / 12, s explains Var(s) / 4, and the two Var(s) / 12.
    a, b, u, both = np.array([1 / 12, 1 / 12, 1 / 6, 1 / 18]) / (7 / 18)
    assert mixed_indices.first["y"].tolist() == pytest.approx([a, b, u], abs=0.01)
    assert mixed_indices.total["y"].tolist() == pytest.approx([a + both, b, u + both], abs=0.01)


def test_main_effects_are_the_conditional_means(mixed_indices):
    effects = mixed_indices.main_effects("y")
    along, levels = (effects[effects["input"] == name] for name in "au")
    assert along["mean"].tolist() == pytest.approx((along["value"] + 0.5).tolist(), abs=0.01)
    assert levels["value"].tolist() == SPACE["u"]
    truth = np.array([0.5, 1, 1.5])
    assert (levels["lower"] < truth).all() and (truth < levels["upper"]).all()
    assert (levels["upper"] - levels["lower"]).max() < 0.1


def test_a_distribution_as_plain_data(mixed):
    described, frozen = {"dist": "beta", "a": 2, "b": 5}, stats.beta(a=2, b=5)
    one, other = (em.propagate(mixed, {"b": form}, samples=256) for form in (described, frozen))
    assert one.to_dict() == other.to_dict() and one.mean["z"] == pytest.approx(20 / 7, abs=0.02)
    assert em.design({"b": described}, 5).equals(em.design({"b": frozen}, 5))


def test_aggregates(mixed, mixed_indices):
    assert np.allclose(mixed_indices.aggregate["total"], mixed_indices.total.mean(axis=1))
    weighted = em.sensitivity(mixed, SPACE, weights="variance").aggregate
    assert weighted.loc["b", "first"] == pytest.approx((101 / 12) / (7 / 18 + 100 / 12), abs=0.01)


def test_given_distributions_and_fixed_inputs(mixed):
    given = {"a": stats.norm(0.5, 0.1), "b": [0.2, 0.5, 0.8], "u": "high"}
    result = em.sensitivity(mixed, given)
    assert result.first["y"].tolist() == pytest.approx([0.4, 0.6, 0], abs=0.01)
    assert "fixed at 'high'" in str(result)


def test_intervals_match_those_of_whole_posterior_draws(monkeypatch):
    """On a grid of listed values, each joint draw has exact indices."""
    X = em.design({"a": (0, 1), "b": (0, 1)}, 14, seed=2)
    emu = fit(X, np.sin(6 * X.a) * (1 + X.b) + np.cos(5 * X.b), noise=0)
    values = np.linspace(0.05, 0.95, 12).tolist()
    grid = pd.MultiIndex.from_product([values, values], names=["a", "b"]).to_frame()
    draws = emu.sample(grid, 4000, noise=False).reshape(-1, 12, 12)
    lower, upper = np.quantile(
        draws.mean(axis=2).var(axis=1) / draws.var(axis=(1, 2)), [0.05, 0.95]
    )
    result = em.sensitivity(emu, {"a": values, "b": values}, level=0.9)
    row = result.table("y0").loc["a"]
    monkeypatch.setattr(
        "emulith._analysis.sensitivity.indices._misfit_angles", lambda *_: np.zeros(1)
    )
    trusting = em.sensitivity(emu, {"a": values, "b": values}, level=0.9).table("y0").loc["a"]
    assert upper - lower > 0.1
    assert [trusting.first_lower, trusting.first_upper] == pytest.approx(
        [lower, upper], abs=0.2 * (upper - lower)
    )
    assert row.first_lower < trusting.first_lower and trusting.first_upper < row.first_upper
    band = result.main_effects("y0").iloc[:12]
    sd = (band["upper"] - band["lower"]) / (2 * 1.645)
    assert np.median(sd / draws.mean(axis=2).std(axis=0)) == pytest.approx(1, abs=0.35)


@pytest.mark.filterwarnings("ignore:Input")
def test_intervals_hold_for_a_heavy_tail_from_few_runs():
    rates, normal, held = np.array([1.0, 0.6, 0.3]), dict.fromkeys("abc", stats.norm()), []
    parts, whole = np.expm1(rates**2), np.expm1(rates @ rates)
    truths = {"first": parts / whole, "total": parts * (whole + 1) / (parts + 1) / whole}
    for seed in range(3):
        X = em.design(normal, 25, seed=seed, method="sobol")
        table = em.sensitivity(fit(X, np.exp(X @ rates)), normal, samples=2048).table("y0")
        held += [(table[f"{k}_lower"] < t) & (t < table[f"{k}_upper"]) for k, t in truths.items()]
    assert np.mean(held) >= 0.9


def test_transformed_constant_hopeless_and_huge_outputs():
    X = em.design({"a": (0, 1), "b": (0, 1)}, 25)
    Y = pd.DataFrame({"e": np.exp(2 * (X.a + X.b)), "c": 3.0, "gone": np.nan, "big": 1e200 * X.a})
    with pytest.warns(em.EmulithWarning, match="gone"):
        emu = fit(X, Y, transform={"e": "log"})
    with pytest.warns(em.EmulithWarning, match="gone"):
        result = em.sensitivity(emu, {"a": (0, 1), "b": (0, 1)})
    ratio = (np.expm1(4) / 4) / (np.expm1(2) / 2) ** 2
    assert result.first["e"].tolist() == pytest.approx([1 / (ratio + 1)] * 2, abs=0.01)
    assert result.total["big"].tolist() == pytest.approx([1, 0], abs=0.01)
    assert result.total["c"].tolist() == [0, 0] and "Constant" in str(result)
    assert np.allclose(result.aggregate["first"], result.first[["e", "big"]].mean(axis=1))
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["first"]["gone"]["a"] is None
    with pytest.warns(em.EmulithWarning, match="gone"):
        spread = em.propagate(emu, {"a": (0, 1), "b": (0, 1)}, threshold={"c": 3, "e": -1})
    assert spread.mean["e"] == pytest.approx((np.expm1(2) / 2) ** 2, rel=0.01)
    assert spread.sd["big"] == pytest.approx(1e200 / np.sqrt(12), rel=0.01)
    assert spread.exceedance.to_dict() == {"e": 1, "c": 0}
    assert json.loads(json.dumps(spread.to_dict(), allow_nan=False))["mean"]["gone"] is None


def test_propagation_of_a_normal_input(mixed):
    given = {"a": stats.norm(0.5, 0.1), "b": 0.5, "u": {"high": 1, "low": 0}}
    result, truth = em.propagate(mixed, given, threshold={"y": 1.8}), stats.norm(1.5, 0.2)
    assert [result.mean["y"], result.sd["y"]] == pytest.approx([1.5, 0.2], abs=0.003)
    assert np.allclose(result.quantiles.loc["y"], truth.ppf([0.05, 0.5, 0.95]), atol=0.005)
    assert result.exceedance.to_dict() == pytest.approx({"y": truth.sf(1.8)}, abs=0.003)
    assert "exceedance" in str(result)


def test_with_every_input_fixed_propagation_is_prediction():
    emu = fit(np.linspace(0, 1, 6), np.sin(7 * np.linspace(0, 1, 6)), kernel=k.Matern32())
    prediction = emu.predict([0.3], noise=False)
    result = em.propagate(emu, {"x0": 0.3}, threshold=prediction.quantile(0.9).item())
    assert result.sd.item() == result.emulator_sd.item() == pytest.approx(prediction.sd.item())
    assert result.quantiles[0.95].item() == pytest.approx(prediction.quantile(0.95).item(), 0.01)
    assert result.exceedance.item() == pytest.approx(0.1)


def test_the_seed_fixes_the_result(mixed, mixed_indices):
    assert em.sensitivity(mixed, SPACE).to_dict() == mixed_indices.to_dict()


def test_a_distribution_far_outside_the_runs_warns(mixed):
    with pytest.warns(em.EmulithWarning, match="'a'.*outside"):
        em.propagate(mixed, {"a": stats.norm(0.5, 1)}, samples=64)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"aa": (0, 1)}, "no input 'aa'"),
        ({"a": (1, 0)}, "low below high"),
        ({"a": "wide"}, "of type str"),
        ({"a": np.nan}, "numeric"),
        ({"a": stats.norm(0, -1)}, "invalid"),
        ({"u": stats.norm()}, "has levels"),
        ({"u": ["lo"]}, "not a known level"),
        ({"u": {"low": -1, "mid": 2}}, "negative"),
        ({"a": 0.5, "b": 0.5, "u": "low"}, "Every input is fixed"),
        ([(0, 1)], "must map"),
    ],
)
def test_bad_distributions_are_refused(mixed, given, message):
    with pytest.raises(em.InputError, match=message):
        em.sensitivity(mixed, given)
