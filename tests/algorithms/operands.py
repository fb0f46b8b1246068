"""Operands and models in the package's inner layout, made from NumPy arrays."""

import numpy as np

from gpucpd.operands.dense import Dense
from gpucpd.operands.masked import Masked
from gpucpd.operands.operand import Operand


def operand_of(backend, stack, layout=None, workspace=None, mask=None):
    """A stack as an operand, stored in the order `layout`; and the cells that it stands for."""
    modes = tuple(range(1, stack.ndim))
    layout = layout or range(len(modes))

    def stored(cells):
        return backend.put(np.ascontiguousarray(cells.transpose(0, *(1 + n for n in layout))))

    stack = stack if mask is None else stack * mask
    norms = np.sqrt((np.abs(stack) ** 2).sum(axis=modes, keepdims=True))
    source = Dense(stored(stack), None if mask is None else stored(mask), workspace)
    energy = backend.put(np.ones((len(stack), 1)))
    operand = Operand(source, layout, backend.put(norms.ravel()), energy)
    if mask is not None:
        shares = [mask.mean(axis=tuple(m for m in modes if m != n)) for n in modes]
        operand = Masked(operand, shares)
    return operand, stack / norms


def single(backend, factors):
    """One model as one start of one member."""
    return [backend.put(factor[None, None]) for factor in factors]
