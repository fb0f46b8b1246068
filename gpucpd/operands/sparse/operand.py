"""A tensor whose unlisted cells are zeros."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpucpd.backend.arrays import Array, at_least, conj, contiguous, namespace, on_host, real, zeros
from gpucpd.backend.transfer import Host, Place, real_dtype, to_host, upload
from gpucpd.linalg.lanczos import EIGH_SIZE, Hermitian
from gpucpd.model.algebra import Factors, column_count, overlaps
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.cellwise import CellFunction
from gpucpd.operands.operand import Contraction, Operand, inner_products
from gpucpd.operands.products import Partial
from gpucpd.operands.sparse.fibres import Fibres, Matrices
from gpucpd.operands.sparse.sorting import into_fibres
from gpucpd.operands.sparse.sources import Local, SparseSource, joined, local_source

# An entry's product fetches a row from memory, and takes as long as this many of a dense tensor's.
_CELLS_PER_ENTRY = 20

# Lanczos plans its steps for a spectrum of at most this size, since it holds a vector for each.
_LANCZOS_RANK = 2**10


class Sparse(Operand):
    """One tensor, whose source is scaled already. It never leaves two modes uncontracted."""

    is_dense = False
    source: SparseSource

    @classmethod
    def of(cls, source: SparseSource, energy: Array | None = None) -> "Sparse":
        return cls(source, range(len(source.shape) - 1), None, energy)

    @property
    def is_small(self) -> bool:
        return False

    @property
    def pass_cells(self) -> int:
        return _CELLS_PER_ENTRY * self.source.count

    @cached_property
    def is_positive(self) -> bool:
        return bool(self.source.total(_lean) > 0)

    def in_type(self, dtype: np.dtype[Any]) -> Operand:
        source = self.source.revalued(_values, dtype)
        return Sparse.of(
            source, upload(to_host(self.energy).astype(real_dtype(source.like)), self.like)
        )

    def heaviest(self, count: int) -> SparseTensor:
        """About so many of the largest entries, on the host."""
        sizes = self.source.total(_size_histogram)
        least = len(sizes) - 1 - np.searchsorted(np.cumsum(sizes[::-1]), count)
        return joined(
            self.source.total(partial(_heavy, int(least), count / self.source.count)), self.shape
        )

    # Contractions.

    def sharing(self, columns: int) -> dict[int, tuple[int, ...]]:
        modes, leaf = range(len(self.shape)), self.source.leaf
        others = tuple(n for n in modes if n != leaf) if self._keeps_fibres(columns) else ()
        return {n: others if n in others else (n,) for n in modes}

    def contracts_any_mode(self, cells: int) -> bool:
        return False

    def _keeps_fibres(self, columns: int) -> bool:
        """Whether a number for each fibre and column is little beside the entries."""
        return isinstance(self.source, Local) and columns * self.source.fibres <= self.source.count

    def contraction(self, factors: Mapping[int, Array]) -> Contraction:
        source, given, along = self.source, _matrices(factors), {}
        kept = tuple(n for n in range(len(self.shape)) if n not in factors)
        columns = column_count(next(iter(factors.values())))
        if len(kept) > 1 and source.leaf in factors and self._keeps_fibres(columns):
            assert isinstance(source, Local)
            products = source.each(lambda part: part.along(given))
            along = dict(zip(map(id, source.parts), products, strict=True))
        return _Pending(source, given, along, kept, next(iter(factors.values())).shape[1])

    def contract(self, factors: Mapping[int, Array]) -> Partial:
        (mode, *_) = [n for n in range(len(self.shape)) if n not in factors] or [0]
        others = {n: factor for n, factor in factors.items() if n != mode}
        product = self.contraction(others).mttkrp(others, mode)
        if mode in factors:
            return Partial(inner_products(product, factors[mode]), ())
        return Partial(product.mT, (mode,))

    def mttkrps(self, factors: Factors) -> Factors:
        modes = range(len(factors))
        shared = self.contraction({n: factors[n] for n in [self.source.leaf or 0]})
        return [
            shared.mttkrp(factors, n)
            if n in shared.modes
            else self.contraction({m: factors[m] for m in shared.modes}).mttkrp(factors, n)
            for n in modes
        ]

    def cellwise(
        self,
        function: CellFunction,
        scale: Array,
        factors: Factors,
        mode: int,
        thins: Sequence[Factors],
        weighted: bool = True,
    ) -> list[Array]:
        model = {n: as_matrix(factor) for n, factor in enumerate(factors)}
        others = [{n: conj(f)[0, ...] for n, f in enumerate(thin) if n != mode} for thin in thins]
        joined = self.source.total(partial(_cellwise, function, scale, model, mode, others))
        widths = itertools.cycle(thin[mode].shape[-1] for thin in thins)
        edges = [0]
        while edges[-1] < joined.shape[-1]:
            edges.append(edges[-1] + next(widths))
        return [joined[None, ..., first:stop] for first, stop in itertools.pairwise(edges)]

    def along_line(self, factors: Factors, steps: Factors) -> Array:
        here, heading = (_matrices(dict(enumerate(model))) for model in (factors, steps))
        terms = self.source.total(partial(_along_line, here, heading))
        xp = namespace(terms)
        return xp.sum(xp.reshape(terms, (1, factors[0].shape[1], -1, terms.shape[-1])), axis=2)

    def project(self, bases: Mapping[int, Array]) -> Array:
        """For a basis in every mode."""
        matrices = {n: contiguous(conj(basis[0, ...])) for n, basis in bases.items()}
        return self.source.total(partial(_project, matrices))[None, ...]

    def collapsed(self, mode: int, vector: Array) -> "Sparse":
        entries, weights = self.source.listed(), to_host(vector).ravel().conj()
        shape = [1 if n == mode else size for n, size in enumerate(self.shape)]
        indices = [0 * i if n == mode else i for n, i in enumerate(entries.indices)]
        values = entries.values * weights[entries.indices[mode]]
        place, room = Place.of(self.like), self.source.workspace
        return Sparse.of(local_source(shape, indices, values, place, room), self.energy)

    def gram(self, mode: int) -> Array | Hermitian:
        if self.shape[mode] <= EIGH_SIZE:
            return self.joint_gram([mode])[:, None, ...]
        unfolding = self.unfolding(mode)

        def times(vectors: Array) -> Array:
            columns = contiguous(vectors[0, ...].mT)
            return unfolding.total(lambda part: part.gram_times(columns)).mT[None, ...]

        origin = zeros((1, 1, self.shape[mode]), self.like)
        return Hermitian(times, origin, min(unfolding.fibres, _LANCZOS_RANK))

    def can_span(self, modes: Sequence[int]) -> bool:
        return len(modes) == 1

    def joint_gram(self, modes: Sequence[int]) -> Array:
        return upload(self.unfolding(*modes).total(Fibres.gram)[None], self.like)

    def unfolding(self, mode: int) -> Local:
        """The entries as fibres along this mode. They are sorted once, and kept."""
        if isinstance(self.source, Local) and self.source.leaf == mode:
            return self.source
        if mode not in self._unfoldings:
            listed = self.source.listed()
            entries = into_fibres(self.shape, listed.indices, listed.values, mode)
            self._unfoldings[mode] = Local.of(entries, self.shape, Place.of(self.like), 0)
        return self._unfoldings[mode]

    @cached_property
    def _unfoldings(self) -> dict[int, Local]:
        return {}

    # Errors.

    def distance(self, factors: Factors) -> Array:
        """The zeros' part is ‖M‖² less the entries', so it is true down to 1e-8 and no further."""
        xp, dtype = namespace(self.like), real(self.like).dtype
        if on_host(self.like):
            factors = [
                factor.astype(np.result_type(factor, float), copy=False) for factor in factors
            ]
        missed, covered = self._squares(factors)
        beyond = at_least(real(xp.sum(overlaps(factors), axis=(-2, -1))) - covered, 0.0)
        return xp.astype(xp.sqrt(missed + beyond), dtype)

    def descent(self, factors: Factors, direct: bool) -> tuple[Factors, Array]:
        descent, error = super().descent(factors, direct=False)
        return descent, self.distance(factors) if direct else error

    def _squares(self, factors: Factors) -> tuple[Array, Array]:
        """Of the residual and of the model, on the entries."""
        matrices = {n: as_matrix(factor) for n, factor in enumerate(factors)}
        both = self.source.total(partial(_squares, matrices, factors[0].shape[1]))
        return both[:1, ...], both[1:, ...]


class _Pending(NamedTuple):
    """The factors that have been given, and the fibres' products if they were worth keeping."""

    source: SparseSource
    given: Matrices
    along: Mapping[int, Array]
    modes: tuple[int, ...]
    starts: int

    def mttkrp(self, factors: Sequence[Array] | Mapping[int, Array], mode: int) -> Array:
        matrices = {**self.given, **_matrices({n: factors[n] for n in self.modes if n != mode})}
        product = self.source.total(partial(_mttkrp, matrices, mode, self.along))
        xp = namespace(product)
        return xp.permute_dims(
            xp.reshape(product, (1, product.shape[0], self.starts, -1)), (0, 2, 1, 3)
        )


