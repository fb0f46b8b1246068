"""The MTTKRP of a run of fibres in one fused loop, compiled by Numba, which must be installed.

A row of a factor is one vector of the processor. LLVM does not make it so from loops over columns,
so the few operations on rows are given to it as vector instructions.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, register_model

from gpucpd.backend.transfer import Host
from gpucpd.operands.sparse.fibres import Fibres, Matrices

LANES = 16


class _Row(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Row({dtype})")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, row: _Row) -> None:
        lane = manager.lookup(row.dtype).get_value_type()
        super().__init__(manager, row, ir.VectorType(lane, LANES))


def _address(context: Any, builder: Any, matrix_type: Any, matrix: Any, row: Any) -> Any:
    data = context.make_array(matrix_type)(context, builder, matrix).data
    vector = context.get_value_type(_Row(matrix_type.dtype))
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


@intrinsic
def _load(_: Any, matrix: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, matrix, *arguments), align=4)

    return _Row(matrix.dtype)(matrix, types.intp), generate


@intrinsic
def _store(_: Any, matrix: Any, row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, matrix, *arguments[:2]), align=4)

    return types.void(matrix, types.intp, vector), generate


@intrinsic
def _spread(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))

    return _Row(value)(value), generate


@intrinsic
def _times(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _, builder, __, rows: builder.fmul(*rows, flags=["contract"])


@intrinsic
def _plus(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _, builder, __, rows: builder.fadd(*rows, flags=["contract"])


@njit(nogil=True, cache=True)
def _to_leaf(values: Host, columns: Host, starts: Host, at: Any, factors: Any, out: Host) -> None:
    for fibre in range(len(starts) - 1):
        shared = _load(factors[0], at[0][fibre])
        for n in range(1, len(at)):
            shared = _times(shared, _load(factors[n], at[n][fibre]))
        for entry in range(starts[fibre], starts[fibre + 1]):
            term = _times(_spread(values[entry]), shared)
            _store(out, columns[entry], _plus(_load(out, columns[entry]), term))


@njit(inline="always")
def _fibre_sum(values: Host, columns: Host, first: int, stop: int, leaf: Host) -> Any:
    total = _times(_spread(values[first]), _load(leaf, columns[first]))
    for entry in range(first + 1, stop):
        total = _plus(total, _times(_spread(values[entry]), _load(leaf, columns[entry])))
    return total


@njit(nogil=True, cache=True)
def _to_fibres(values: Host, columns: Host, starts: Host, at: Any, factors: Any, out: Host) -> None:
    leaf = factors[0]
    for fibre in range(len(starts) - 1):
        _store(out, fibre, _fibre_sum(values, columns, starts[fibre], starts[fibre + 1], leaf))


@njit(nogil=True, cache=True)
def _to_other(values: Host, columns: Host, starts: Host, at: Any, factors: Any, out: Host) -> None:
    """`at[0]` indexes `out`, and `factors[0]` is the leaf's."""
    leaf = factors[0]
    for fibre in range(len(starts) - 1):
        total = _fibre_sum(values, columns, starts[fibre], starts[fibre + 1], leaf)
        for n in range(1, len(at)):
            total = _times(total, _load(factors[n], at[n][fibre]))
        _store(out, at[0][fibre], _plus(_load(out, at[0][fibre]), total))


class CompiledFibres(Fibres):
    """For real entries on the host."""

    def along(self, factors: Matrices) -> Host:
        leaf = factors[self.leaf]
        if not self._suits(leaf):
            return np.asarray(super().along(factors))
        return self._by_panels(_to_fibres, (), [leaf], len(self.entries.starts) - 1)

    def mttkrp(self, factors: Matrices, mode: int, along: Host | None = None) -> Host:
        if along is not None or not self._suits(next(iter(factors.values()))):
            return np.asarray(super().mttkrp(factors, mode, along))
        leaf, at = self.leaf, self.entries.at
        others = [n for n in at if n != mode]
        kernel, given = (_to_leaf, others) if mode == leaf else (_to_other, [leaf, *others])
        indices = tuple(at[n] for n in (others if mode == leaf else [mode, *others]))
        return self._by_panels(kernel, indices, [factors[n] for n in given], self.shape[mode])

    def _suits(self, factor: Host) -> bool:
        """The loops check no type, and a row that is mostly padding is slower than SciPy's."""
        return bool(factor.dtype == self.entries.values.dtype and 4 * factor.shape[1] >= LANES)

    def _by_panels(self, kernel: Any, at: tuple[Host, ...], factors: list[Host], rows: int) -> Host:
        _, values, columns, starts, _ = self.entries
        width, panels = factors[0].shape[1], []
        for first in range(0, width, LANES):
            out = np.zeros((rows, LANES), values.dtype)
            kernel(values, columns, starts, at, tuple(_panel(f, first) for f in factors), out)
            panels.append(out[:, : width - first])
        return panels[0] if len(panels) == 1 else np.hstack(panels)


def _panel(factor: Host, first: int) -> Host:
    columns = factor[:, first : first + LANES]
    if columns.shape[1] < LANES:
        return np.pad(columns, [(0, 0), (0, LANES - columns.shape[1])])
    return np.require(columns, requirements=["C", "W"])
