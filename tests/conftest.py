"""Fixtures for the whole suite."""

import importlib.util
import os
from pathlib import Path

import pytest

from tests.backends import BACKENDS


@pytest.fixture(params=list(BACKENDS))
def backend(request):
    """Each array library in turn."""
    module, make = BACKENDS[request.param]
    if importlib.util.find_spec(module) is None:
        pytest.skip(f"{module} is not installed")
    return make()


@pytest.fixture(scope="session")
def real_data():
    """The folder of public tensors, which is not part of the project."""
    if not (folder := os.environ.get("GPUCPD_TEST_DATA")):
        pytest.skip("GPUCPD_TEST_DATA does not name the folder of public tensors")
    return Path(folder)