def as_matrix(factor: Array) -> Array:
    """The columns of all starts side by side."""
    xp = namespace(factor)
    return contiguous(xp.reshape(xp.permute_dims(factor[0, ...], (1, 0, 2)), (factor.shape[2], -1)))


def _matrices(factors: Mapping[int, Array]) -> dict[int, Array]:
    return {n: as_matrix(conj(factor)) for n, factor in factors.items()}


# Kernels, as functions that can be sent to a worker.


def _mttkrp(factors: Matrices, mode: int, along: Mapping[int, Array], part: Fibres) -> Array:
    return part.mttkrp(factors, mode, along.get(id(part)))


def _cellwise(
    function: CellFunction,
    scale: Array,
    model: Matrices,
    mode: int,
    thins: Sequence[Matrices],
    part: Fibres,
) -> Array:
    """`thins` have a first axis for the starts. The products lie side by side."""
    xp, starts = namespace(scale), next(iter(thins[0].values())).shape[0]
    terms = function(*part.with_model(model, starts), scale)
    products = [
        xp.stack(
            [
                part.holding(term[s, ...]).mttkrp({n: f[s, ...] for n, f in thin.items()}, mode)
                for s in range(starts)
            ]
        )
        for term, thin in zip(terms, itertools.cycle(thins))
    ]
    return xp.concat(products, axis=-1)


