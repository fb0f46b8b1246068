"""Fitting a range of ranks, several times each."""

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpucpd.analysis.consistency import consistency
from gpucpd.analysis.matching import pairing
from gpucpd.analysis.models import unit_model
from gpucpd.analysis.suggestion import Data, Row, suggest
from gpucpd.api import checks
from gpucpd.api.coverage import check_coverage
from gpucpd.api.holdout import held_out
from gpucpd.api.job import Job, running
from gpucpd.api.request import Options, Terms, checked, read_for
from gpucpd.api.validation import validated_ridge
from gpucpd.backend.arrays import epsilon
from gpucpd.backend.sampling import fork
from gpucpd.backend.transfer import Host
from gpucpd.model.degeneracy import is_degenerate
from gpucpd.model.diagnostics import Usage
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy.ladder import Rung, climb
from gpucpd.strategy.stages import solve
from gpucpd.strategy.task import Task

MOST_RANKS = 1000
_MOST_STARTS = 1000

# Enough to compare ranks.
_TOLERANCE, _ITERATIONS = 1e-5, 400


@dataclass(frozen=True)
class RankScan:
    """What `scan_ranks` returns. Printing it gives the table."""

    rows: tuple[Row, ...]
    suggested_rank: int | None
    reason: str
    _usage: Usage
    holdout_error: Host | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        held = self.holdout_error
        yield "rank  relative error  core consistency  agreement" + "  held-out error" * (
            held is not None
        )
        for at, (rank, error, percent, agreement, degenerate) in enumerate(self.rows):
            core = (
                "-"
                if math.isnan(percent)
                else f"{percent:.1f}%"
                if percent > -1e5
                else f"{percent:.1e}%"
            )
            marks = "" if held is None else f"  {held[at]:14.6g}"
            marks += "  suggested" * (rank == self.suggested_rank) + "  degenerate" * degenerate
            yield f"{rank:4}  {error:14.6g}  {core:>16}  {agreement:9.3f}{marks}"
        if self.suggested_rank is None:
            yield f"No rank suggested: {self.reason}"
        else:
            yield f"Suggested rank {self.suggested_rank}: {self.reason}"


def scan_ranks(
    tensor: Any,
    ranks: Iterable[int],
    *,
    mask: Any = None,
    nonneg: bool | Iterable[int] = False,
    n_starts: int = 4,
    seed: checks.Seed = 0,
    device: str | None = None,
    memory_limit: int | str | None = None,
    progress: bool = False,
    ridge: float | str = "auto",
    loss: str = "squared",
    cell_weights: Any = None,
    constraints: Iterable[Any] = (),
    holdout: float | None = None,
) -> RankScan:
    """Fit each of several ranks from independent starts, and suggest one.

    A rank is sound if it explains more than it would of white noise, its starts agree to 0.9, and
    it is not degenerate. A sound rank that leaves only noise or rounding is suggested. Measured
    data seldom has one. Then, of the sound ranks with a core consistency of 80% or more, the
    suggestion is the one at which the error has an elbow, or else the highest. If none above 1
    is that consistent, it is the highest that lowers the error by a tenth, with a caution.

    Parameters
    ----------
    tensor : array
        Anything that `cpd` takes, but not a stack.
    ranks : iterable of int
        Best consecutive, and reaching beyond the rank expected.
    n_starts : int
        Independent fits at each rank, from 2 to 1000.
    holdout : float, optional
        A share of the cells, such as 0.1. Each rank is also fitted without them, and is sound only
        if it predicts them better than every lower one.
    mask, nonneg, seed, device, memory_limit, progress, ridge, loss, cell_weights, constraints
        As in `cpd`. Under weights or another loss, the rule follows that loss, and the core
        consistency, which belongs to least squares, is NaN.

    Returns
    -------
    RankScan
        It prints as a table, and `plot_scan` draws it. `suggested_rank` is None if no rank is
        sound, and `reason` says why in a sentence. Each of `rows` has `rank`; the `rel_error`,
        `core_consistency` and `degenerate` of its best fit; and `agreement`, the congruence (see
        `match_score`) of that fit's worst-matched component, as the median over the other fits.
        `holdout_error` has the relative error on the held-out cells for each rank, or is None.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 12, 2)))
    >>> scan = gpucpd.scan_ranks(tensor + 0.1 * rng.standard_normal(tensor.shape), range(1, 4))
    >>> scan.suggested_rank, scan.reason
    (2, 'further components explain no more than they would of pure noise')
    """
    ranks = _checked_ranks(ranks)
    if (n_starts := checks.count(n_starts, "n_starts")) < 2:
        raise ValueError("n_starts must be at least 2, or there are no starts to compare")
    if n_starts > _MOST_STARTS:
        raise ValueError(f"n_starts is too large: a scan takes at most {_MOST_STARTS}")
    share = _checked_share(holdout)
    terms = Terms(nonneg, (), ridge, loss, constraints, cell_weights)
    cells = read_for(terms, tensor, mask)
    options = Options(seed=seed, device=device, memory_limit=memory_limit)
    request = checked("scan_ranks", cells, ranks[-1], options, terms)
    if any(i.columns is not None and i.columns.shape[1] > ranks[0] for i in request.items):
        raise ValueError(f"Known gives more columns than the lowest rank, {ranks[0]}, has")
    rows, misfits = [], []
    with ExitStack() as stack:
        job = stack.enter_context(running(request, gaps=True))
        check_coverage(job)
        if not job.norm[0]:
            raise ValueError("every observed cell of the tensor is zero, so it has no rank to find")
        steps: Iterable[int] = ranks
        if checks.flag(progress, "progress"):
            from tqdm import tqdm

            steps = stack.enter_context(tqdm(ranks, desc="scan", unit="rank"))
        ridges = {r: validated_ridge(job, r) for r in ranks} if ridge == "validate" else {}
        held = _holdout_errors(job, ranks, ridges, share) if share else None
        for rung in climb(partial(_task, job, ridges), steps, ranks[-1], n_starts):
            misfits.append(rung.objective.misfit_of(rung.best.factors, rung.best.error).item())
            rows.append(_judged(job, rung, misfits[-1]))
    data = Data(cells.shape, math.prod(cells.shape) - job.missing, epsilon(job.operand.like))
    # The rule takes the error of no model for 1, which a deviance may exceed.
    unit = 2 * max(misfits) if request.loss.is_for_counts and max(misfits) > 0.5 else 1
    judged = [row._replace(rel_error=m / unit) for row, m in zip(rows, misfits, strict=True)]
    return RankScan(tuple(rows), *suggest(judged, data, held), job.usage, held)


