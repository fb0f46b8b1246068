"""What the methods cost, in passes over the tensor and in bytes."""

from functools import partial

import numpy as np
import pytest

import gpucpd
from tests.support import low_rank, normal, with_peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")


@pytest.fixture
def per_iteration(backend, count_passes):
    def passes(method, shape, *args, **options):
        tensor = backend.put(normal(shape))
        few, more = (
            count_passes(method, tensor, *args, tol=0, max_iter=n, **options) for n in (2, 4)
        )
        assert few > 0
        return (more - few) / 2

    return passes


@pytest.mark.parametrize("rank", [1, 5])
def test_dcpd_with_ce_takes_one_pass_a_half_sweep_at_any_rank(per_iteration, rank):
    assert per_iteration(gpucpd.dcpd, (6, 7, 8), rank, rank1="ce") == 2


@pytest.mark.parametrize("rank1", ["seroap", "als", "thosvd"])
def test_other_deflations_visit_the_tensor_twice_a_component(per_iteration, rank1):
    assert per_iteration(gpucpd.dcpd, (6, 7, 8), 3, rank1=rank1) == 2 * 3


@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 8), (4, 5, 3, 4), (3, 3, 4, 3, 2)], ids=str)
def test_als_takes_two_passes_a_sweep_and_fewer_at_order_3(per_iteration, shape):
    assert per_iteration(gpucpd.als, shape, 3) == (1.5 if len(shape) == 3 else 2)


def test_a_stack_shares_its_passes(per_iteration):
    assert per_iteration(gpucpd.dcpd, (9, 6, 7, 8), 3, rank1="ce", batched=True) == 2


@pytest.mark.parametrize("shape", [(6, 7, 8), (4, 5, 3, 4)], ids=str)
def test_rank1_starts_share_their_passes(per_iteration, shape):
    assert per_iteration(gpucpd.best_rank1, shape, n_starts=16) == 2


def test_starts_of_cpd_share_their_passes(per_iteration):
    init = gpucpd.als(normal((6, 7, 8)), 3, tol=0, max_iter=1)
    one, many = (per_iteration(gpucpd.cpd, (6, 7, 8), 3, init=init, n_starts=n) for n in (1, 8))
    assert 0 < one == many


def test_ce_takes_no_pass_an_iteration_once_a_long_third_mode_is_reduced(per_iteration):
    assert per_iteration(gpucpd.ce, (3, 4, 12)) == 2
    assert per_iteration(gpucpd.ce, (3, 4, 13)) == 0


def test_cpd_takes_few_passes_over_low_rank_data_with_noise(backend, count_passes):
    tensor = backend.put(low_rank((60, 60, 60), 3, noise=0.1))
    assert 0 < count_passes(gpucpd.cpd, tensor, 3) <= 8


@pytest.mark.parametrize(
    ("rank1", "order"), [("seroap", "C"), ("thosvd", "F"), ("ce", "C"), ("als", "F")]
)
def test_dcpd_forms_no_dense_residual(rank1, order):
    # Exact data makes the error small enough to be taken from the residual, block by block.
    tensor = np.asarray(low_rank((130, 120, 140), 2), order=order)
    fit = partial(gpucpd.dcpd, tensor, 2, rank1=rank1, tol=0, max_iter=4, diagnostics=True)
    assert with_peak_bytes(fit)[1] < 0.2 * tensor.nbytes < with_peak_bytes(tensor.copy)[1]
