import numpy as np
import pandas as pd
import pytest

import emulith as em


def emulate(inputs, runs, simulate, **options):
    X = em.design(inputs, runs)
    Y = pd.DataFrame(simulate(X))
    return em.fit(X, Y, **{"structure": "shared", "n_jobs": 1, "restarts": 0} | options)


@pytest.fixture(scope="session", name="emulate")
def emulate_fixture():
    return emulate


@pytest.fixture(scope="session")
def line():
    """y = a + b x, with next to no emulator error."""
    inputs = {"x": (0, 1), "a": (-4, 4), "b": (-4, 4)}
    return emulate(inputs, 60, lambda X: {"y": X.a + X.b * X.x}, kernel=em.kernels.Gaussian())


@pytest.fixture(scope="session")
def rough():
    """Two outputs of one input, from so few runs that the emulator's error matters."""
    return emulate({"t": (0, 1)}, 6, lambda X: {"u": X.t + np.sin(7 * X.t) / 4, "v": X.t**2})


@pytest.fixture(scope="session")
def shapes():
    """A level sets the slope and `t` the height."""
    slopes = {"flat": 0.0, "gentle": 0.3, "steep": 2.0}
    return emulate(
        {"x": (0, 1), "t": (1, 2), "kind": list(slopes)},
        45,
        lambda X: {"y": X.t + X.kind.map(slopes).astype(float) * X.x},
    )
