"""From the table of a scan to one rank, and the reason for it.

Core consistency alone does not settle a rank: a spare component can leave it high, and noise can
sink it at the right rank. So the rule looks first at what each rank explains.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import is_matrix

_LEAST_AGREEMENT = 0.9
_LEAST_CONSISTENCY = 80.0

# At an elbow the error's logarithm has fallen this many times further than at any later rank.
_ELBOW = 5.0

# Without a consistent core, a component must lower the error by this share to be worth having.
_WORTHWHILE = 0.1

# An error below this many roundings leaves nothing to explain.
_ROUNDINGS = 200


class Row(NamedTuple):
    rank: int
    rel_error: float
    core_consistency: float
    agreement: float
    degenerate: bool


class Data(NamedTuple):
    """What the rule must know of the tensor, to tell a component from noise or rounding."""

    shape: tuple[int, ...]
    observed: int
    eps: float


class _Step(NamedTuple):
    """A row, and what each component has gained since the row before it."""

    row: Row
    exact: bool
    fall: float
    """In the logarithm of the error."""
    beats_noise: bool


def suggest(
    rows: Sequence[Row], data: Data, held_out: Host | None = None
) -> tuple[int | None, str]:
    """The rank to use and why, from rows in ascending order and any errors on held-out cells."""
    steps = _steps(rows, data)
    real = above_noise = [at for at, step in enumerate(steps) if step.beats_noise]
    if held_out is not None:
        real = [at for at in real if held_out[at] < held_out[:at].min(initial=math.inf)]
    # Starts cannot agree on the components of a matrix, which can be turned at will.
    sound = [at for at in real if is_matrix(data.shape) or _is_stable(rows[at])]
    if not real:
        return None, "no rank in the range explains more than it would of pure noise"

    last = real[-1]
    if last in sound and steps[last].exact:
        return rows[last].rank, "it is the lowest in the range that fits exactly"
    if last in sound and last < above_noise[-1]:
        return rows[last].rank, "no higher rank predicts the held-out cells better"
    if last in sound and last + 1 < len(rows):
        return rows[last].rank, "further components explain no more than they would of pure noise"
    if not sound:
        reason = "no rank has starts that agree on components that do not cancel; try lower ones"
        return None, reason
    at, reason = _compromise(steps, sound)
    if at + 1 == len(rows):
        reason += "; the range ends there, so try higher ranks"
    elif steps[last].exact:
        reason += f"; rank {rows[last].rank} fits exactly, but its components are not unique"
    return rows[at].rank, reason


def _compromise(steps: Sequence[_Step], sound: Sequence[int]) -> tuple[int, str]:
    """Choose where every sound rank leaves more than noise, as is usual with measured data."""
    # One component has nothing to mix with, so its consistency is no evidence. Nor is a NaN.
    several = [at for at in sound if steps[at].row.rank > 1]
    consistent = [at for at in several if not steps[at].row.core_consistency < _LEAST_CONSISTENCY]
    for at in reversed(consistent):
        later = [step.fall for step in steps[at + 1 :]]
        if at and later and steps[at].fall >= _ELBOW * max(later):
            return at, (
                f"the error falls {math.exp(steps[at].fall):.3g}-fold with its last component, "
                f"and by at most {1 - math.exp(-max(later)):.0%} with any further one"
            )
    if consistent:
        core = " and a consistent core" * (not math.isnan(steps[0].row.core_consistency))
        return consistent[-1], f"it is the highest with starts that agree{core}"
    if worthwhile := [at for at in several if steps[at].fall >= -math.log(1 - _WORTHWHILE)]:
        return worthwhile[-1], (
            "it is the highest with starts that agree and a last component that lowers the error "
            f"by {_WORTHWHILE:.0%}, but its core is not consistent: read the components with care"
        )
    return sound[0], "no higher rank has a consistent core or a markedly lower error"


def _is_stable(row: Row) -> bool:
    return row.agreement >= _LEAST_AGREEMENT and not row.degenerate


def _steps(rows: Sequence[Row], data: Data) -> list[_Step]:
    floor = _ROUNDINGS * data.eps
    steps, rank_before, before = [], 0, 1.0
    for row in rows:
        # A higher rank can do all that a lower one does, even if its fit has missed that.
        error, added = min(max(row.rel_error, floor), before), row.rank - rank_before
        gain = (before**2 - error**2) / added
        exact = error == floor
        beats_noise = gain > (0 if exact else _gain_from_noise(error, row.rank, data))
        steps.append(_Step(row, exact, math.log(before / error) / added, beats_noise))
        rank_before, before = row.rank, error
    return steps


def _gain_from_noise(error: float, rank: int, data: Data) -> float:
    """The most that a component would explain of white noise as strong as this residual.

    The best rank-1 approximation of Gaussian noise has a weight below σ (Σₙ √Iₙ + t), except with
    probability exp(−t²/2). Here t is 2, and σ² is the residual's energy for each degree of freedom.
    """
    freedom = data.observed - rank * (sum(data.shape) - len(data.shape) + 1)
    return error**2 / max(freedom, 1) * (sum(map(math.sqrt, data.shape)) + 2) ** 2
