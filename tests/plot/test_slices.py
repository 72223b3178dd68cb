"""Slices show the emulator's own predictions, and say what they hold and leave out."""

import io

import numpy as np
import pandas as pd
import pytest

import emulith as em


def caption(figure):
    return " ".join(figure.get_supxlabel().split())


def quick(X, Y, **options):
    return em.fit(X, Y, structure="shared", n_jobs=1, **options)


def test_a_slice_is_the_prediction_where_it_says(mixed):
    at = {"$b_$": 0.25, "idle": 0.5, "shape": "cone"}
    figure = em.plot.slices(mixed, "drag", "speed", at=at, level=0.8)
    (axes,) = figure.axes
    x, y = axes.lines[0].get_data()
    expected = mixed.predict(pd.DataFrame({"speed": x, **at}))
    np.testing.assert_allclose(y, expected.mean[:, 0], atol=1e-6)
    band, dots = axes.collections
    heights, (lower, upper) = band.get_paths()[0].vertices[:, 1], expected.interval(0.8)
    np.testing.assert_allclose(
        [heights.min(), heights.max()], [lower[:, 0].min(), upper[:, 0].max()]
    )
    np.testing.assert_allclose(
        dots.get_offsets(), mixed.runs[0].join(mixed.runs[1])[["speed", "drag"]]
    )
    assert r"held at \$b_\$ = 0.25, idle = 0.5, shape = cone." in caption(figure)
    assert "do not lie on the slice" in caption(figure)


def test_the_darkest_runs_are_near_in_the_inputs_that_matter(mixed):
    dots = em.plot.slices(mixed, "$c_$", "speed", at={"$b_$": 0.9}).axes[0].collections[-1]
    gaps = (mixed.runs[0]["$b_$"] - 0.9).abs()
    assert gaps.corr(pd.Series(dots.get_facecolors()[:, 3]), method="spearman") < -0.95


def test_by_default_there_is_a_panel_for_each_output_and_input(mixed):
    figure = em.plot.slices(mixed)
    figure.savefig(io.BytesIO())
    assert len(figure.axes) == 8
    assert [label.get_text() for label in figure.axes[-1].get_xticklabels()] == [
        "ball",
        "box",
        "cone",
    ]
    assert len({axes.get_ylim() for axes in figure.axes[:4]}) == 1
    assert "shape = box" in caption(figure)


def test_of_many_it_shows_the_inputs_that_matter_and_says_so():
    X = np.random.default_rng(0).random((40, 9))
    figure = em.plot.slices(quick(X, np.outer(3 * X[:, 7] + X[:, 2], np.arange(1, 31))))
    assert [axes.get_xlabel() for axes in figure.axes[-5:-3]] == ["x7", "x2"]
    assert "4 of 30 outputs. The inputs are the 5 of 9 that matter most." in caption(figure)


def test_with_one_input_the_runs_do_lie_on_it_and_decades_get_a_log_axis():
    x = np.linspace(0, 1, 12)
    figure = em.plot.slices(quick(x, np.exp(9 * x), transform="log"))
    assert caption(figure).endswith("Dots are the runs.")
    assert figure.axes[0].get_yscale() == "log"


def test_a_link_has_no_runs_to_show():
    x = np.linspace(0, 1, 8)
    linked = em.link(quick({"a": x}, {"b": x**2}), quick({"b": x}, {"c": np.sin(x)}))
    assert "Dots" not in caption(em.plot.slices(linked))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputs": "dreg"}, "Did you mean 'drag'"),
        ({"inputs": ["sped"]}, "Did you mean 'speed'"),
        ({"inputs": []}, "inputs is empty"),
        ({"inputs": ["speed"] * 40}, "80 panels"),
        ({"at": {"shape": "cube"}}, "not a known level"),
        ({"at": {"speed": (1, 2)}}, "at one value"),
        ({"at": [1, 2]}, "at must map inputs"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(mixed, arguments, message):
    with pytest.raises(em.InputError, match=message):
        em.plot.slices(mixed, **arguments)


def test_holding_an_input_far_outside_the_runs_warns(mixed):
    with pytest.warns(em.EmulithWarning, match="'speed' is 40"):
        em.plot.slices(mixed, "drag", "idle", at={"speed": 40})
