import itertools

import numpy as np
import pandas as pd
import pytest
import xraydb
from scipy import special, stats
from scipy.stats import qmc
from simulators import ash, functions, gamma, plate, plume

from emulith._analysis.design import design


def corners(inputs):
    return pd.DataFrame(itertools.product(*inputs.values()), columns=list(inputs))


def run(simulator, **inputs):
    return simulator.simulate(pd.DataFrame([inputs])).iloc[0]


@pytest.fixture(scope="module")
def plumes():
    return plume.simulate(pd.concat([corners(plume.INPUTS), design(plume.INPUTS, 30)]))


@pytest.mark.parametrize("simulator", [plume, ash, gamma, plate, functions.example_1])
def test_a_row_keeps_its_index_and_ignores_its_neighbours(simulator):
    frame = design(getattr(simulator, "INPUTS", None) or simulator.inputs, 4)
    alone = simulator.simulate(frame.iloc[[2], ::-1])
    pd.testing.assert_frame_equal(alone, simulator.simulate(frame).loc[[2]], rtol=1e-12, atol=0)


def test_a_weak_plume_in_calm_air_rises_as_morton_taylor_and_turner_found():
    radius, speed, hot, cold = 0.5, 10, 1200, 288
    result = run(plume, vent_radius=radius, exit_speed=speed, gas_fraction=1, wind_speed=0)
    volume = radius**2 * speed * (287 * cold) / (462 * hot)  # of as much air, over pi
    buoyancy = 9.81 * volume * (1860 * (hot - cold) / (1005 * cold) + 462 / 287 - 1)
    frequency = np.sqrt(9.81 / cold * (9.81 / 1005 - 0.0065))
    scale = buoyancy**0.25 * frequency**-0.75 / np.sqrt(2 * plume.AXIAL_ENTRAINMENT)
    assert 1e3 * result["top_height"] == pytest.approx(2.572 * scale, rel=0.03)
    assert 1e3 * result["neutral_height"] == pytest.approx(1.953 * scale, rel=0.03)
    assert result["drift"] == 0


def test_wind_bends_and_lowers_the_plume():
    vent = {"vent_radius": 30, "exit_speed": 200, "gas_fraction": 0.05}
    calm, windy = (run(plume, **vent, wind_speed=speed) for speed in (2, 40))
    assert windy["top_height"] < 0.9 * calm["top_height"]
    assert windy["drift"] > 5 * calm["drift"]


def test_a_collapsing_column_is_refused():
    with pytest.raises(ValueError, match="collapses"):
        run(plume, vent_radius=300, exit_speed=60, gas_fraction=0.01, wind_speed=2)


def test_the_plume_overshoots_a_closely_correlated_neutral_height(plumes):
    assert (plumes["top_height"] > plumes["neutral_height"]).all()
    assert plumes["top_height"].corr(plumes["neutral_height"]) > 0.98


@pytest.mark.parametrize("name", ["neutral_height", "neutral_radius", "ash_flux"])
def test_the_ash_ranges_cover_the_plume(plumes, name):
    assert plumes[name].between(*ash.INPUTS[name]).all()


def ermak(settling, height):
    """Ground concentration of a Gaussian plume whose grains settle and deposit (Ermak, 1977)."""
    mixing = ash.VERTICAL_DIFFUSIVITY
    spread = np.sqrt(2 * mixing * ash.TRAVEL_TIME)
    fallen = settling * ash.TRAVEL_TIME
    lost = special.erfcx((height + fallen) / (np.sqrt(2) * spread)) * settling * spread / mixing
    return stats.norm.pdf(height, fallen, spread) * (2 - np.sqrt(np.pi / 2) * lost)


@pytest.mark.parametrize("settling", [0, 0.5, 2])
def test_ash_transport_matches_the_gaussian_plume(settling):
    solved = ash.ground_concentration(np.full((1, len(ash.HEIGHTS)), settling))[0]
    exact = ermak(settling, ash.HEIGHTS)
    np.testing.assert_allclose(solved, exact, atol=0.015 * exact.max())


