"""Copy-free products of a C-contiguous stack with thin matrices.

A thin matrix is passed as rows, `(members, ..., I_n)`, already conjugated where it must be, and
stands on the left of the product, where BLAS is fastest.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from gpucpd.backend.arrays import Array, conj, namespace, on_host, zeros
from gpucpd.backend.blas import rows_to_fill_kernel
from gpucpd.backend.cuda import matrix_product
from gpucpd.model.algebra import column_count, kronecker_rows

# Below this size, padding a thin matrix costs more than it saves.
_LEAST_PADDED_CELLS = 2**20


class Partial(NamedTuple):
    """A tensor contracted with each component's vectors on all modes but `modes`."""

    values: Array
    """`(members, starts, R, *sizes of modes)`."""
    modes: tuple[int, ...]

    def contract(self, rows: Mapping[int, Array]) -> "Partial":
        """Contract more modes, each component with its own row; other keys are ignored."""
        partial = self
        for mode in sorted(set(self.modes) & set(rows), key=self._size, reverse=True):
            partial = partial._contract_one(mode, rows[mode])
        return partial

    def mttkrp(self, factors: Sequence[Array] | Mapping[int, Array], mode: int) -> Array:
        """Finish the product of an unfolding with the conjugate Khatri-Rao of the other factors."""
        rows = {n: conj(factors[n]).mT for n in self.modes if n != mode}
        return self.contract(rows).values.mT

    def arranged(self, modes: Sequence[int]) -> Array:
        """The values with the modes in another order."""
        axes = (0, 1, 2, *(3 + self.modes.index(mode) for mode in modes))
        return namespace(self.values).permute_dims(self.values, axes)

    def _size(self, mode: int) -> int:
        return int(self.values.shape[3 + self.modes.index(mode)])

    def _contract_one(self, mode: int, rows: Array) -> "Partial":
        xp, axis = namespace(rows), self.modes.index(mode)
        lead, sizes = self.values.shape[:3], self.values.shape[3:]
        before, size, after = around(sizes, axis, axis + 1)
        if after == 1:
            values = xp.reshape(self.values, (*lead, before, size)) @ rows[..., None]
        else:
            matrices = xp.reshape(self.values, (*lead, before, size, after))
            values = rows[..., None, None, :] @ matrices
        values = xp.reshape(values, (*lead, *sizes[:axis], *sizes[axis + 1 :]))
        return Partial(values, self.modes[:axis] + self.modes[axis + 1 :])


def around(sizes: Sequence[int], first: int, stop: int) -> tuple[int, int, int]:
    """The cells before, within and after a run of modes."""
    return math.prod(sizes[:first]), math.prod(sizes[first:stop]), math.prod(sizes[stop:])


def times_run(rows: Array, values: Array, first: int, stop: int) -> Array:
    """Contract the adjacent modes `first:stop` with rows `(members, C, cells of the run)`.

    The result is `(members, C, cells before, cells after)`. A single tensor goes through the 2-D
    product, the only one in which CuPy takes a transposed operand without copying it.
    """
    xp = namespace(values)
    members, count = values.shape[0], rows.shape[1]
    before, run, after = around(values.shape[1:], first, stop)
    if spare := _spare_rows(count, values, run, before * after):
        padded = xp.concat([rows, zeros((members, spare, run), rows)], axis=1)
        return times_run(padded, values, first, stop)[:, :count, ...]
    if before > 1 and after > 1:
        product = rows[:, None, ...] @ xp.reshape(values, (members, before, run, after))
        return xp.permute_dims(product, (0, 2, 1, 3))
    if members == 1 and before == 1:
        product = matrix_product(rows[0, ...], xp.reshape(values, (run, after)))
    elif members == 1:
        product = matrix_product(rows[0, ...], xp.reshape(values, (before, run)).T)
    elif before == 1:
        product = rows @ xp.reshape(values, (members, run, after))
    else:
        product = (xp.reshape(values, (members, before, run)) @ rows.mT).mT
    return xp.reshape(product, (members, count, before, after))


