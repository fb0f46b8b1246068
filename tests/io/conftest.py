import numpy as np
import pytest

from gpucpd.io import load


@pytest.fixture
def cube():
    return np.random.default_rng(0).standard_normal((4, 3, 5))


@pytest.fixture
def path(tmp_path):
    """A name without an extension, since formats are recognised by content."""
    return tmp_path / "data"


@pytest.fixture
def read(path):
    """Loads a file of this text, or these bytes."""

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path, **options)

    return read


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr("gpucpd.io.disk.IN_MEMORY_BYTES", 0)
