"""The order of the tests, and what makes them quicker."""

import gc
import sys

import pytest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_collection_modifyitems(items):
    """Start with the manual's examples. They take longest, and last would leave a core idle."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")
    # The libraries are loaded by now, and searching their objects for cycles finds none.
    gc.freeze()
    gc.set_threshold(20_000)
