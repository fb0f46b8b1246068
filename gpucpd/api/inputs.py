"""Taking the caller's tensor, mask and model out of their wrappers, and checking them."""

import math
import os
import sys
from typing import Any, NamedTuple

import numpy as np

from gpucpd.api import checks
from gpucpd.api.label_matching import places
from gpucpd.api.sparse_inputs import as_sparse, is_sparse
from gpucpd.backend.arrays import Array, detached, is_array
from gpucpd.backend.foreign import borrowed, home_of, type_name
from gpucpd.backend.transfer import HOST, Host, Place, numpy_dtype, to_host
from gpucpd.model.labels import LabelledTensor, Labels
from gpucpd.model.sparse import SparseTensor
from gpucpd.model.status import warn

MAX_ORDER = 24
MAX_CELLS = 2**46


class Tensor(NamedTuple):
    """Cells and mask as the caller stores them: arrays, or anything that slices give arrays of."""

    data: Any
    mask: Any
    labels: Labels | None
    batched: bool
    home: Place = HOST
    """Where results belong: with the caller's array, even if `data` only borrows its memory."""
    weights: Any = None
    """Of the cells. It has the axes of `data`, each of that length or of length 1."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one member."""
        return tuple(int(size) for size in self.data.shape[self.batched :])

    @property
    def members(self) -> int:
        return int(self.data.shape[0]) if self.batched else 1


def read_tensor(
    tensor: Any,
    mask: Any = None,
    batched: bool = False,
    dense_for: str = "",
    weights: Any = None,
    zeros_for: str = "",
) -> Tensor:
    """`dense_for` names what needs every cell of a sparse tensor; `zeros_for`, only its zeros."""
    batched = checks.flag(batched, "batched")
    given, labels = _unwrapped(tensor, "the tensor")
    if isinstance(mask, str) and mask != "stored":
        raise ValueError(f"mask must be an array of True and False, or 'stored', not {mask!r}")
    data: Any
    only_stored, home = isinstance(mask, str), HOST
    if sparse := as_sparse(given, only_stored):
        (data, home), mask = sparse, None if only_stored else mask
        masked = "a mask other than 'stored'" * (mask is not None)
        weighted = "cell_weights" * (weights is not None)
        zeros_for *= not data.is_partial
        if purpose := dense_for or "a stack" * batched or masked or weighted or zeros_for:
            data = densified(data, purpose)
    elif only_stored:
        raise ValueError("mask='stored' is for a sparse tensor; mark a dense one's gaps with NaN")
    else:
        data, home = _readable(given, "the tensor"), home_of(given) if is_array(given) else HOST
    _check_cells(data, batched)
    if labels and batched:
        labels = Labels(labels.dims[1:], labels.coords[1:])
    if mask is not None:
        mask = _checked_mask(_aligned(mask, tensor), data)
    if np.ma.isMaskedArray(data):
        if np.ma.is_masked(data):
            mask = ~data.mask if mask is None else ~data.mask & to_host(mask[...])
        data = data.data
    if weights is not None:
        weights = _checked_weights(_aligned(weights, tensor, "cell_weights"), data)
    return Tensor(data, mask, labels, batched, home, weights)


def _is(thing: object, module: str, name: str) -> bool:
    """`isinstance` for a class of a package that need not be imported."""
    return isinstance(thing, getattr(sys.modules.get(module), name, ()))


def _unwrapped(thing: Any, role: str) -> tuple[Any, Labels | None]:
    if isinstance(thing, LabelledTensor):
        return thing.data, thing.labels
    if _is(thing, "xarray", "DataArray"):
        return thing.data, _labels(thing)
    if _is(thing, "pandas", "DataFrame"):
        _check_matrix(thing, role)
    if _is(thing, "pyttb", "tensor"):
        return thing.data, None
    return thing, None


def _check_matrix(frame: Any, role: str) -> None:
    """A DataFrame is fitted as a matrix, which a table in long form is not."""
    advice = "gpucpd.load(frame, modes=[...]) makes a tensor of a table in long form"
    if any(dtype.kind not in "biufc" for dtype in frame.dtypes):
        raise TypeError(f"{role} is a DataFrame with columns that are not numeric; {advice}")
    keys = frame.iloc[:, :-1]
    if (
        keys.shape[1] > 1
        and (2 * keys.nunique() <= len(keys)).all()
        and not keys.duplicated().any()
    ):
        warn(f"{role} is a DataFrame, and is taken as a matrix; {advice}")


def densified(sparse: Any, purpose: str) -> Host:
    if not isinstance(sparse, SparseTensor):
        raise ValueError(f"{purpose} needs dense chunks, and this Dask array's are sparse")
    try:
        return np.asarray(sparse)
    except ValueError as error:
        raise ValueError(f"{purpose} needs dense cells, and {error}") from error


def _readable(thing: Any, role: str) -> Any:
    """An array that the solvers run on, or something that slices give arrays of."""
    name = type_name(thing)
    if isinstance(thing, str | os.PathLike):
        raise TypeError(f"{role} must be a numeric array, not text; gpucpd.load reads a file")
    if sparse := as_sparse(thing):
        return densified(sparse[0], role)
    if hasattr(thing, "todense"):
        raise TypeError(f"{role} is a sparse {name}; convert it to SciPy's coo_array")
    if isinstance(thing, np.matrix):
        return np.asarray(thing)
    if is_array(thing):
        return borrowed(detached(thing), role)
    if isinstance(getattr(thing, "dtype", None), np.dtype) and hasattr(thing, "__getitem__"):
        return thing
    try:
        cells = np.asarray(thing)
    except ValueError as error:
        raise ValueError(
            f"{role}, a {name}, is not a rectangular numeric array: {error}"
        ) from error
    except (TypeError, RuntimeError) as error:
        raise TypeError(f"{role} is a {name}, which NumPy cannot read: {error}") from error
    if cells.dtype == object and not cells.ndim:
        raise TypeError(f"{role} must be a numeric array, not a {name}")
    return cells