def _checked_share(holdout: Any) -> float | None:
    if holdout is None:
        return None
    expected = f"holdout must be a share of the cells between 0 and 1, such as 0.1, not {holdout!r}"
    if isinstance(holdout, bool | np.bool_) or not isinstance(holdout, numbers.Real):
        raise TypeError(expected)
    if not 0 < float(holdout) < 1:
        raise ValueError(expected)
    return float(holdout)


def _checked_ranks(ranks: Any) -> list[int]:
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list the ranks to try, such as range(1, 7), not {ranks!r}")
    listed = [checks.count(rank, "each rank") for rank in itertools.islice(ranks, MOST_RANKS + 1)]
    if not 1 <= len(listed) <= MOST_RANKS:
        raise ValueError(f"ranks must list from 1 to {MOST_RANKS} ranks")
    return sorted(set(listed))


def _task(job: Job, ridges: dict[int, Host], rank: int) -> Task:
    objective, rng = job.objective(rank, ridges.get(rank)), fork(job.request.rng)
    return Task(objective, Monitor(_ITERATIONS), rng, job.allowance, _TOLERANCE)


def _holdout_errors(job: Job, ranks: list[int], ridges: dict[int, Host], share: float) -> Host:
    """No fit of all the cells is a start here, for it has seen those that are held out."""
    with held_out(job, share, fork(job.request.rng)) as holdout:
        solved = [solve(_task(holdout.training, ridges, rank)) for rank in ranks]
        loss = solved[-1][1].loss  # one robust scale for them all
        return np.concatenate([holdout.misfit(fit.factors, loss) for fit, _ in solved])


def _judged(job: Job, rung: Rung, misfit: float) -> Row:
    fit, objective = rung.best, rung.objective
    best, *others = [(None, [f[0, 0, ...] for f in each]) for each in (fit.factors, *rung.others)]
    is_held = objective.ridge.at(np.array(misfit))[:, 0] > 0
    return Row(
        rank=objective.rank,
        rel_error=float(fit.error[0, 0]),
        core_consistency=math.nan
        if objective.loss
        else consistency(job.operand, *unit_model(best, "the fit")),
        agreement=float(np.median([pairing(best, other)[1].min() for other in others])),
        degenerate=bool(is_degenerate(fit.factors, held=is_held)[0]),
    )