def _along_line(factors: Matrices, steps: Matrices, part: Fibres) -> Array:
    return part.along_line(factors, steps)


def _project(bases: Matrices, part: Fibres) -> Array:
    return part.project(bases)


def _squares(factors: Matrices, starts: int, part: Fibres) -> Array:
    return part.squares(factors, starts)


def _size_classes(values: Host) -> Host:
    """Eight to an octave: the leading bits of each size."""
    return np.abs(values).astype(np.float32).view(np.int32) >> 20


def _size_histogram(part: Fibres) -> Host:
    return np.bincount(_size_classes(part.entries.values), minlength=2**11)


def _heavy(least: int, share: float, part: Fibres) -> list[SparseTensor]:
    """Those above the least class, and this share of that one, which may hold every entry."""
    leaf, values, columns, starts, at = part.entries
    classes = _size_classes(values)
    tied = np.flatnonzero(classes == least)[:: max(int(1 / share), 1)]
    chosen = np.concatenate([np.flatnonzero(classes > least), tied])
    fibres = np.searchsorted(starts, chosen, side="right") - 1
    indices = (columns[chosen] if n == leaf else at[n][fibres] for n in range(len(part.shape)))
    return [SparseTensor(tuple(part.shape), tuple(indices), values[chosen])]


def _values(part: Fibres) -> Host:
    return part.entries.values


def _lean(part: Fibres) -> float:
    """Positive if the entries' sum is over half that of their sizes."""
    values = part.entries.values
    return float(2 * values.real.sum() - np.abs(values).sum())
