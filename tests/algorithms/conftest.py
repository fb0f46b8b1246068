"""Fixtures that look inside a fit."""

from pathlib import Path

import numpy as np
import pytest

from gpucpd.operands.dense import Dense
from tests.support import thin_out_strict


def pytest_collection_modifyitems(items):
    thin_out_strict(items, Path(__file__).parent)


@pytest.fixture(params=[np.float64, np.complex128], ids=["real", "complex"])
def dtype(request):
    return request.param


@pytest.fixture
def count_passes(monkeypatch):
    """`count_passes(method, tensor, ...)` is how often that call visits all the tensor's cells."""
    visits, run = [], Dense.run

    def counted(source, *args, **options):
        visits.append(source.size)
        return run(source, *args, **options)

    def count(method, tensor, *args, **options):
        visits.clear()
        method(tensor, *args, **options)
        return visits.count(np.prod(tensor.shape))

    monkeypatch.setattr(Dense, "run", counted)
    return count
