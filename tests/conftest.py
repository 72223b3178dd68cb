"""What makes the tests quicker."""

import gc
import sys

import pytest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_collection_finish():
    # The libraries are loaded by now, and searching their objects for cycles finds none.
    gc.freeze()
    gc.set_threshold(20_000)