def _check_cells(data: Any, batched: bool) -> None:
    dtype, shape = numpy_dtype(data), tuple(data.shape)
    if dtype.kind not in "biufc":
        raise TypeError(f"the tensor must be numeric, but its cells have type {dtype}")
    if any(size != size for size in shape):
        raise ValueError("the Dask array's shape is unknown; call its compute_chunk_sizes()")
    order = len(shape) - batched
    if not 2 <= order <= MAX_ORDER:
        whose = "each member of the stack" if batched else "the tensor"
        raise ValueError(
            f"{whose} must have order 2 to {MAX_ORDER}, not {max(order, 0)} (shape {shape})"
        )
    if 0 in shape:
        raise ValueError(f"the tensor is empty: its shape is {shape}")
    if math.prod(shape) > MAX_CELLS and not is_sparse(data):
        raise ValueError(f"the tensor's shape {shape} is too large: the limit is 2**46 cells")


def _aligned(beside: Any, tensor: Any, owner: str = "") -> Any:
    """An xarray mask, or weights, with the dimensions and slices of an xarray tensor."""
    named = _is(beside, "xarray", "DataArray") and _is(tensor, "xarray", "DataArray")
    if not (named and {*beside.dims} <= {*tensor.dims}):
        return beside
    for n, dim in enumerate(tensor.dims):
        own = np.asarray(beside[dim]) if dim in beside.dims and dim in beside.coords else None
        if (found := places(own, _labels(tensor), n, owner)) is not None:
            beside = beside.isel({dim: found})
    lacking = [dim for dim in tensor.dims if dim not in beside.dims]
    return beside.drop_vars(lacking, errors="ignore").expand_dims(lacking).transpose(*tensor.dims)


def _labels(array: Any) -> Labels:
    coords = (np.asarray(array[dim]) if dim in array.coords else None for dim in array.dims)
    return Labels(tuple(map(str, array.dims)), tuple(coords))


def _checked_weights(weights: Any, data: Any) -> Any:
    """That they are finite and not negative is checked as the blocks are read."""
    weights = _readable(_unwrapped(weights, "cell_weights")[0], "cell_weights")
    if (dtype := numpy_dtype(weights)).kind not in "biuf":
        raise TypeError(f"cell_weights must be real numbers, but has type {dtype}")
    given, shape = tuple(weights.shape), tuple(data.shape)
    if given == shape:
        return weights
    padded = (1,) * (len(shape) - len(given)) + given
    if len(padded) > len(shape) or any(a not in (1, b) for a, b in zip(padded, shape, strict=True)):
        raise ValueError(
            f"cell_weights has shape {given}, which does not broadcast to the tensor's {shape}; "
            "weights for the slices of one mode need an axis of length 1 for each later mode"
        )
    return np.array(on_the_host(weights[...])).reshape(padded)


def _checked_mask(mask: Any, data: Any) -> Any:
    mask = _readable(_unwrapped(mask, "the mask")[0], "the mask")
    if tuple(mask.shape) != tuple(data.shape):
        raise ValueError(
            f"the mask has shape {tuple(mask.shape)} and the tensor {tuple(data.shape)}; give one "
            "True (observed) or False for every cell, for instance with numpy.broadcast_to"
        )
    # That numbers are all 0 or 1 is checked as the blocks are read.
    if numpy_dtype(mask).kind not in "biuf":
        raise TypeError(f"the mask must be boolean, but its cells have type {numpy_dtype(mask)}")
    return mask


def read_model(model: Any, role: str) -> tuple[Host | None, list[Host | None]]:
    """The weights and factors of a CP model, ours, TensorLy's or pyttb's, on the host.

    Any may be None.
    """
    if _is(model, "pyttb", "ktensor"):
        model = model.weights, model.factor_matrices
    try:
        weights, factors = model
        if not isinstance(factors, list | tuple):
            raise TypeError
        weights, *factors = (None if a is None else on_the_host(a) for a in (weights, *factors))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{role} must be a pair (weights, factors) with a list of factor matrices"
        ) from error
    for array in (weights, *factors):
        if array is not None and array.dtype.kind not in "biufc":
            raise TypeError(f"{role} must be numeric, but holds type {array.dtype}")
        if array is not None and not np.isfinite(array).all():
            raise ValueError(f"{role} holds NaN or infinity")
    return weights, factors


def row_labels(thing: Any) -> Host | None:
    """Of the first axis of what `load` gives, of an xarray array, or of pandas' table or series."""
    if _is(thing, "pandas", "DataFrame") or _is(thing, "pandas", "Series"):
        return None if _is(thing.index, "pandas", "RangeIndex") else thing.index.to_numpy()
    labels = _unwrapped(thing, "")[1]
    return labels.coords[0] if labels and labels.coords else None


def on_the_host(array: Array) -> Host:
    return to_host(array) if is_array(array) else np.asarray(array)
