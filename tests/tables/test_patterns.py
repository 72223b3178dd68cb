import pytest

import emulith as em
from emulith._tables.patterns import matching


@pytest.mark.parametrize(
    ("pattern", "names", "expected"),
    [
        ("t*", ["THP", "t0", "t1"], ["t0", "t1"]),
        ("T*", ["THP", "t0", "t1"], ["THP"]),
        ("day*", ["x", "day1", "Day20", "DAY3"], ["day1", "Day20", "DAY3"]),
        ("DAY*", ["x", "day1", "daylight"], ["day1", "daylight"]),
        ("u[1]", ["u[1]", "u1"], ["u[1]"]),
        (" U[1]", ["u[1]", "u1"], ["u[1]"]),
        ("t", ["T", "t"], ["t"]),
        ("z*", ["x", "y"], []),
    ],
)
def test_a_pattern_prefers_exact_names_and_its_own_letter_case(pattern, names, expected):
    assert matching([pattern], names) == expected


def test_a_transform_passes_over_another_case_with_a_warning():
    x = [0.0, 0.2, 0.5, 0.7, 1.0]
    Y = {"THP": [v - 1 for v in x], "t1": [v + 1 for v in x]}
    with pytest.warns(em.EmulithWarning, match="leaves out 'THP'"):
        emu = em.fit(x, Y, transform={"t*": "log"}, structure="independent")
    assert list(dict(emu._fit.outputs.transformed())) == ["t1"]
