"""Gauss-Newton within moving subspaces, for a large tensor whose fit is slow to settle."""

from typing import NamedTuple

from gpucpd.backend.arrays import Array, namespace
from gpucpd.linalg.small import orthonormal
from gpucpd.model.algebra import Factors
from gpucpd.operands.dense import as_operand
from gpucpd.operands.operand import Operand
from gpucpd.solvers.compression import Compressed, core_sizes
from gpucpd.solvers.gauss_newton import SETTLED, GaussNewton
from gpucpd.solvers.loop import Solver

CORE_STEPS = 10

# Below this size a pass costs no more than a step on the core does.
_LEAST_CELLS = 2**20


class SubspaceState(NamedTuple):
    factors: Factors
    descent: Factors
    error: Array
    damping: Array | None = None


class SubspaceNewton(Solver[SubspaceState]):
    """Each step takes `CORE_STEPS` of Gauss-Newton on a core, for two passes in all.

    The core is the tensor projected on the span of the factors and of their gradients. The old
    model lies in that span, so the error never rises. There is one start.
    """

    @staticmethod
    def gains(operand: Operand, rank: int) -> bool:
        return operand.cells >= _LEAST_CELLS and bool(core_sizes(operand, 2 * rank))

    def start(self, operand: Operand, factors: Factors, direct: bool) -> SubspaceState:
        return SubspaceState(factors, *operand.descent(factors, direct))

    def step(self, operand: Operand, state: SubspaceState, direct: bool) -> SubspaceState:
        xp = namespace(operand.like)
        bases = {
            n: orthonormal(xp.concat([state.factors[n], state.descent[n]], axis=-1)[:, 0, ...])
            for n in core_sizes(operand, 2 * state.factors[0].shape[-1])
        }
        core = as_operand(operand.project(bases), operand.energy)
        compressed, newton = Compressed(core, bases, []), GaussNewton(SETTLED)

        inner = newton.start(core, compressed.reduce(state.factors), direct)
        if state.damping is not None:
            inner = inner._replace(damping=state.damping)
        for _ in range(CORE_STEPS):
            inner = newton.step(core, inner, direct)
        factors = compressed.expand(inner.factors)
        return SubspaceState(factors, *operand.descent(factors, direct), inner.damping)
