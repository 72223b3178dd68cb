import subprocess
import sys

import linked_plume
import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss

import emulith as em
from emulith import kernels as k

POINTS = pd.DataFrame({"x": [0.13, 0.48, 0.9], "w": [0.2, 0.5, 0.7], "u": ["p", "q", "p"]})
SECOND = {"a": (-1.5, 1.5), "b": (-1.5, 1.5), "w": (0, 1), "u": ["p", "q"]}
WELL_CONDITIONED = k.Gaussian("a", "b", "w", lengths=k.Bounds(0.8, 1.5)) * k.CompoundSymmetry("u")


def fit(X, Y, **options):
    return em.fit(X, Y, **{"structure": "shared", "n_jobs": 1, "restarts": 0} | options)


def one_to_one(source, target, function, span=(-1.5, 1.5), runs=12, **options):
    x = np.linspace(*span, runs)
    return fit(pd.DataFrame({source: x}), pd.DataFrame({target: function(x)}), **options)


@pytest.fixture(scope="module")
def first():
    """Unsure of itself, and with correlated outputs."""
    x = np.linspace(0, 1, 9)
    Y = pd.DataFrame({"a": np.sin(9 * x), "b": np.sin(9 * x + 0.5), "side": np.sin(9 * x) + x**2})
    return fit(pd.DataFrame({"x": x}), Y, structure="separable", kernel=k.Matern32(lengths=0.3))


def second(**options):
    X = em.design(SECOND, 40, method="sobol")
    y = np.sin(2 * X.a) * X.b + X.w * (X.u == "p") + X.a
    return fit(X, pd.DataFrame({"y": y, "z": y + np.cos(2 * X.b) + X.w**2}), **options)


@pytest.fixture(scope="module")
def gaussian():
    return second(kernel=k.Gaussian() * k.CompoundSymmetry("u"))


@pytest.fixture(scope="module")
def linked(first, gaussian):
    return em.link(first, gaussian, keep=["side"])


def by_quadrature(first, later, noise):
    """Means and variances of the later emulator over the first one's normal `a` and `b`."""
    nodes, weights = hermegauss(24)
    scores = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    upstream, moments = first.predict(POINTS, noise=noise), []
    for row, mean, cov in zip(POINTS.itertuples(), upstream.mean, upstream.cov(), strict=True):
        a, b = mean[:2, None] + np.linalg.cholesky(cov[:2, :2]) @ scores
        p = later.predict(pd.DataFrame({"a": a, "b": b, "w": row.w, "u": row.u}), noise=noise)
        centre = weights @ p.mean
        moments.append([centre, weights @ (p.sd**2 + (p.mean - centre) ** 2)])
    return np.array(moments).transpose(1, 0, 2)


@pytest.mark.filterwarnings("ignore:.*well outside")
@pytest.mark.parametrize(
    ("options", "method", "tolerance"),
    [
        ({"kernel": k.Gaussian() * k.CompoundSymmetry("u")}, "closed form", 1e-6),
        (
            {
                "kernel": k.Gaussian("a", "b", form="product") * k.Matern32("w"),
                "mean": ["a", "w", "u"],
                "structure": "independent",
            },
            "closed form",
            1e-6,
        ),
        (
            {"kernel": k.Gaussian("a", "w") * k.CompoundSymmetry("u"), "mean": "linear"},
            "closed",
            1e-6,
        ),
        ({"kernel": WELL_CONDITIONED, "structure": "lmc"}, "closed form", 1e-6),
        ({"kernel": k.Gaussian(warp=True) * k.CompoundSymmetry("u")}, "quasi-Monte Carlo", 0.02),
        ({"structure": "pca"}, "quasi-Monte Carlo", 0.02),
    ],
)
def test_moments_match_quadrature(first, options, method, tolerance):
    later = second(**options)
    linked = em.link(first, later, keep=["side"])
    assert method in " ".join(str(linked).split())
    assert linked.outputs == ("side", "y", "z") and linked.inputs == ("x", "w", "u")
    for noise in (True, False):
        mean, variance = by_quadrature(first, later, noise)
        prediction = linked.predict(POINTS, noise=noise)
        assert np.allclose(prediction.sd[:, 1:] ** 2, variance, rtol=tolerance, atol=0)
    assert (abs(prediction.mean[:, 1:] - mean) < tolerance * np.sqrt(variance)).all()
    assert np.allclose(prediction.sd[:, 0], first.predict(POINTS, noise=False).sd[:, 2])