def test_ash_fall_matches_the_gaussian_plume_summed_over_sizes(monkeypatch):
    def speed(size, height=0):
        return 4 * 2.0**-size + 0 * height

    monkeypatch.setattr(ash, "settling_speed", speed)
    monkeypatch.setattr(ash, "_landing", ash._landing.__wrapped__)
    result = run(ash, neutral_height=6, neutral_radius=2, ash_flux=3, grain_size=1.5)
    quantiles = (np.arange(500) + 0.5) / 500
    settling = speed(stats.norm.ppf(quantiles, 1.5, 1))[:, None]
    landing = (settling * ermak(settling, stats.norm.ppf(quantiles, 6000, 500))).mean()
    across = stats.norm.pdf(0, scale=np.sqrt(1000**2 + 2 * 3000 * ash.TRAVEL_TIME))
    assert result["ash_fall"] == pytest.approx(3600 * 3e6 / 12 * landing * across, rel=0.01)


def test_fine_ash_settles_by_stokes_law():
    stokes = 9.81 * 1500 * (1e-3 / 64) ** 2 / (18 * 1.7e-5)
    assert ash.settling_speed(6, 0) == pytest.approx(stokes, rel=1e-3)


def test_ash_falls_at_every_corner():
    assert (ash.simulate(corners(ash.INPUTS))["ash_fall"] > 0).all()


@pytest.mark.parametrize("depth", [0.1, 2, 30])
def test_self_absorption_from_afar_matches_the_closed_forms(depth):
    far, width = np.array([1e7]), np.array([20.0])
    slab = -np.expm1(-depth) / depth
    sphere = 3 / depth**3 * (depth**2 / 2 - 1 + (1 + depth) * np.exp(-depth))
    cylinder = 2 / depth * (special.iv(1, depth) - special.modstruve(1, depth))
    expected = {gamma.through_box: slab, gamma.through_sphere: sphere}
    if depth < 10:  # beyond, the closed form cancels to nothing
        expected[gamma.through_cylinder] = cylinder
    for through, escaping in expected.items():
        fluence = through(depth / width, far, width, width)
        assert 4 * np.pi * far**2 * fluence == pytest.approx(escaping, rel=1e-4)


@pytest.mark.parametrize("shape", gamma.SHAPES)
def test_efficiency_matches_photons_marched_to_the_detector(shape):
    width, height, detector = 45, 2500 / 45, np.array([80, 0, 0])
    sides = np.full(3, np.cbrt(width**2 * height)) if shape == "sph" else [width, width, height]
    round_axes = {"sph": 3, "cyl": 2, "par": 0}[shape]

    def inside(points):
        unit = 2 * points / sides
        return (np.abs(unit) < 1).all(axis=1) & ((unit[:, :round_axes] ** 2).sum(axis=1) < 1)

    points = (qmc.Sobol(3, rng=0).random(2**14) - 0.5) * sides
    points = points[inside(points)]
    steps = (np.arange(200) + 0.5) / 200
    share = np.mean([inside(points + step * (detector - points)) for step in steps], axis=0)
    reach = np.linalg.norm(detector - points, axis=1)
    depth = 0.6 * xraydb.mu_elam("Cu", 345e3) * share * reach + 0.787 * xraydb.mu_elam("Fe", 345e3)
    expected = np.mean(50 * np.exp(-depth) / (4 * np.pi * reach**2))
    scaled = {"distance": 0, "density": 0.5, "width": 1, "surface": 1}
    result = run(gamma, **scaled, energy=345.0, shape=shape, element="Cu")
    assert result["efficiency"] == pytest.approx(expected, rel=0.005)


def test_the_gamma_study_has_the_papers_layout_and_the_element_matters():
    frame = gamma.full_design(1)
    assert len(frame) == 5076
    assert frame["energy"].cat.ordered
    assert set(frame.value_counts(["energy", "shape", "element"])) == {3}
    assert (np.sort((frame["width"] * 5076).astype(int)) == np.arange(5076)).all()
    training = gamma.training_rows(frame, 1)
    assert list(training["element"].value_counts()) == [3] * 94
    assert len(frame.drop(training.index)) == 5076 - 282
    efficiency = gamma.simulate(frame)["efficiency"]
    means = [efficiency[frame["element"].isin(group)].mean() for group in gamma.GROUPS]
    assert means == sorted(means, reverse=True)
    assert means[0] > 2.5 * means[-1]