def _spare_rows(count: int, values: Array, run: int, rest: int) -> int:
    """Rows of zeros that speed a large product up, and add next to nothing to its memory."""
    pays = run * rest >= _LEAST_PADDED_CELLS and 8 * count <= run <= 8 * rest and on_host(values)
    return rows_to_fill_kernel(count) if pays else 0


@lru_cache(maxsize=1024)
def best_run(sizes: tuple[int, ...], modes: tuple[int, ...], columns: int) -> tuple[int, int]:
    """The adjacent modes, among `modes`, to contract in one GEMM at the least cost."""
    # Making a Khatri-Rao product costs more than using a result of its size, except for a vector.
    making = 2 if columns > 1 else 1

    def cost(run: tuple[int, int]) -> int:
        before, within, after = around(sizes, *run)
        interior = before > 1 and after > 1  # many small products, and a transposed result
        return (making * within + before * after) * (4 if interior else 1)

    runs = [(a, b + 1) for a in modes for b in modes if a <= b and {*range(a, b)} <= {*modes}]
    return min(runs, key=cost)


def contract(values: Array, rows: Mapping[int, Array]) -> Partial:
    """Contract some modes with rows `(members, starts, R, I_n)`: one GEMM, then small products."""
    xp, sizes = namespace(values), tuple(values.shape[1:])
    columns = column_count(next(iter(rows.values())).mT)
    first, stop = best_run(sizes, tuple(rows), columns)
    thin = kronecker_rows([rows[mode] for mode in range(first, stop)])
    members, starts, rank, run = thin.shape
    product = times_run(xp.reshape(thin, (members, starts * rank, run)), values, first, stop)
    left = (*range(first), *range(stop, len(sizes)))
    product = xp.reshape(product, (members, starts, rank, *(sizes[mode] for mode in left)))
    return Partial(product, left).contract(rows)


def project(values: Array, rows: Mapping[int, Array]) -> Array:
    """Multiply some modes by matrices `(members, K_n, I_n)`, the most shrinking first."""
    xp = namespace(values)
    order = list(range(values.ndim - 1))

    def priority(mode: int) -> tuple[float, int]:
        position = 0 if mode == order[0] else 1 if mode == order[-1] else 2
        return rows[mode].shape[1] / rows[mode].shape[2], position

    pending = set(rows)
    while pending:
        mode = min(pending, key=priority)
        pending.remove(mode)
        axis, sizes = order.index(mode), list(values.shape[1:])
        product = times_run(rows[mode], values, axis, axis + 1)
        sizes[axis] = rows[mode].shape[1]
        # Take the result in the order in which it was written, which spares a transposing copy.
        if axis == len(order) - 1:
            order.insert(0, order.pop())
            sizes.insert(0, sizes.pop())
        else:
            product = xp.permute_dims(product, (0, 2, 1, 3))
        values = xp.reshape(product, (values.shape[0], *sizes))
    return xp.permute_dims(values, (0, *(1 + order.index(mode) for mode in sorted(order))))


def unfold(values: Array, modes: Sequence[int]) -> Array:
    """A stack of matrices with `modes` along the rows. It may be a copy, so keep `values` small."""
    xp = namespace(values)
    rest = [axis for axis in range(1, values.ndim) if axis - 1 not in modes]
    arranged = xp.permute_dims(values, (0, *(mode + 1 for mode in modes), *rest))
    columns = math.prod(values.shape[axis] for axis in rest)
    return xp.reshape(arranged, (values.shape[0], -1, columns))


def fold(matrices: Array, mode: int, shape: Sequence[int]) -> Array:
    """Undo the unfolding of a stack of this shape, whose `mode` may have changed its length."""
    xp, rest = namespace(matrices), [size for n, size in enumerate(shape[1:]) if n != mode]
    return xp.moveaxis(xp.reshape(matrices, (*matrices.shape[:2], *rest)), 1, 1 + mode)
