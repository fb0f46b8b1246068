"""Starts for a sparse tensor, where random components miss most of what it holds."""

import numpy as np

from gpucpd.backend.transfer import HOST, Host, Place
from gpucpd.model.algebra import Factors, hadamard, selector, with_component
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.residual import Residual
from gpucpd.operands.sparse.operand import Sparse
from gpucpd.operands.sparse.sorting import into_fibres
from gpucpd.operands.sparse.sources import local_source
from gpucpd.rank1.power import power_step
from gpucpd.solvers.dcpd import zero_model

_POWER_STEPS = 2

# A trace of noise, without which a component could never leave its own rows.
_BLUR = 1e-3

# ARPACK needs a matrix larger than its own basis.
_LEAST_ITERATED = 32


def from_peaks(heavy: SparseTensor, rank: int, rng: np.random.Generator, place: Place) -> Factors:
    """Deflation of a tensor's largest entries. Each component grows from the residual's peak."""
    source = local_source(heavy.shape, heavy.indices, heavy.values, HOST, 0)
    operand, left = Sparse.of(source), heavy.values.copy()
    model, modes = zero_model(operand, rank), list(zip(heavy.shape, heavy.indices, strict=True))

    def near(size: int, row: Host | int) -> Host:
        vector = _BLUR / size**0.5 * rng.random(size) + (np.arange(size) == row)
        return np.asarray(vector, left.dtype).reshape(1, 1, size, 1)

    for r in range(rank):
        peak = np.abs(left).argmax()
        new = [near(size, index[peak]) for size, index in modes]
        for _ in range(_POWER_STEPS):
            new = power_step(Residual(operand, model), new)
        model = with_component(model, selector(r, model[0]), new)
        left -= np.prod([v[0, 0, index, 0] for v, (_, index) in zip(new, modes, strict=True)], 0)
    return [place.put(factor) for factor in model]


def with_signs(known: SparseTensor, sizes: list[Host], rng: np.random.Generator) -> Factors:
    """A start for a few signed cells, from a non-negative model `(I_n, R)` of their magnitudes.

    Signs show only in pairs of cells that share a fibre, and other components drown them there.
    Magnitudes show in every cell, and tell which cells each component has nearly to itself.
    """
    terms = hadamard(size[index] for size, index in zip(sizes, known.indices, strict=True)) ** 2
    shares = terms / (terms.sum(axis=1, keepdims=True) + np.finfo(terms.dtype).tiny)
    clipped = known.values / np.maximum(np.abs(known.values), known.values.std())
    factors = [_leading_axes(known, n, clipped[:, None] * shares, rng) for n in range(len(sizes))]
    at_cells = hadamard(f[index] for f, index in zip(factors, known.indices, strict=True))
    energies = (np.abs(at_cells) ** 2).sum(axis=0) + np.finfo(terms.dtype).tiny
    factors[0] = factors[0] * (known.values @ at_cells.conj() / energies)
    return [factor[None, None].astype(known.dtype) for factor in factors]


def _leading_axes(known: SparseTensor, mode: int, values: Host, rng: np.random.Generator) -> Host:
    """For each column of `values`, that of the unfolding's Gram matrix without its diagonal."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import eigsh

    size, axes = known.shape[mode], []
    _, order, columns, starts, _ = into_fibres(
        known.shape, known.indices, np.arange(len(values)), mode
    )
    for column in values[order].T:
        unfolding = csr_array((column, columns, starts), (len(starts) - 1, size))
        gram = unfolding.T @ unfolding.conj()
        gram -= diags_array(gram.diagonal())
        # Rows are weighed by their degrees, or the axis would follow the busiest few.
        degrees = abs(gram).sum(axis=1)
        even = diags_array((degrees + (degrees.mean() or 1)) ** -0.5)
        matrix = even @ gram @ even + diags_array(np.ones(size))
        if size < _LEAST_ITERATED:
            axes.append(np.linalg.eigh(matrix.toarray())[1][:, -1])
        else:
            axes.append(eigsh(matrix, 1, which="LA", v0=rng.random(size), tol=1e-3)[1][:, 0])
    return np.stack(axes, axis=1)
