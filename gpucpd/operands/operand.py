"""The questions that an algorithm may ask about the large tensor. Each costs one pass."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Protocol, Self

import numpy as np

from gpucpd.backend.arrays import Array, adjoint, at_least, conj, is_complex, namespace, real, zeros
from gpucpd.backend.transfer import Host, take_members
from gpucpd.linalg.lanczos import EIGH_SIZE, Hermitian
from gpucpd.model.algebra import (
    Factors,
    column_count,
    dense,
    gram,
    hadamard,
    hadamard_except,
    overlaps,
)
from gpucpd.operands import cellwise, kernels
from gpucpd.operands.cellwise import CellFunction
from gpucpd.operands.products import Partial, best_run
from gpucpd.operands.source import ELEMENTWISE, NO_TEMPORARIES, Source

# Forming the Gram matrix of a longer mode costs more than the passes that it saves.
_LONGEST_GRAM = 2048


class Contractible(Protocol):
    """What the rank-1 methods need: an operand, or an operand less a model."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def is_dense(self) -> bool: ...

    def contract(self, factors: Mapping[int, Array]) -> Partial: ...

    def gram(self, mode: int) -> Array | Hermitian: ...


class Contraction(Protocol):
    """One pass's result, from which the MTTKRP of each of `modes` follows cheaply."""

    @property
    def modes(self) -> tuple[int, ...]: ...

    def mttkrp(self, factors: Sequence[Array] | Mapping[int, Array], mode: int) -> Array: ...


