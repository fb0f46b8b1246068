"""Least-squares refits without some slices, where one step from the whole fit is all they need.

A step of relative size ε leaves an error of about ε². Every refit's gradient is the whole one less
that of its own slices, so a pass for each mode serves them all (Ma and Solomonik's pairwise
perturbation).
"""

from gpucpd.backend.arrays import Array, conj, epsilon, identity, namespace, real, tiny
from gpucpd.backend.transfer import to_host
from gpucpd.linalg.nnls import solved
from gpucpd.linalg.small import norm
from gpucpd.model.algebra import Factors, balance, gram, hadamard, replaced
from gpucpd.objective.curvature import stacked, unstacked
from gpucpd.objective.objective import Objective
from gpucpd.operands.residual import Residual
from gpucpd.strategy import thresholds


def suits(objective: Objective, mode: int) -> bool:
    operand, rank = objective.operand, objective.rank
    is_plain = objective.is_classic and not (operand.has_gaps or objective.constraints.fixed)
    held = rank * operand.shape[mode] * sum(operand.shape)
    is_affordable = rank <= thresholds.SOLVED_RANK and held <= 4 * operand.source.workspace
    return is_plain and operand.is_dense and len(operand.shape) > 2 and is_affordable


class Perturbation:
    def __init__(self, objective: Objective, model: Factors, mode: int) -> None:
        self.objective, self.mode, modes = objective, mode, range(len(model))
        self.model = model = balance(model, modes)
        residual, self.others = Residual(objective.operand, model), [n for n in modes if n != mode]
        # The residual, contracted on all modes but the samples' and one other: `(R, samples, I_n)`.
        self.partials = {
            n: residual.contract({m: model[m] for m in self.others if m != n}).arranged([mode, n])[
                0, 0, ...
            ]
            for n in self.others
        }

    def refits(self, kept: Array) -> Factors | None:
        """With every sample scored; None if a step is not small, or crosses a bound."""
        objective, model, mode, xp = self.objective, self.model, self.mode, namespace(kept)
        factors = [xp.broadcast_to(f, (1, kept.shape[0], *f.shape[2:])) for f in model]
        factors[mode] = factors[mode] * kept
        descent = {n: _times(factors[mode], partial) for n, partial in self.partials.items()}
        own = _times(model[self.others[0]], self.partials[self.others[0]].mT)
        descent[mode] = own * kept

        penalty = objective.penalty(0 * real(factors[0][..., 0, 0]))
        pull = None if objective.ridge.is_zero else penalty
        curvature = objective.curvature(stacked(factors), pull)
        b = curvature.with_ridge(stacked([descent[n] for n in range(len(model))]))
        step = curvature.solve_densely(b, epsilon(b) ** 0.5 * curvature.diagonal)
        steps = unstacked(step, objective.operand.shape)
        moved = [factor + change for factor, change in zip(factors, steps, strict=True)]

        overlap = hadamard(model[n].mT @ conj(moved[n]) for n in self.others)
        mttkrp = model[mode] @ overlap + own
        mttkrp = mttkrp + sum(_times(steps[n], self.partials[n].mT) for n in self.others)
        gamma = hadamard(gram(moved[n]) for n in self.others)
        gamma = gamma + gamma * (penalty[..., None, None] * identity(objective.rank, penalty))
        moved = replaced(moved, mode, solved(gamma[..., None, :, :], mttkrp))

        sizes = xp.stack(
            [norm(s.mT) / (norm(f.mT) + tiny(f)) for s, f in zip(steps, factors, strict=True)]
        )
        is_inside = all(to_host(xp.all(moved[n] > 0)) for n in objective.constraints.nonneg)
        return moved if is_inside and to_host(xp.max(sizes)) < thresholds.SMALL_STEP else None


def _times(factor: Array, partial: Array) -> Array:
    """Each start's columns `(1, starts, I, R)` with their own matrices `(R, I, J)`."""
    xp = namespace(factor)
    product = xp.permute_dims(conj(factor[0, ...]), (2, 0, 1)) @ partial
    return xp.permute_dims(product, (1, 2, 0))[None, ...]
