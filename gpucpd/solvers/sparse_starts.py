"""Starts for a sparse tensor, where random components miss most of what it holds."""

import numpy as np

from gpucpd.backend.transfer import HOST, Host, Place
from gpucpd.model.algebra import Factors, selector, with_component
from gpucpd.model.sparse import SparseTensor
from gpucpd.operands.residual import Residual
from gpucpd.operands.sparse.operand import Sparse
from gpucpd.operands.sparse.sources import local_source
from gpucpd.rank1.power import power_step
from gpucpd.solvers.dcpd import zero_model

_POWER_STEPS = 2

# A trace of noise, without which a component could never leave its own rows.
_BLUR = 1e-3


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
