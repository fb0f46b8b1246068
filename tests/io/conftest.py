import numpy as np
import pytest


@pytest.fixture
def cube():
    return np.random.default_rng(0).standard_normal((4, 3, 5))


@pytest.fixture
def path(tmp_path):
    """A name without an extension, since formats are recognised by content."""
    return tmp_path / "data"


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr("gpucpd.io.disk.IN_MEMORY_BYTES", 0)