def test_moments_and_covariances_match_joint_draws(linked):
    points = POINTS.assign(x=[0.17, 0.2, 0.55])
    draws, prediction = linked.sample(points, 3000), linked.predict(points)
    assert (abs(draws.mean(axis=0) - prediction.mean) < 4 * prediction.sd / np.sqrt(3000)).all()
    joint = linked._fit.posterior.covariance(
        linked._fit.encode(points), 3, np.eye(3), True
    ).reshape(9, 9)
    scale = np.outer(prediction.sd, prediction.sd)
    assert np.allclose(np.cov(draws.reshape(-1, 9).T) / scale, joint / scale, atol=0.15)
    assert abs(joint / scale)[0, 1] > 0.3 and abs(joint / scale)[1, 4] > 0.3
    assert np.allclose(np.einsum("pii->pi", prediction.cov()), prediction.sd**2)
    assert np.allclose(prediction.cov()[0] / scale[:3, :3], (joint / scale)[:3, :3], atol=0.03)


@pytest.mark.filterwarnings("ignore:.*well outside")
def test_an_ill_conditioned_kernel_keeps_its_variance(first):
    """The terms of the closed form cancel here, so that alone it would be wrong."""
    X = em.design(SECOND, 120, method="sobol")[["a", "b"]]
    later = fit(X, (np.sin(X.a) * X.b).rename("y"), kernel=k.Gaussian(lengths=8.0), noise=0)
    sd = em.link(first, later).predict(POINTS).sd[:, 0]
    assert sd**2 == pytest.approx(by_quadrature(first, later, True)[1][:, 0], rel=0.02)


def test_the_outputs_are_those_of_the_last_stage(first, gaussian):
    assert em.link(first, gaussian).outputs == gaussian.outputs


def test_indices_through_a_link_are_those_of_the_chain(monkeypatch):
    """With a = 2 x, the variances of the two terms of y = a + w are as 4 to 1."""
    monkeypatch.setattr("emulith._analysis.sensitivity.pick_freeze._JOINT_POINTS", 128)
    X = em.design({"a": (-0.2, 2.2), "w": (0, 1)}, 12)
    linked = em.link(one_to_one("x", "a", lambda x: 2 * x, (0, 1)), fit(X, (X.a + X.w).rename("y")))
    result = em.sensitivity(linked, {"w": (0, 1)}, samples=512)
    assert result.first["y"].to_dict() == pytest.approx({"x": 0.8, "w": 0.2}, abs=0.02)


def test_calibration_through_a_link():
    """y = 2 x, so the posterior of x is normal with half the noise's sd."""
    stages = one_to_one("x", "a", lambda x: 2 * x, (-0.7, 0.7)), one_to_one("a", "y", lambda a: a)
    options = {"noise_sd": 0.1, "discrepancy": False, "ess": 300, "chains": 2, "n_jobs": 1}
    draws = em.calibrate(em.link(*stages), {"y": 0.4}, **options).draws["x"]
    assert (draws.mean(), draws.std()) == pytest.approx((0.2, 0.05), abs=0.01)


def test_a_diamond_keeps_the_correlation_of_its_branches():
    source = one_to_one("x", "a", lambda x: np.sin(9 * x), (0, 1), 7, kernel=k.Matern32())
    left, right = one_to_one("a", "l", lambda a: a), one_to_one("a", "r", lambda a: 0.9 * a)
    X = em.design({"l": (-1.5, 1.5), "r": (-1.5, 1.5)}, 20)
    last = fit(X, (X.l - X.r).rename("y"))
    upstream, flat = source.predict(POINTS), em.link(last, right, source, left, keep=["a"])
    assert flat.outputs == ("a", "y")
    assert np.allclose(flat.predict(POINTS).mean, upstream.mean * [1, 0.1], atol=0.002)
    assert np.allclose(flat.predict(POINTS).sd, upstream.sd * [1, 0.1], rtol=0.05)
    assert np.allclose(flat.predict(POINTS).cov()[:, 0, 1], 0.1 * upstream.sd[:, 0] ** 2, rtol=0.05)
    nested = em.link(em.link(source, left), em.link(source, right), last)
    assert nested.outputs == ("y",)
    assert np.allclose(nested.predict(POINTS).sd, flat.predict(POINTS).sd[:, 1:])


