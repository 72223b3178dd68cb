"""The default's own choice of transforms and of log scales for inputs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import emulith as em
from emulith._tables.transforms import Power

X, T = np.split(np.random.default_rng(0).random((324, 2)), [24])


def decades(X):
    return np.exp(10 * X[:, 0] - 4 * X[:, 1] ** 2)


@pytest.fixture(scope="module")
def chosen():
    return em.fit(X, decades(X))


def test_an_output_over_decades_is_predicted_to_a_relative_error(chosen):
    prediction = chosen.predict(T)
    assert np.median(np.abs(prediction.mean[:, 0] / decades(T) - 1)) < 0.01
    assert prediction.interval()[0].min() > 0
    assert "ask for the transform 'none'" in " ".join(str(chosen).split())


def test_results_stay_in_the_users_units(chosen):
    sd = np.sqrt(chosen.output_covariance().iloc[0, 0])
    assert sd > np.median(decades(X))
    assert_allclose(chosen.gradient(T[:3])[:, 0, 0], 10 * decades(T[:3]), rtol=0.05)


@pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
def test_a_chosen_log_stays_finite_far_from_the_runs(chosen):
    assert chosen.predict([[30.0, -30.0], [3.0, 0.5]]).to_frame().max(axis=None) < 1e12


@pytest.mark.parametrize(
    "options", [{"transform": None}, {"structure": "shared"}, {"noise": 0.1}], ids=str
)
def test_no_scale_is_chosen_where_the_user_has_spoken(options):
    assert "transforming" not in str(em.fit(X[:10], decades(X[:10]), **options))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("transform", ["auto", "boxcox"])
def test_tails_near_zero_do_not_blow_up_the_mean(transform, seed):
    points = np.random.default_rng(seed).random((18, 2))
    peak = np.exp(-150 * (points[:, 0] - 0.3 - 0.4 * points[:, 1] ** 2) ** 2)
    emulator = em.fit(points, peak, structure="shared", transform=transform)
    assert emulator.predict(T).mean.max() < 10


def test_inputs_over_decades_are_taken_on_a_log_scale(tmp_path):
    def table(unit):
        return pd.DataFrame({"rate": 10 ** (6 * unit[:, 0] - 8), "share": unit[:, 1]})

    def simulate(unit):
        return np.sin(4 * unit[:, 0]) * (1 + unit[:, 1])

    em.fit(table(X), simulate(X)).save(tmp_path / "model.emu")
    emulator, inside = em.load(tmp_path / "model.emu"), 0.1 + 0.8 * T
    prediction = emulator.predict(table(inside))
    assert np.abs(prediction.mean[:, 0] - simulate(inside)).max() < 0.05
    few = emulator.predict(table(inside[:3]))
    assert_allclose([few.mean, few.sd], [prediction.mean[:3], prediction.sd[:3]], rtol=1e-3)
    at = table(inside[:3])
    step = emulator.predict(at.assign(rate=at.rate * 1.0001)).mean - few.mean
    assert_allclose(emulator.gradient(at)[:, 0, 0], step[:, 0] / at.rate / 1e-4, rtol=0.02)


@pytest.mark.parametrize(
    "transform", [Power(0.0, 20.0), Power(0.5, implicit=True), Power(1.0, implicit=True)], ids=repr
)
@pytest.mark.parametrize(("centre", "width"), [(0.3, 1), (2.5, 2), (-1, 0.7), (1, 1e-7), (9, 1)])
def test_closed_form_moments_agree_with_integration(transform, centre, width):
    def expected(function):
        def integrand(z):
            return function(transform.inverse(np.array(centre + width * z))) * stats.norm.pdf(z)

        return integrate.quad(integrand, -10, 12, epsabs=0, epsrel=1e-6, limit=200)[0]

    mean, sd = transform.moments(np.array([centre], float), np.array([width], float))
    assert_allclose(mean, expected(lambda y: y), rtol=1e-5)
    assert_allclose(sd**2, expected(lambda y: (y - mean[0]) ** 2), rtol=1e-4)


def test_a_chosen_transform_gives_way_if_its_mean_is_wild():
    corners = np.vstack([np.indices([2] * 4).reshape(4, -1).T, np.full(4, 0.5)])
    box = np.random.default_rng(0).random((200, 4))

    def peak(x):
        return np.exp(-((x - [0.4, 0.5, 0.6, 0.45]) ** 2) @ [9, 4, 7, 2])

    assert em.fit(corners, peak(corners)).predict(box).mean.max() < 2


def test_a_gappy_output_and_the_one_that_it_borrows_from_share_a_scale():
    """The fuller output alone would gain too little from a log to be given one."""
    rng = np.random.default_rng(0)
    x = rng.random(90)
    common = np.sin(25 * x) + np.sin(9 * x) + 0.4 * rng.normal(size=90)
    Y = pd.DataFrame({"gappy": np.exp(0.8 * common), "full": np.exp(0.25 * common)})
    emu = em.fit(x[:, None], Y.assign(gappy=Y["gappy"].where(np.arange(90) < 45)), n_jobs=1)
    assert "log for 'gappy', 'full'" in " ".join(str(emu).split())
