from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import emulith as em
from emulith.plot._fields import field

X = np.linspace(0, 1, 8)[:, None]
AT = pd.MultiIndex.from_product([range(4), range(3), range(3)], names=["$x_$", "y", "t"]).to_frame(
    index=False
)
Y = np.sin(X + AT.to_numpy() @ [0.3, 0.5, 0.1])


@cache
def emulator():
    return em.fit(X, Y, structure="shared", coordinates=AT, n_jobs=1)


def test_maps_show_the_middle_slice_and_the_error():
    figure = field(emulator(), X[[2]], Y[[2]] - 0.25)
    figure.canvas.draw()
    mean, _, error = (axes.collections[0].get_array() for axes in figure.axes[:3])
    assert_allclose(mean.T, Y[2].reshape(4, 3, 3)[:, :, 1], atol=1e-3)
    assert_allclose(error, 0.25, atol=1e-3)
    assert figure.get_suptitle() == "t = 1"


def test_curves_follow_one_axis_of_the_nearest_slice():
    figure = field(emulator(), X[2:4], where={"$x_$": 2.9, "y": 0})
    figure.canvas.draw()
    assert len(figure.axes) == 2
    assert_allclose(figure.axes[0].lines[1].get_ydata(), Y[3].reshape(4, 3, 3)[3, 0], atol=1e-3)


def test_scattered_locations_are_dots():
    at = np.random.default_rng(0).random((36, 2))
    dots = field(emulator(), X[[2]], coordinates=at).axes[0].collections[0]
    order = np.argsort(at[:, 0])
    assert_allclose(dots.get_offsets(), at[order])
    assert_allclose(dots.get_array(), Y[2, order], atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([X], {}, "from 1 to 6"),
        ([X[:2], Y[:1]], {}, "2 rows and Y has 1"),
        ([X[:1]], {"axes": "z"}, "An axis cannot be 'z'"),
        ([X[:1]], {"axes": list(AT)}, "one or two"),
        ([X[:1]], {"where": {"t": "late"}}, "a number"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises(em.InputError, match=message):
        field(emulator(), *arguments, **options)


def test_an_emulator_without_coordinates_asks_for_them():
    with pytest.raises(em.InputError, match="Give coordinates="):
        field(em.fit(X, Y[:, :2], structure="shared", n_jobs=1), X[:1])