def test_transformed_and_constant_outputs_pass_through():
    x = np.linspace(0, 1, 8)
    Y = pd.DataFrame({"a": np.exp(np.sin(5 * x)), "c": 2.0, "same": 7.0})
    source = fit(pd.DataFrame({"x": x}), Y, transform={"a": "log"})
    X = em.design({"a": (0.2, 3), "c": (1, 3)}, 25)
    later = fit(X, np.exp(X.a - X.c).rename("y"), transform="log", kernel=k.Gaussian())
    linked = em.link(source, later, keep=["same"])
    prediction, truth = linked.predict(POINTS), np.exp(np.exp(np.sin(5 * POINTS.x)) - 2)
    assert "quasi-Monte" in " ".join(str(linked).split())
    assert prediction.mean[:, 1] == pytest.approx(truth.to_numpy(), rel=0.03)
    assert (prediction.mean[:, 0] == 7).all() and (linked.sample(POINTS, 20) > 0).all()


@pytest.mark.parametrize("kernel", [None, k.Gaussian() * k.CompoundSymmetry("u")])
def test_batches_gradients_and_files(first, kernel, tmp_path):
    later = second(kernel=kernel)
    linked = em.link(first, later)
    whole, alone = linked.predict(POINTS), em.link(later, first).predict(POINTS[1:2])
    assert np.allclose(whole.mean[1], alone.mean, rtol=1e-9)
    assert np.allclose(whole.cov()[1], alone.cov(), rtol=1e-7)
    up, down = (linked.predict(POINTS.assign(x=POINTS.x + step)).mean for step in (1e-5, -1e-5))
    assert np.allclose(linked.gradient(POINTS)[..., 0], (up - down) / 2e-5, atol=1e-3)
    linked.save(tmp_path / "link.emu")
    assert np.array_equal(em.load(tmp_path / "link.emu").predict(POINTS).sd, whole.sd)


def test_a_fresh_process_loads_a_link(linked, tmp_path):
    linked.save(tmp_path / "link.emu")
    code = "import emulith; print(emulith.load('link.emu').structure)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == "link of 2 emulators"


def test_the_example_covers_and_validates():
    test = em.design(linked_plume.INPUTS, 64, method="sobol", seed=1000)
    truth = linked_plume.run_chain(test)[1]
    settings = em.design(linked_plume.INPUTS, 40)
    (linked,) = linked_plume.links(settings, *linked_plume.run_chain(settings), ["independent"])
    lower, upper = linked.predict(test).interval(0.95)
    assert ((lower <= truth) & (truth <= upper)).to_numpy().mean() >= 0.9
    assert "ash_fall" in str(linked.validate(test, truth))


def test_an_input_of_two_stages_keeps_to_what_both_know():
    X = pd.DataFrame({"x": np.linspace(0, 1, 12), "u": list("pqr") * 4})
    source = fit(X, (X.x + (X.u == "r")).rename("a"))
    Z = em.design({"a": (0, 2), "x": (0.5, 2), "u": ["s", "r", "q"]}, 30)
    linked = em.link(source, fit(Z, (Z.a + Z.x + 3 * (Z.u == "q")).rename("y")))
    mean = linked.predict({"x": [0.7, 0.7], "u": ["q", "r"]}).mean[:, 0]
    assert mean == pytest.approx([4.4, 2.4], abs=0.05)
    with pytest.raises(em.InputError, match="not a known level"):
        linked.predict({"x": 0.7, "u": "p"})


def test_feeding_far_outside_the_runs_warns():
    with pytest.warns(em.EmulithWarning, match="'a' falls well outside"):
        em.link(one_to_one("x", "a", lambda x: 5 * x), one_to_one("a", "y", np.sin))


def test_refusals(first, gaussian, linked):
    ab, ba, cd = (one_to_one(*names, np.sin) for names in ("ab", "ba", "cd"))
    for call, message in [
        (lambda: em.link(ab), "at least 2"),
        (lambda: em.link(ab, "model.emu"), "needs an emulator"),
        (lambda: em.link(ab, ba), "cycle"),
        (lambda: em.link(ab, cd), "Nothing links"),
        (lambda: em.link(ab, first), "More than one emulator gives 'b'"),
        (lambda: em.link(gaussian, one_to_one("t", "u", np.sin)), "categorical"),
        (lambda: em.link(first, gaussian, keep=["nothing"]), "no output 'nothing'"),
        (lambda: em.propose(linked, 1), "each of the emulators"),
        (linked.validate, "runs"),
    ]:
        with pytest.raises(em.InputError, match=message):
            call()
