"""The kernels under pytest-benchmark: ``pytest bench/test_kernels.py``.

``GPUCPD_BENCH_SIZE`` sets the side of the cube: 400 by default, and 40 makes a quick form.
A solver's figure covers its set-up and five sweeps.
"""

import os
from collections.abc import Callable
from typing import Any

import pytest

from bench.kernels import Kernels


@pytest.fixture(scope="module")
def kernels() -> Kernels:
    return Kernels(int(os.environ.get("GPUCPD_BENCH_SIZE", "400")))


@pytest.fixture
def measure(benchmark: Any) -> Callable[..., Any]:
    return lambda call, *args: benchmark.pedantic(call, args, rounds=3, warmup_rounds=1)


@pytest.mark.parametrize("name", ["gemm_pass", "matvec_pass"])
def test_bare_pass(measure: Callable[..., Any], kernels: Kernels, name: str) -> None:
    measure(getattr(kernels, name))


def test_default_cpd(measure: Callable[..., Any], kernels: Kernels) -> None:
    noise_level = 0.1
    assert measure(kernels.cpd).rel_error < noise_level


@pytest.mark.parametrize("solver", ["als", "dcpd-ce", "dcpd-seroap", "tensorly"])
def test_five_sweeps(measure: Callable[..., Any], kernels: Kernels, solver: str) -> None:
    measure(kernels.sweeps, solver, 5)


@pytest.mark.parametrize("method", ["seroap", "thosvd"])
def test_rank1(measure: Callable[..., Any], kernels: Kernels, method: str) -> None:
    measure(kernels.rank1, method)
