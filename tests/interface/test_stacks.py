"""`batched=True`: independent tensors, fitted together."""

import numpy as np
import pytest

import gpucpd
from gpucpd import Status
from tests.interface.entries import each_entry, ignore_degeneracy
from tests.support import (
    assert_close,
    assert_normal_form,
    low_rank,
    member,
    normal,
    reconstruct,
    stored_as,
    true_error,
)

SHAPE = (5, 6, 4)
STACK = np.array([low_rank(SHAPE, 2, seed, noise=0.05) for seed in range(3)])


@ignore_degeneracy
@each_entry()
def test_a_stack_equals_its_members_one_by_one(backend, fit):
    stack, rank = STACK * np.array([1, 1e200, 1e-200])[:, None, None, None], fit.rank(2)
    result = fit.briefly(backend.put(stack), 2, batched=True)
    assert (result.shape, result.weights.shape) == (stack.shape, (3, rank))
    assert [factor.shape for factor in result.factors] == [(3, size, rank) for size in SHAPE]
    assert (result.rel_error.shape, result.history.shape) == ((3,), (result.n_iter, 3))
    assert_normal_form(result)
    for n, tensor in enumerate(stack):
        alone = fit.briefly(tensor, 2)
        assert_close(result.history[:, n], alone.history)
        assert_close(backend.get(result.to_tensor())[n], alone.to_tensor())


@each_entry("tol")
def test_each_member_stops_where_it_would_alone(fit):
    stack = np.array([low_rank(SHAPE, 2, seed, noise=0.02 * seed) for seed in range(1, 4)])
    result = fit(stack, 2, tol=1e-3, batched=True)
    for n, tensor in enumerate(stack):
        alone = fit(tensor, 2, tol=1e-3)
        assert result.member_status[n] is alone.status
        assert result.rel_error[n] == pytest.approx(alone.rel_error, rel=1e-7)
        assert result.rel_error[n] == pytest.approx(true_error(tensor, member(result, n)))


@ignore_degeneracy
@each_entry()
def test_zero_and_exact_members_neither_hold_up_nor_spoil_another(fit):
    stack = np.array([0 * STACK[0], STACK[0], np.ones(SHAPE), 0 * STACK[0]])
    rank = 1 if fit.name == "cg" else 2  # CG is slow to drive a needless component to zero
    result, alone = fit(stack, rank, batched=True), fit(STACK[0], rank)
    assert_normal_form(result)
    assert result.n_iter <= max(alone.n_iter, fit(stack[2], rank).n_iter) + 3
    assert_close(result.rel_error, [0, alone.rel_error, 0, 0], 1e-7)
    assert not result.weights[[0, 3]].any()


@pytest.mark.filterwarnings("ignore::gpucpd.ConvergenceWarning")
@pytest.mark.parametrize("fit", [gpucpd.cpd, gpucpd.als])
def test_a_degenerate_member_spoils_no_other(fit):
    stack = np.array([np.zeros(SHAPE), *STACK])
    stack[0, 0, 0, 1] = stack[0, 0, 1, 0] = stack[0, 1, 0, 0] = 1
    with pytest.warns(gpucpd.DegeneracyWarning, match="in 1 of 4 tensors"):
        result = fit(stack, 2, batched=True)
    assert result.member_status[1:] == (Status.CONVERGED,) * 3
    assert_close(result.rel_error[1:], fit(STACK, 2, batched=True).rel_error, 1e-7)


def test_the_status_of_a_stack_is_its_worst(backend):
    stack, seen = np.array([low_rank(SHAPE, 1), normal(SHAPE)]), []
    with pytest.warns(gpucpd.ConvergenceWarning, match="for 1 of 2 tensors"):
        result = gpucpd.als(backend.put(stack), 1, max_iter=3, batched=True, callback=seen.append)
    assert result.member_status == (Status.CONVERGED, Status.MAX_ITER)
    assert result.status is Status.MAX_ITER
    np.testing.assert_array_equal([state.rel_error for state in seen], result.history)


@ignore_degeneracy
@each_entry("init")
def test_init_is_one_model_for_each_member_or_one_for_all(fit):
    start = gpucpd.als(STACK, fit.rank(2), tol=0, max_iter=1, batched=True)
    for init, last in ((start, member(start, 2)), (member(start, 0), member(start, 0))):
        result = fit.briefly(STACK, 2, init=init, batched=True)
        assert_close(
            reconstruct(*member(result, 2)), fit.briefly(STACK[2], 2, init=last).to_tensor()
        )


@ignore_degeneracy
@each_entry()
def test_members_need_not_be_the_slowest_axis(fit):
    result = fit.briefly(stored_as(STACK, (3, 1, 0, 2)), 2, batched=True)
    assert_close(result.to_tensor(), fit.briefly(STACK, 2, batched=True).to_tensor())


def test_a_stack_of_compressible_tensors(backend):
    noises = [0, 0.1, 0.01]
    stack = np.array([low_rank((25, 30, 28), 2, n, noise=noise) for n, noise in enumerate(noises)])
    result = gpucpd.cpd(backend.put(stack), 2, batched=True)
    assert result.converged
    for n, noise in enumerate(noises):
        assert true_error(stack[n], member(result, n)) < noise + 1e-10
