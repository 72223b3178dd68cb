"""The order of the tests, and what makes them quicker."""

import gc


def pytest_collection_modifyitems(items):
    """Start with the manual's examples. They take longest, and last would leave a core idle."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")
    # The libraries are loaded by now, and searching their objects for cycles finds none.
    gc.freeze()
    gc.set_threshold(20_000)
