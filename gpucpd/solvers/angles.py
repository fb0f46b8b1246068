"""The angles of the paper's convergence analysis, from inner products alone."""

from gpucpd.backend.arrays import Array, device_of, namespace, real, tiny
from gpucpd.model.algebra import Factors, overlaps, with_component
from gpucpd.operands.operand import Operand, inner_products, mttkrp
from gpucpd.solvers.dcpd import Deflation, DeflationState
from gpucpd.solvers.loop import Solver


class RecordingAngles(Solver[Operand, DeflationState]):
    """DCPD that also keeps cos γ[r, l], `(members, 1, R)`, for each sweep after the first."""

    patience = Deflation.patience
    separable = False

    def __init__(self, deflation: Deflation) -> None:
        self.deflation = deflation
        self.cosines: list[Array] = []

    def start(self, operand: Operand, factors: Factors, direct: bool) -> DeflationState:
        return self.deflation.start(operand, factors, direct)

    def step(self, operand: Operand, state: DeflationState, direct: bool) -> DeflationState:
        new = self.deflation.step(operand, state, direct)
        if state.turned is not None and new.turned is not None:
            self.cosines.append(_cosines(operand, state.factors, new.turned, direct))
        return new


def _cosines(operand: Operand, old: Factors, new: Factors, direct: bool) -> Array:
    """|⟨E, X⟩| / (‖E‖ ‖X‖) for X = X[r, l−1] and E the residual as its turn comes."""
    xp, rank = namespace(old[0]), old[0].shape[-1]
    old_inner, new_inner = (inner_products(mttkrp(operand, m, 0), m[0]) for m in (old, new))
    cosines = []
    for r in range(rank):
        done = xp.arange(rank, device=device_of(old_inner)) < r
        model = with_component(old, done, new)
        inner, gram = xp.where(done, new_inner, old_inner), overlaps(model)
        residual = operand.distance(model) if direct else operand.error(inner, gram)
        along = xp.abs(inner[..., r] - xp.sum(gram[..., r], axis=-1))
        cosines.append(along / (residual * xp.sqrt(real(gram[..., r, r])) + tiny(along)))
    return xp.stack(cosines, axis=-1)
