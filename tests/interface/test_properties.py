"""What holds for any shape, type, layout, scale and combination of options."""

import copy
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.interface.entries import ENTRIES
from tests.support import assert_normal_form, low_rank, member, normal, stored_as, true_error

quick = settings(derandomize=True, database=None, deadline=None, max_examples=12)
each_entry = pytest.mark.parametrize("fit", ENTRIES, ids=repr)


@st.composite
def tensors(draw, fit, members=()):
    order = 3 if fit.needs_order_3 else draw(st.integers(2, 5))
    sizes = st.sampled_from([1, 2, 3, 5, 14] if order < 4 else [1, 2, 3, 4])
    shape = (*members, *(draw(sizes) for _ in range(order)))
    dtype = np.dtype(draw(st.sampled_from(["f8", "f4", "c16", "c8", "f2", "i2", "?"])))
    noise, seed = draw(st.sampled_from([0.3, 0, 1e-4, 100])), draw(st.integers(0, 99))
    cells = low_rank(shape, draw(st.integers(1, 3)), seed, np.result_type(dtype, float), noise)
    if dtype.itemsize > 2:
        cells *= float(np.finfo(dtype).max) ** draw(st.sampled_from([0, 0.3, -0.3, 0.7, -0.7]))
    cells = cells > 0 if dtype.kind == "b" else cells.astype(dtype)
    return stored_as(cells, draw(st.permutations(range(len(shape)))))


@st.composite
def options_for(draw, fit, tensor, rank):
    """For a tensor, or for one member of a stack."""
    dtype = np.complex64 if np.iscomplexobj(tensor) else np.float32
    factors = [np.abs(normal((n, rank), n)).astype(dtype) for n in tensor.shape]
    modes = st.lists(st.integers(-tensor.ndim, tensor.ndim - 1), max_size=tensor.ndim - 1)
    choices = {
        "init": st.sampled_from([None, "random", (None, factors)]),
        "seed": st.integers(0, 9),
        "tol": st.sampled_from([0, None, 1e-3]),
        "max_iter": st.integers(1, 5),
        "n_starts": st.sampled_from([None, 1, 3]),
        "memory_limit": st.sampled_from([None, "20MB"]),
        "mask": st.sampled_from([None, normal(tensor.shape) >= min(normal(1)[0], -0.5)]),
        "nonneg": st.just(False) if np.iscomplexobj(tensor) else st.booleans() | modes,
        "diagnostics": st.booleans(),
        "certify": st.booleans(),
    }
    options = {name: draw(choice) for name, choice in choices.items() if name in fit.options}
    if "fixed_modes" in fit.options and isinstance(options["init"], tuple):
        options["fixed_modes"] = draw(modes)
    return options


def quietly(fit, *args, **options):
    """So few iterations seldom converge, and so few cells may leave a slice empty."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fit(*args, **options)


def rounding(tensor, model):
    """How far rounding may move an error: further where components cancel."""
    weights = model[0]
    peak = np.abs(tensor.astype(complex)).max() or 1
    length = np.linalg.norm(tensor.astype(complex) / peak) or 1
    eps = float(np.finfo(weights.dtype).eps)
    return 30 * eps**0.75 * max(1, (weights.astype(float) / peak).sum() / length) ** 2


@each_entry
@quick
@given(data=st.data())
def test_any_fit_is_in_normal_form_with_a_true_error_and_leaves_its_inputs(fit, data):
    tensor, rank = data.draw(tensors(fit)), fit.rank(data.draw(st.integers(1, 4)))
    options = data.draw(options_for(fit, tensor, rank))
    before = copy.deepcopy((tensor, options))
    result = quietly(fit, tensor, rank, **options)
    np.testing.assert_equal((tensor, options), before)

    if not options.get("fixed_modes"):
        assert_normal_form(result)
    for mode in options.get("fixed_modes", ()):
        np.testing.assert_array_equal(result.factors[mode], options["init"][1][mode])
    nonneg = options.get("nonneg") or ()
    for mode in range(tensor.ndim) if nonneg is True else nonneg:
        assert result.factors[mode].min() >= 0
    mask = True if options.get("mask") is None else options["mask"]
    error = true_error(tensor, result, mask)
    assert result.rel_error == pytest.approx(error, abs=rounding(tensor * mask, result))
    assert np.isfinite(result.history).all()
    assert options.get("tol") != 0 or result.n_iter == options["max_iter"]
    assert result.n_iter <= options.get("max_iter", 1)


@each_entry
@settings(quick, max_examples=5)
@given(data=st.data())
def test_any_stack_equals_its_members_one_by_one(fit, data):
    shape = data.draw(tensors(fit)).shape
    dtype, count = data.draw(st.sampled_from([float, complex])), data.draw(st.integers(1, 3))
    # Generic cells: where singular values tie, rounding alone picks among equal answers.
    stack = normal((count, *shape), data.draw(st.integers(0, 99)), dtype)
    stack = stored_as(stack, data.draw(st.permutations(range(stack.ndim))))
    rank = data.draw(st.integers(1, min(3, *shape)))
    result = quietly(fit.briefly, stack, rank, batched=True)
    for n, tensor in enumerate(stack):
        alone = quietly(fit.briefly, tensor, rank)
        assert true_error(tensor, member(result, n)) == pytest.approx(alone.rel_error, abs=1e-7)
