import numpy as np
import pandas as pd
import pytest

import emulith as em


@pytest.fixture(scope="session")
def mixed():
    """Of two outputs, on numeric inputs of which `idle` has no effect, and one with levels."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((30, 3)) * [4, 1, 1], columns=["speed", "$b_$", "idle"])
    X["shape"] = np.resize(["box", "ball", "box", "cone", "box"], 30)
    Y = {"drag": np.sin(X["speed"]) + X["$b_$"] + (X["shape"] == "ball"), "$c_$": X["$b_$"] ** 2}
    return em.fit(X, Y, structure="independent", n_jobs=1)
