"""The caller's autocast or TF32 changes no fit, and no fit changes them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpucpd
from gpucpd.backend import cuda, pytorch
from tests.interface.entries import each_entry
from tests.residency.simulator import arrays
from tests.residency.simulator.machine import machine
from tests.support import low_rank, normal, reconstruct, true_error

TENSOR = low_rank((9, 8, 7), 2, dtype=np.float32, noise=0.03)


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="PyTorch is not installed")


@pytest.fixture
def tf32(torch):
    """The setting is on, and this thread's products obey it as a GPU's would."""
    from torch.utils._python_dispatch import TorchDispatchMode

    def rounded(x):
        return (x.contiguous().view(torch.int32) & -(2**13)).view(torch.float32)

    class Emulation(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            is_product = function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm)
            is_on = torch.get_float32_matmul_precision() != "highest"
            if is_product and is_on and args[0].dtype == torch.float32:
                args = map(rounded, args)
            return function(*args, **kwargs or {})

    torch.set_float32_matmul_precision("high")
    with Emulation():
        yield
    torch.set_float32_matmul_precision("highest")


@each_entry()
def test_autocast_changes_nothing(torch, fit):
    tensor = torch.from_numpy(TENSOR)
    expected = fit.briefly(tensor, 2)
    with torch.autocast("cpu", torch.bfloat16):
        result = fit.briefly(tensor, 2)
        assert torch.equal(result.to_tensor(), expected.to_tensor())
        assert (tensor @ tensor.mT).dtype == torch.bfloat16
    np.testing.assert_array_equal(result.history, expected.history)


@each_entry()
def test_tf32_changes_nothing_beyond_rounding(torch, tf32, fit):
    result = fit.briefly(torch.from_numpy(TENSOR), 2)
    assert result.weights.dtype == torch.float32
    assert result.rel_error == pytest.approx(true_error(TENSOR, result), abs=1e-5)
    assert result.rel_error == pytest.approx(fit.briefly(TENSOR, 2).rel_error, abs=1e-5)
    np.testing.assert_allclose(result.to_tensor().numpy(), reconstruct(*result), atol=1e-5)


def test_an_exact_fit_stays_exact_where_the_callers_product_does_not(torch, tf32):
    tensor = torch.from_numpy(exact := low_rank((30, 28, 26), 2, dtype=np.float32))
    with torch.autocast("cpu", torch.bfloat16):
        assert true_error(exact, gpucpd.cpd(tensor, 2)) < 1e-5
    assert np.abs((tensor @ tensor.mT).numpy() - exact @ exact.mT).max() > 1e-2


def test_other_threads_keep_their_settings_during_a_fit_and_the_caller_after_an_error(torch, tf32):
    def settings():
        stack = torch._C._len_torch_function_stack()
        return torch.get_float32_matmul_precision(), torch.is_autocast_enabled("cpu"), stack

    def look_and_fail(_):
        assert other.submit(settings).result() == ("high", True, 0)
        raise KeyError

    with ThreadPoolExecutor(1) as other, torch.autocast("cpu", torch.bfloat16):
        other.submit(torch.set_autocast_enabled, "cpu", True).result()
        with pytest.raises(KeyError):
            gpucpd.als(torch.from_numpy(TENSOR), 2, callback=look_and_fail)
        assert settings() == ("high", True, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize(
    "shapes",
    [((3, 90), (90, 4)), ((2, 5), (5, 99)), ((7, 1, 9, 4), (3, 4, 2)), ((4, 4), (4,))],
    ids=str,
)
def test_a_product_is_widened_a_block_at_a_time(torch, tf32, monkeypatch, shapes, dtype):
    sizes, double = [], pytorch._double
    monkeypatch.setattr(pytorch, "_WIDENED_CELLS", 40)
    monkeypatch.setattr(pytorch, "_double", lambda x: sizes.append(x.numel()) or double(x))
    a, b = (normal(shape, dtype=dtype) for shape in shapes)
    with pytorch.full_precision(torch.device("cpu")):
        product = (torch.from_numpy(a) @ torch.from_numpy(b)).numpy()
    assert product.dtype == dtype
    np.testing.assert_allclose(product, a @ b, atol=2e-5)
    assert 0 < max(sizes) <= 40


@pytest.mark.parametrize("order", "CF")
def test_under_cupys_tf32_a_product_goes_as_a_stack_and_copies_no_large_operand(
    xp, monkeypatch, order
):
    a, b = normal((2, 30), dtype=np.float32), normal((30, 40), dtype=np.float32).copy(order)
    matmul, dimensions = arrays.matmul, []
    monkeypatch.setattr(arrays, "matmul", lambda x, y: dimensions.append(x.ndim) or matmul(x, y))
    machine.copy_limit = b.size
    for setting in "01":
        monkeypatch.setenv("CUPY_TF32", setting)
        product = cuda.matrix_product(xp.asarray(a), xp.asarray(b))
        np.testing.assert_allclose(product.get(), a @ b, atol=1e-5)
    assert dimensions == [2, 3]
