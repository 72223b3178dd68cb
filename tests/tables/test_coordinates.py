import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from emulith import InputError
from emulith._tables.coordinates import Coordinates, read_coordinates

TABLE = pd.DataFrame({"output": ["c", "a", "b"], "x": [3.0, 1, 2], "y": [30, 10, 20]})


@pytest.mark.parametrize("table", [TABLE, TABLE.set_index("output"), TABLE.to_dict("list")])
def test_names_align_the_rows_and_spare_ones_are_left(table):
    found = read_coordinates(table, ["a", "c"])
    assert found.axes == ("x", "y")
    assert_array_equal(found, [[1, 10], [3, 30]])


def test_without_matching_names_rows_go_by_position():
    assert_array_equal(read_coordinates(TABLE, ["y0", "y1", "y2"]).values[:, 0], [3, 1, 2])
    assert_array_equal(read_coordinates(range(2), ["a", "b"]), [[0], [1]])


def test_axes_are_found_by_name_or_else_by_position():
    assert_array_equal(Coordinates.read(TABLE, ["y", "x"]).values[0], [30, 3])
    assert_array_equal(Coordinates.read([1, 2], ["y", "x"]), [[1, 2]])
    assert_array_equal(Coordinates.read([1, 2], ["t"]), [[1], [2]])
    assert_array_equal(Coordinates.read(1.5, ["t"]), [[1.5]])
    with pytest.raises(InputError, match="no column 'z'"):
        Coordinates.read(TABLE, ["x", "z"])
    with pytest.raises(InputError, match="3 columns where 2 are expected"):
        Coordinates.read(np.ones((4, 3)), ["x", "z"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE[:2], "no row for the outputs 'b'"),
        (TABLE.assign(output=["a", "a", "b"]), "'a' more than once"),
        (TABLE.assign(kind="sea"), "text in the columns 'output', 'kind'"),
        (TABLE.assign(x=[1, np.nan, 2]), "row 1, column 'x' is missing"),
        (TABLE.assign(x=[1, "far", 2]), "'far' is not a number"),
        (TABLE[["output"]], "holds no locations"),
        ([1.0, 2.0], "2 rows, but there are 3 outputs"),
        ("grid.csv", "not a file name"),
    ],
)
def test_mistakes_are_named(table, message):
    with pytest.raises(InputError, match=message):
        read_coordinates(table, ["a", "b", "c"])