class Operand:
    """A stack of tensors, each divided by its norm, in the caller's order of modes.

    Parameters
    ----------
    source
        The cells.
    layout
        The mode on each of the source's axes.
    norm
        The norm of each member as stored; None if the source is scaled already.
    energy
        The squared norm of each member after scaling, `(members, 1)`: 1, or 0 for zeros.
        If not given, it takes a pass when first needed.
    lost
        The part of `energy` that compression left out of the source.
    """

    is_dense = True
    """Whether it has all its cells, and can leave several modes uncontracted."""
    has_gaps = False
    coverage: Sequence[Host] = ()
    """With gaps: for each mode the observed share of each slice, `(members, I_n)`."""

    def __init__(
        self,
        source: Source,
        layout: Sequence[int],
        norm: Array | None,
        energy: Array | None = None,
        lost: Array | None = None,
    ) -> None:
        self.source, self.layout = source, tuple(layout)
        self.norm, self.lost = norm, lost
        if energy is not None:
            self.energy = energy
        self.shape = tuple(source.shape[1 + self.layout.index(n)] for n in range(len(layout)))
        self.cells = math.prod(self.shape)
        self.like = source.like
        self._grams: dict[int, Array] = {}
        self._sharing: dict[int, dict[int, tuple[int, ...]]] = {}

    @cached_property
    def energy(self) -> Array:
        return self._scaled(self.source.run(kernels.energy, NO_TEMPORARIES)[0], -2)[:, None]

    @property
    def members(self) -> int:
        return self.source.shape[0]

    @property
    def share(self) -> Host:
        """The observed share of each member's cells, `(members, 1)`."""
        if not self.coverage:
            return np.ones((self.members, 1))
        return np.asarray(self.coverage[0].mean(axis=1, keepdims=True))

    def filled(self, factors: Factors, unbiased: bool = False) -> "Operand":
        """The tensor with any gaps taken from a model."""
        return self

    @property
    def pass_cells(self) -> int:
        """The cells of a dense tensor whose pass takes as long."""
        return math.prod(self.source.shape[1:])

    @property
    def is_positive(self) -> bool:
        """Whether it is known to be mostly positive, as counts and ratings are."""
        return False

    @property
    def is_small(self) -> bool:
        """Whether a copy of the whole stack is affordable, and on a cluster worth fetching."""
        room = max(self.source.largest_partial, min(self.source.workspace, 2**17))
        return self.members * self.cells <= room

    def take(self, members: Host) -> Self | None:
        """Some of the members, if they can be had cheaply."""
        if (source := self.source.take(members)) is None:
            return None
        part = copy.copy(self)
        part.source = source
        part.norm, part.energy, part.lost, part._grams = take_members(
            [self.norm, self.energy, self.lost, self._grams], members
        )
        return part

    # Contractions. Factors are `(members, starts, I_n, R)`, and the operand conjugates them.

    def contract(self, factors: Mapping[int, Array]) -> Partial:
        """Contract each component's vectors with the modes that they are given for."""
        rows = self._rows(factors)
        (values,) = self.source.run(partial(kernels.contract, rows), self._growth(rows))
        return Partial(values, tuple(mode for mode in self.layout if mode not in factors))

    def contraction(self, factors: Mapping[int, Array]) -> Contraction:
        """The same for MTTKRPs alone, which some operands can give more cheaply."""
        return self.contract(factors)

    def mttkrps(self, factors: Factors) -> Factors:
        """For each mode, its unfolding times the conjugate Khatri-Rao product of the others."""
        rows = [conj(factors[mode]).mT for mode in self.layout]
        products = self.source.run(partial(kernels.mttkrps, rows), self._growth(rows))
        return self._by_mode([self._scaled(product, -1).mT for product in products])

    def project(self, bases: Mapping[int, Array]) -> Array:
        """Coordinates in bases `(members, I_n, K_n)`, for the modes that have one."""
        shrink = min(basis.shape[2] / basis.shape[1] for basis in bases.values())
        (core,) = self.source.run(partial(kernels.project, self._rows(bases)), shrink)
        return self._in_order_of_modes(core)

    def projected_residual(self, factors: Factors, bases: Mapping[int, Array]) -> Array:
        """The same, in every mode, of the residual of a model with one start: zero in any gaps."""
        model = dense([adjoint(bases[n]) @ factor[:, 0, ...] for n, factor in enumerate(factors)])
        return self.filled(factors).project(bases) - model

    def cells_in_memory(self) -> Array:
        """A dense copy of the whole stack."""
        (cells,) = self.source.run(partial(kernels.project, [None] * len(self.shape)), 1)
        return self._scaled(self._in_order_of_modes(cells), -1)

    def cellwise(
        self,
        function: CellFunction,
        scale: Array,
        factors: Factors,
        mode: int,
        thins: Sequence[Factors],
        weighted: bool = True,
    ) -> list[Array]:
        """A mode's MTTKRP of each array that a function makes of the cells and a model.

        The arrays are zero in gaps, may be `weighted`, and take turns at the factors in `thins`.
        `scale` is `(members, 1)`, and is passed on. A sparse tensor leaves out its unlisted cells.
        """
        model = [factors[n].mT for n in self.layout]
        rows = [[None if n == mode else conj(thin[n]).mT for n in self.layout] for thin in thins]
        scales = [scale, None if self.norm is None else 1 / self.norm]
        widest = max(thin[mode].shape[-1] for thin in thins)
        longest = max(size for n, size in enumerate(self.shape) if n != mode)
        growth = factors[0].shape[1] * (ELEMENTWISE + 2 * widest / longest)
        kernel = partial(cellwise.kernel, function, scales, model, rows, weighted)
        return [product.mT for product in self.source.run(kernel, growth)]

    def along_line(self, factors: Factors, steps: Factors) -> Array:
        """The coefficients of ⟨T, model of `factors + μ steps`⟩, a polynomial in real μ."""
        rows, step_rows = (self._rows(dict(enumerate(model))) for model in (factors, steps))
        growth = 4 * column_count(factors[0]) / max(self.shape)
        return self.source.run(partial(kernels.along_line, rows, step_rows), growth)[0]

    def gram(self, mode: int) -> Array | Hermitian:
        """T₍ₙ₎T₍ₙ₎ᴴ: computed once and kept, or matrix-free where it would be too large."""
        size = self.shape[mode]
        if mode not in self._grams:
            affordable = (
                size <= _LONGEST_GRAM and 4 * self.members * size**2 <= self.source.workspace
            )
            if not ((size <= EIGH_SIZE or affordable) and self.can_span([mode])):
                origin = zeros((self.members, 1, size), self.like)
                return Hermitian(partial(self._gram_times, mode), origin, self.cells // size)
            self._grams[mode] = self.joint_gram([mode])[:, None, ...]
        return self._grams[mode]

    def joint_gram(self, modes: Sequence[int]) -> Array:
        """The Gram matrix of the unfolding with several modes along its rows."""
        axes = [self.layout.index(mode) for mode in modes]
        # An outermost or innermost mode unfolds without a copy; real cells need no conjugate.
        is_view = axes in ([0], [len(self.shape) - 1]) and not is_complex(self.like)
        whole = is_view and self.members == 1 and self.source.is_one_block
        growth = NO_TEMPORARIES if whole else ELEMENTWISE / 2
        (matrix,) = self.source.run(partial(kernels.gram, axes), growth, axes)
        return self._scaled(matrix, -2)

    def can_span(self, modes: Sequence[int]) -> bool:
        return self.source.can_span([self.layout.index(mode) for mode in modes])

    def unfolding_adjoint_times(self, mode: int, vectors: Array) -> Array:
        """T₍ₙ₎ᴴ u for vectors `(members, count, I_n)`. The result's cells are in storage order."""
        values = self.contract({mode: vectors[..., None]}).values
        return conj(namespace(values).reshape(values, (*vectors.shape[:2], -1)))

    def unfolding_times(self, mode: int, vectors: Array) -> Array:
        """T₍ₙ₎ z for vectors such as `unfolding_adjoint_times` gives."""
        others = (self.shape[n] for n in self.layout if n != mode)
        vectors = namespace(vectors).reshape(vectors, (*vectors.shape[:2], *others))
        kernel = partial(kernels.unfolding_times, self.layout.index(mode), vectors)
        return self._scaled(self.source.run(kernel, vectors.shape[1] / self.shape[mode])[0], -1)

    def _gram_times(self, mode: int, vectors: Array) -> Array:
        return self.unfolding_times(mode, self.unfolding_adjoint_times(mode, vectors))

    # Errors, relative to the norm and `(members, starts)`.

    def distance(self, factors: Factors) -> Array:
        """The error of a model from its residual, block by block: true down to rounding."""
        kernel = partial(kernels.squared_distance, self._model_rows(factors))
        return self._relative(*self.source.run(kernel, ELEMENTWISE * factors[0].shape[1]))

    def squared_slice_distances(self, factors: Factors, mode: int) -> Array:
        """`(members, starts, I_n)`, with the cells' weights. Only for a dense operand."""
        rows, axis = self._model_rows(factors), self.layout.index(mode)
        kernel = partial(kernels.squared_slice_distances, rows, axis)
        return self._scaled(self.source.run(kernel, ELEMENTWISE * factors[0].shape[1])[0], -2)

    def error(self, inner: Array, products: Array) -> Array:
        """The error from ‖T‖² − 2 Re⟨T, M⟩ + ‖M‖²: no pass, but only noise below √eps.

        `inner` holds terms of ⟨T, M⟩ along its last axis, and `products` those of ‖M‖².
        """
        xp = namespace(inner)
        terms = real(xp.sum(products, axis=-1) - 2 * inner)
        return xp.sqrt(at_least(self.energy + xp.sum(terms, axis=-1), 0.0))

    def error_of(self, factors: Factors, direct: bool) -> Array:
        """In one pass: from the residual if `direct`, and else more cheaply."""
        if direct:
            return self.distance(factors)
        inner = inner_products(mttkrp(self, factors, 0), factors[0])
        return self.error(inner, overlaps(factors))

    def descent(self, factors: Factors, direct: bool) -> tuple[Factors, Array]:
        """Minus the gradient of half the squared error, and the error.

        With `direct` both come from the residual, where a small one is not lost in cancellation.
        """
        if direct:
            rows = [factors[mode].mT for mode in self.layout]
            kernel = partial(kernels.gradient, rows, self._model_rows(factors))
            squared, *gradient = self.source.run(kernel, ELEMENTWISE * factors[0].shape[1])
            descent = self._by_mode([-self._scaled(rows, -1).mT for rows in gradient])
            return descent, self._relative(squared)
        products, grams = self.mttkrps(factors), [gram(factor) for factor in factors]
        descent = [
            product - factor @ hadamard_except(grams, mode)
            for mode, (product, factor) in enumerate(zip(products, factors, strict=True))
        ]
        return descent, self.error(inner_products(products[0], factors[0]), hadamard(grams))

    def _relative(self, squared: Array) -> Array:
        """The error of a model at this squared distance from the source."""
        squared = self._scaled(squared, -2)
        return namespace(squared).sqrt(squared if self.lost is None else squared + self.lost)

    def squared_tucker_distance(self, core: Array, bases: Mapping[int, Array]) -> Array:
        """The squared error of a Tucker model, from its residual."""
        xp = namespace(core)
        core = self._scaled(xp.permute_dims(core, (0, *(1 + mode for mode in self.layout))), 1)
        rows = [bases[mode].mT if mode in bases else None for mode in self.layout]
        kernel = partial(kernels.squared_tucker_distance, core, rows)
        return self._scaled(self.source.run(kernel, ELEMENTWISE)[0], -2)

    # Planning.

    def groups(self, cells: Callable[[Sequence[int]], int]) -> list[tuple[int, ...]]:
        """Runs of modes that can each be served by one pass, in order.

        `cells` is the size, for one member, of the result that leaves some modes uncontracted.
        There are two runs if the source allows results that large, and else one for each mode.
        """
        modes = tuple(range(len(self.shape)))

        def cost(halves: list[tuple[int, ...]]) -> float:
            # In memory the slowest mode is the quickest to contract; slab by slab it is the worst.
            larger = max(halves, key=cells)
            if self.layout[0] in larger:
                return cells(larger) * (1 if self.source.sequential else 1.1)
            return cells(larger) * (8 if self.source.sequential else 1)

        halves = min(([modes[:cut], modes[cut:]] for cut in modes[1:]), key=cost)
        if self.members * cost(halves) <= self.source.largest_partial:
            return halves
        return [(mode,) for mode in modes]

    def sharing(self, columns: int) -> dict[int, tuple[int, ...]]:
        """For each mode, the run that one pass with so many columns serves with it."""
        if columns not in self._sharing:
            runs = self.groups(lambda kept: columns * math.prod(self.shape[n] for n in kept))
            self._sharing[columns] = {mode: run for run in runs for mode in run}
        return self._sharing[columns]

    def contracts_any_mode(self, cells: int) -> bool:
        """Whether every mode can be contracted alone at full speed, leaving at most `cells`."""
        small = 2 * cells <= self.source.largest_partial  # two such results are alive at a time
        return small and not self.source.sequential

    def _growth(self, rows: Sequence[Array | None]) -> float:
        """The temporaries of `products.contract`, as a multiple of the block."""
        given = {axis: row for axis, row in enumerate(rows) if row is not None}
        sizes, columns = self.source.shape[1:], column_count(next(iter(given.values())).mT)
        run = math.prod(sizes[slice(*best_run(sizes, tuple(given), columns))])
        return float(columns * max(1 / run, run / self.cells))

    # Between the caller's modes and scale, and the source's.

    def _scaled(self, array: Array, power: int) -> Array:
        """`array` times a power of each member's norm."""
        if self.norm is None:
            return array
        return array * namespace(array).reshape(self.norm**power, (-1,) + (1,) * (array.ndim - 1))

    def _rows(self, matrices: Mapping[int, Array]) -> list[Array | None]:
        """Conjugate transposes in storage order, one of which carries the division by the norm."""
        rows = {mode: conj(matrix).mT for mode, matrix in matrices.items()}
        shortest = min(rows, key=self.shape.__getitem__)
        rows[shortest] = self._scaled(rows[shortest], -1)
        return [rows.get(mode) for mode in self.layout]

    def _model_rows(self, factors: Factors) -> list[Array]:
        """A model at the scale of the source, transposed and in storage order."""
        first, *others = (factors[mode].mT for mode in self.layout)
        return [self._scaled(first, 1), *others]

    def _in_order_of_modes(self, stack: Array) -> Array:
        axes = (0, *(1 + self.layout.index(mode) for mode in range(len(self.shape))))
        return namespace(stack).permute_dims(stack, axes)

    def _by_mode(self, stored: Sequence[Array]) -> Factors:
        return [stored[self.layout.index(mode)] for mode in range(len(self.shape))]


def inner_products(mttkrp: Array, factor: Array) -> Array:
    """⟨T, component r⟩ for each r, from one mode's MTTKRP and factor."""
    return namespace(factor).sum(mttkrp * conj(factor), axis=-2)


def mttkrp(tensor: Contractible, factors: Factors, mode: int) -> Array:
    """An unfolding times the conjugate Khatri-Rao product of the other modes' factors."""
    return tensor.contract({n: f for n, f in enumerate(factors) if n != mode}).values.mT