def test_the_last_group_starts_where_the_k_edge_passes_the_lowest_line():
    assert list(itertools.chain(*gamma.GROUPS)) == gamma.ELEMENTS
    above = [name for name in gamma.ELEMENTS if xraydb.xray_edge(name, "K").energy > 94_660]
    assert above == gamma.GROUPS[-1]


def test_an_unknown_element_is_refused():
    with pytest.raises(ValueError, match="element: Xx"):
        gamma.simulate(design(gamma.INPUTS, 2).assign(element="Xx"))


PLATE = {"stiffness": 40, "foundation": 20, "load_x": 0.63, "load_width": 0.08}


def navier(locations):
    """The double sine series for PLATE, in mm."""
    a, b = np.arange(1, 60)[:, None] * np.pi / 1.5, np.arange(1, 60) * np.pi
    load = 4e4 / 1.5 * np.sin(a * 0.63) * np.sin(b * 0.45) * np.exp(-(0.08**2) * (a**2 + b**2) / 2)
    terms = 1e3 * load / (40e3 * (a**2 + b**2) ** 2 + 20e6)
    x, y = np.sin(np.outer(locations["x"], a)), np.sin(np.outer(locations["y"], b))
    return ((x @ terms) * y).sum(axis=1)


def test_the_plate_matches_naviers_series():
    field, exact = run(plate, **PLATE), navier(plate.coordinates())
    assert list(field.index) == list(plate.coordinates().index)
    np.testing.assert_allclose(field, exact, atol=0.005 * exact.max())


def test_measurements_are_the_plate_plus_discrepancy_plus_noise():
    locations = design({"x": (0, 1.5), "y": (0, 1)}, 500)
    exact, bias = navier(locations), plate.discrepancy(locations)
    clean, noisy = (plate.measure(PLATE, locations, sd, 1)["displacement"] for sd in (0, 0.01))
    np.testing.assert_allclose(clean, exact + bias, atol=0.005 * exact.max())
    assert np.abs(bias).max() > 0.02 * exact.max()
    assert (noisy - clean).std() == pytest.approx(0.01, rel=0.1)
    with pytest.raises(ValueError, match="on the plate"):
        plate.measure(PLATE, locations + 1, 0.01)


@pytest.mark.parametrize(
    ("problem", "least", "most"),
    [
        (functions.borehole, 7.82, 309.58),
        (functions.otl_circuit, 2.604, ((7.74 + 1.85) * 462.5 + 34.05) / 465.5),
        (functions.piston, 0.1642, 1.199),
        (functions.wing_weight, 123.25, 517.67),
    ],
)
def test_engineering_functions_have_their_known_extremes(problem, least, most):
    values = problem.simulate(corners(problem.inputs))["y"]
    if problem is functions.wing_weight:  # the lightest wing has no sweep
        values = [*values, *problem.simulate(corners(problem.inputs).assign(sweep=0))["y"]]
    assert (min(values), max(values)) == pytest.approx((least, most), rel=1e-3)


def test_ishigami_has_its_analytic_moments():
    values = functions.ishigami.simulate(design(functions.ishigami.inputs, 2**13, method="sobol"))
    variance = 49 / 8 + 0.1 * np.pi**4 / 5 + 0.01 * np.pi**8 / 18 + 0.5
    assert (values["y"].mean(), values["y"].var()) == pytest.approx((3.5, variance), rel=0.005)


def test_the_robot_arm_makes_a_right_triangle():
    joints = [1, 0, np.pi / 2, 0, 0.1, 0.2, 0.3, 0.1]
    inputs = dict(zip(functions.robot_arm.inputs, joints, strict=True))
    assert run(functions.robot_arm, **inputs)["y"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("problem", "x", "u", "value"),
    [
        (functions.example_1, 0, 9, np.cos(0.45)),
        (functions.example_1, 1, 12, np.cos(4.7 * np.pi - 0.6)),
        (functions.example_2, 1, 4, 0.401),
        (functions.example_2, 0.45, 5, -0.9 * np.exp(-0.45)),
        (functions.example_2, 0.4, 9, 0.7 * np.exp(-0.4)),
    ],
)
def test_the_group_kernel_examples(problem, x, u, value):
    assert run(problem, x=x, u=u)["y"] == pytest.approx(value)
