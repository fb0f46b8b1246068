"""A simulated GPU for each test that asks for one."""

import pytest

from tests.residency.simulator.modules import simulated_cupy


@pytest.fixture
def xp():
    """CuPy's array API namespace, on the simulator."""
    with simulated_cupy() as namespace:
        yield namespace
