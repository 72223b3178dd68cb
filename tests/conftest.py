"""The order of the tests."""


def pytest_collection_modifyitems(items):
    """Start with the manual's examples. They take longest, and last would leave a core idle."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")
