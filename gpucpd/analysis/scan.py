"""Fitting a range of ranks, several times each."""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucpd.analysis.consistency import consistency
from gpucpd.analysis.matching import congruences
from gpucpd.analysis.models import unit_model
from gpucpd.analysis.suggestion import Data, Row, suggest
from gpucpd.api import checks
from gpucpd.api.coverage import check_coverage
from gpucpd.api.inputs import read_tensor
from gpucpd.api.job import Job, running
from gpucpd.api.request import Options, Terms, checked
from gpucpd.backend.arrays import epsilon
from gpucpd.backend.sampling import fork
from gpucpd.backend.transfer import Host
from gpucpd.model.degeneracy import is_degenerate
from gpucpd.model.diagnostics import Usage
from gpucpd.solvers.fit import Fit
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy.stages import solve
from gpucpd.strategy.task import Task

MOST_RANKS = 1000
_MOST_STARTS = 1000

# Enough to compare ranks. Fits above the right one would crawl on for long, to no purpose.
_TOLERANCE = 1e-5
_FIRST_FIT_ITERATIONS, _RANDOM_FIT_ITERATIONS = 400, 150


@dataclass(frozen=True)
class RankScan:
    """What `scan_ranks` returns. Printing it gives the table."""

    rows: tuple[Row, ...]
    suggested_rank: int | None
    reason: str
    _usage: Usage

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        yield "rank  relative error  core consistency  agreement"
        for rank, error, percent, agreement, degenerate in self.rows:
            core = f"{percent:.1f}%" if percent > -1e5 else f"{percent:.1e}%"
            marks = "  suggested" * (rank == self.suggested_rank) + "  degenerate" * degenerate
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
        Independent fits at each rank, from 2 to 1000. Each costs about one call of `cpd`.
    mask, nonneg, seed, device, memory_limit, progress, ridge
        As in `cpd`.

    Returns
    -------
    RankScan
        It prints as a table, and `plot_scan` draws it. `suggested_rank` is None if no rank is
        sound, and `reason` says why in a sentence. Each of `rows` has `rank`; the `rel_error`,
        `core_consistency` and `degenerate` of its best fit; and `agreement`, the congruence (see
        `match_score`) of that fit's worst-matched component, as the median over the other fits.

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
    cells = read_tensor(tensor, mask)
    options = Options(seed=seed, device=device, memory_limit=memory_limit)
    request = checked("scan_ranks", cells, ranks[-1], options, Terms(nonneg, ridge=ridge))
    rows = []
    with ExitStack() as stack:
        job = stack.enter_context(running(request, gaps=True))
        check_coverage(job)
        if not job.norm[0]:
            raise ValueError("every observed cell of the tensor is zero, so it has no rank to find")
        steps: Iterable[int] = ranks
        if checks.flag(progress, "progress"):
            from tqdm import tqdm

            steps = stack.enter_context(tqdm(ranks, desc="scan", unit="rank"))
        for rank in steps:
            fits = [_fit(job, rank, at_random=start > 0) for start in range(n_starts)]
            rows.append(_judged(job, rank, fits))
    data = Data(cells.shape, math.prod(cells.shape) - job.missing, epsilon(job.operand.like))
    return RankScan(tuple(rows), *suggest(rows, data), job.usage)


def _checked_ranks(ranks: Any) -> list[int]:
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list the ranks to try, such as range(1, 7), not {ranks!r}")
    listed = [checks.count(rank, "each rank") for rank in itertools.islice(ranks, MOST_RANKS + 1)]
    if not 1 <= len(listed) <= MOST_RANKS:
        raise ValueError(f"ranks must list from 1 to {MOST_RANKS} ranks")
    return sorted(set(listed))


def _fit(job: Job, rank: int, at_random: bool) -> tuple[Fit, Host]:
    """What `cpd` does, on the operand that is already open, and without its warnings."""
    monitor = Monitor(_RANDOM_FIT_ITERATIONS if at_random else _FIRST_FIT_ITERATIONS)
    objective, rng = job.objective(rank), fork(job.request.rng)
    fit, final = solve(
        Task(objective, monitor, rng, job.allowance, _TOLERANCE, at_random=at_random)
    )
    return fit, final.ridge.at(fit.error)[:, 0]


def _judged(job: Job, rank: int, solved: list[tuple[Fit, Host]]) -> Row:
    fits, ridges = zip(*sorted(solved, key=lambda each: each[0].cost[0, 0]), strict=True)
    best, *others = [(None, [factor[0, 0, ...] for factor in fit.factors]) for fit in fits]
    return Row(
        rank=rank,
        rel_error=float(fits[0].error[0, 0]),
        core_consistency=consistency(job.operand, *unit_model(best, "the fit")),
        agreement=float(np.median([congruences(best, other).min() for other in others])),
        degenerate=bool(is_degenerate(fits[0].factors, held=ridges[0] > 0)[0]),
    )
