"""Small tensors are fitted dense, so these tests switch that off."""

import pytest


@pytest.fixture
def kept_sparse(monkeypatch):
    """Within the test no tensor is made dense, and most are cut into several runs."""
    monkeypatch.setattr("gpucpd.operands.sparse.opening._FEW_CELLS", 0)
    monkeypatch.setattr("gpucpd.operands.sparse.opening._CELLS_PER_ENTRY", 0)
    for name, value in {"_CACHED_FIBRES": 25, "_FIBRES_PER_ROW": 0}.items():
        monkeypatch.setattr(f"gpucpd.operands.sparse.sources.{name}", value)
