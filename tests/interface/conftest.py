"""Which cases run on which array library."""

from pathlib import Path

from tests.support import thin_out_strict


def pytest_collection_modifyitems(items):
    thin_out_strict(items, Path(__file__).parent)
