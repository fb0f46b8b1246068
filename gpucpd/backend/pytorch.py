"""All that is particular to PyTorch: its free memory, and full precision whatever the caller set.

Autocast belongs to a thread, and is switched off. TF32 belongs to the process, so to switch it off
would change other threads' products. It touches single precision only: while it is on, this
thread's products are made in double precision, a block at a time, and rounded back.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

from gpucpd.backend.arrays import Array

# The most cells of an operand that are held in double precision at a time.
_WIDENED_CELLS = 2**22

_PRODUCTS = {"matmul", "__matmul__", "linalg_matmul"}
# These call the same BLAS, which is in the same mode.
_FACTORISATIONS = {f"linalg_{name}" for name in ("cholesky_ex", "inv_ex", "solve_ex", "qr")}


def free_memory(device: Any) -> int:
    """Bytes that can still be allocated on a GPU, counting those idle in PyTorch's cache."""
    from torch import cuda

    idle = cuda.memory_reserved(device) - cuda.memory_allocated(device)
    return int(cuda.mem_get_info(device)[0] + idle)


@contextmanager
def full_precision(device: Any) -> Iterator[None]:
    """Within this, products on `device` keep the precision of their operands, in this thread."""
    import torch

    with ExitStack() as stack:
        with suppress(RuntimeError):  # a kind of device that has no autocast
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if _rounds_operands(device):
            stack.enter_context(_widening_mode()())
        yield


def _rounds_operands(device: Any) -> bool:
    """Whether single-precision products may be made in TF32 or bfloat16."""
    import torch

    library = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(device.type)
    if library is None:
        return False
    try:
        return library.matmul.fp32_precision not in ("none", "ieee")
    except AttributeError:  # older versions have one setting for all devices
        return bool(torch.get_float32_matmul_precision() != "highest")


@cache
def _widening_mode() -> Any:
    import torch

    class Widening(torch.overrides.TorchFunctionMode):  # type: ignore[misc]
        def __torch_function__(
            self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            name, kwargs = getattr(function, "__name__", ""), kwargs or {}
            widens = name in _PRODUCTS or name in _FACTORISATIONS
            if not (widens and args and all(map(_is_single, args))) or "out" in kwargs:
                return function(*args, **kwargs)
            if name in _PRODUCTS and len(args) == 2 and min(a.ndim for a in args) > 1:
                return _product(*args)
            answer, single = function(*map(_double, args), **kwargs), args[0].dtype
            if not isinstance(answer, tuple):
                return answer.to(single)
            wide = _double(args[0].new_empty(0)).dtype
            return type(answer)([a.to(single) if a.dtype == wide else a for a in answer])

    return Widening


def _is_single(x: Any) -> bool:
    return str(getattr(x, "dtype", None)) in ("torch.float32", "torch.complex64")


def _double(x: Array) -> Array:
    return x.cdouble() if x.is_complex() else x.double()


def _product(a: Array, b: Array) -> Array:
    import torch

    lead = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    total = a.new_zeros((*lead, a.shape[-2], b.shape[-1]))
    _add_product(total, a.expand(*lead, -1, -1), b.expand(*lead, -1, -1))
    return total


def _add_product(total: Array, a: Array, b: Array) -> None:
    """`total += a @ b`, with the longest axis halved until every operand is small."""
    if max(x.numel() for x in (total, a, b)) <= _WIDENED_CELLS:
        total += _double(a) @ _double(b)
        return
    sizes = [*total.shape, a.shape[-1]]
    longest = max(sizes)
    for half in (slice(longest // 2), slice(longest // 2, longest)):
        index = [half if n == sizes.index(longest) else slice(None) for n in range(len(sizes))]
        *lead, rows, columns, inner = index
        _add_product(total[*lead, rows, columns], a[*lead, rows, inner], b[*lead, inner, columns])
