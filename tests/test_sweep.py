"""A slice of the benchmarks' sweep: one table for each design, with the responses in turn."""

import itertools

import numpy as np
import pandas as pd
from sweep import measure
from sweep_tables import DESIGNS, RESPONSES, Case


def test_the_default_holds_on_ordinary_designs():
    pairs = zip(DESIGNS, itertools.cycle(RESPONSES))
    rows = pd.DataFrame([measure(Case(*pair, "one output", "tuning")) for pair in pairs])
    assert "crash" not in rows
    low = rows["coverage"] < 0.8
    assert low.sum() <= 1
    assert not low.any() or (rows["grade"][low] != "good").all()
    for score in ("error", "interval score"):
        assert np.log(rows[score] / rows[f"independent's {score}"]).mean() < np.log(0.9)
