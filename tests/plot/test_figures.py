"""Plots keep Matplotlib's habits."""

import io

import matplotlib.pyplot as plt
import pytest

import emulith as em


@pytest.fixture(scope="module")
def one_panel(mixed):
    """Arguments with which each plot has one panel."""
    validation, shares = mixed.validate(folds=2, n_jobs=1), em.sensitivity(mixed, samples=64)
    return {
        **dict.fromkeys(["qq", "coverage", "output_scores"], (validation,)),
        **dict.fromkeys(
            ["predicted_vs_actual", "standardised_errors", "pivoted_errors"], (validation, "drag")
        ),
        **dict.fromkeys(["lengths", "level_correlation"], (mixed,)),
        "slices": (mixed, "drag", "speed"),
        "sensitivity": (shares, "drag"),
        "propagation": (em.propagate(mixed, samples=128), "drag"),
        "design": (mixed.runs[0][["speed", "idle"]],),
    }


def test_plots_draw_on_the_axes_given_and_nowhere_else(one_panel):
    for name, arguments in one_panel.items():
        figure, (other, axes) = plt.subplots(1, 2)
        assert getattr(em.plot, name)(*arguments, ax=axes) is figure
        assert axes.has_data(), name
        assert not (other.has_data() or figure.legends or figure.texts), name
        assert plt.get_fignums() == [figure.number]
        plt.close(figure)


def test_a_new_figure_is_pyplots_current_one(mixed):
    figure = em.plot.lengths(mixed)
    assert plt.gcf() is figure
    plt.title("mine")
    plt.savefig(io.BytesIO())
    assert figure.axes[0].get_title() == "mine"
    plt.close()
    assert not plt.get_fignums()


def test_every_plot_goes_to_pyplot():
    assert all(hasattr(getattr(em.plot, name), "__wrapped__") for name in em.plot.__all__)


def test_several_panels_need_as_many_axes(mixed):
    figure, grid = plt.subplots(2, 4)
    assert em.plot.slices(mixed, ax=grid) is figure
    assert all(axes.has_data() for axes in grid.flat)
    with pytest.raises(em.InputError, match="has 8 panels, and ax has 1"):
        em.plot.slices(mixed, ax=grid[0, 0])
    with pytest.raises(em.InputError, match="not a Figure"):
        em.plot.lengths(mixed, ax=figure)


def test_axes_in_a_subfigure_give_the_whole_figure(mixed):
    figure = plt.figure()
    assert em.plot.lengths(mixed, ax=figure.subfigures(1, 2)[1].subplots()) is figure


def test_neither_an_error_nor_a_report_leaves_a_figure_open(mixed, one_panel, tmp_path):
    with pytest.raises(em.InputError):
        em.plot.warping(mixed)
    one_panel["qq"][0].report(tmp_path / "report.html")
    assert "drag along speed" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not plt.get_fignums()
