import runpy

import pytest
from export.compiling import EXAMPLES


@pytest.fixture(scope="session")
def wing():
    """The emulator of the example: inputs angle, aspect and flap, and outputs lift and drag."""
    fit = runpy.run_path(EXAMPLES / "fit_wing.py")["fit"]
    return fit(structure="shared", noise=[0.01, 0.001], n_jobs=1, restarts=0)
