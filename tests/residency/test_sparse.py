"""A sparse tensor on the device keeps CuPy's rules, and agrees with SciPy."""

import pytest

import gpucpd
from tests.residency.simulator.machine import machine
from tests.residency.test_entry_functions import ENTRIES, sealed_steps  # noqa: F401
from tests.sparse.conftest import kept_sparse  # noqa: F401
from tests.sparse.entries import listed, thinned

pytestmark = [
    pytest.mark.usefixtures("kept_sparse"),
    pytest.mark.filterwarnings(
        "ignore::gpucpd.ConvergenceWarning", "ignore::gpucpd.DegeneracyWarning"
    ),
]

TENSOR = listed(thinned((9, 8, 7), share=0.5))


@pytest.mark.parametrize(
    ("entry", "options"),
    [("als", {}), ("cg", {}), ("cpd", {}), ("cpd", {"nonneg": True}), ("cpd", {"mask": "stored"})],
    ids=str,
)
def test_sweeps_stay_on_the_device(xp, entry, options):
    result, expected = (ENTRIES[entry](TENSOR, device=d, **options) for d in ("cuda", "cpu"))
    assert machine.operations > 100
    assert result._usage.device == "cuda:0"
    assert result.rel_error == pytest.approx(expected.rel_error, rel=1e-6)


@pytest.mark.parametrize("method", [gpucpd.thosvd, gpucpd.seroap])
def test_the_direct_methods(xp, method):
    assert method(TENSOR, device="cuda").rel_error == pytest.approx(method(TENSOR).rel_error)
