"""Split-half analysis: whether two halves of the samples give the same components."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucpd.analysis.matching import congruences, pairing
from gpucpd.analysis.subsets import stacked_subsets
from gpucpd.api import checks
from gpucpd.api.job import running
from gpucpd.api.outcome import result_of
from gpucpd.api.request import Options, Request, Terms, checked, read_for
from gpucpd.api.validation import validated_ridge
from gpucpd.backend.transfer import Host, to_host
from gpucpd.solvers.monitor import Monitor
from gpucpd.strategy.stages import solve
from gpucpd.strategy.task import Task

# Above this cosine two loadings are commonly taken for the same (Lorenzo-Seva and ten Berge, 2006).
_SAME = 0.95

# Under bounds a spare component shares a true one, and both halves then agree on two near twins.
_APART = 3

_MOST_SPLITS = 1000

# Enough to compare components. Those of too high a rank would crawl on for long.
_TOLERANCE, _ITERATIONS = 1e-6, 400

Model = tuple[None, list[Host]]


@dataclass(frozen=True, eq=False)
class SplitHalf:
    """What `split_half` returns."""

    congruence: Host
    agrees: bool


def split_half(
    tensor: Any,
    rank: int,
    *,
    mode: int | str = 0,
    splits: int = 4,
    mask: Any = None,
    nonneg: bool | Iterable[int] = False,
    ridge: float | str = "auto",
    loss: str = "squared",
    cell_weights: Any = None,
    constraints: Iterable[Any] = (),
    seed: checks.Seed = 0,
    device: str | None = None,
    memory_limit: int | str | None = None,
) -> SplitHalf:
    """Fit two halves of the samples apart, and see whether their components are the same.

    True components show in any half. Those that fit noise, or a few odd samples, do not.

    Parameters
    ----------
    tensor : array
        Anything that `cpd` takes, but not a stack.
    rank : int
    mode : int or str
        The mode of samples, by number or name. It needs four or more.
    splits : int
        How often they are halved at random. All the halves are fitted as one stack. Of an odd
        number of samples, each split leaves one out.
    mask, nonneg, ridge, loss, cell_weights, constraints, seed, device, memory_limit
        As in `cpd`. Of the constraints, `mode` itself can have `Simplex`, `Orthogonal` and `L1`.

    Returns
    -------
    SplitHalf
        `congruence` has, for each component of the whole tensor's fit by descending weight, the
        congruence between the halves in the other modes (see `match_score`), as the median over the
        splits. `agrees` is whether each is as high as a cosine of 0.95 in every such mode gives,
        and three times nearer to 1 than that of the component with any other.

    Examples
    --------
    >>> import numpy as np, gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 16, 2)))
    >>> tensor += 0.1 * rng.standard_normal(tensor.shape)
    >>> gpucpd.split_half(tensor, 2).agrees, gpucpd.split_half(tensor, 4).agrees
    (True, False)
    """
    terms = Terms(nonneg, (), ridge, loss, constraints, cell_weights)
    options = Options(seed=seed, device=device, memory_limit=memory_limit)
    request = checked("split_half", read_for(terms, tensor, mask), rank, options, terms)
    return compared(request, mode, splits)


def compared(request: Request, mode: Any, splits: Any, whole: Any = None) -> SplitHalf:
    """`whole` is the fit of all the samples, if there is one already."""
    cells = request.tensor
    mode = checks.mode(mode, len(cells.shape), cells.labels, "mode")
    if (splits := checks.count(splits, "splits")) > _MOST_SPLITS:
        raise ValueError(f"splits is too large: the limit is {_MOST_SPLITS}")
    _check_samples(request, mode)
    half = cells.shape[mode] // 2
    drawn = [request.rng.permutation(cells.shape[mode])[: 2 * half] for _ in range(splits)]
    subsets = stacked_subsets(cells, mode, np.sort(np.reshape(drawn, (-1, half))))
    whole = whole or _fits(request)[0]
    halves = [fit for part in subsets for fit in _fits(replace(request, tensor=part))]
    table = [
        pairing(first, second, [mode])[1][pairing(whole, first, [mode])[0]]
        for first, second in zip(halves[::2], halves[1::2], strict=True)
    ]
    congruence = np.median(table, axis=0)
    sibling = (congruences(whole, whole, [mode]) - np.eye(request.rank)).max(axis=1)
    least = np.maximum(_SAME ** (len(cells.shape) - 1), 1 - (1 - sibling) / _APART)
    return SplitHalf(congruence, bool((congruence > least).all()))


def _check_samples(request: Request, mode: int) -> None:
    size, kinds = request.tensor.shape[mode], {i.kind: i for i in request.items if mode in i.modes}
    if size < (least := max(4, 2 * request.rank * ("orthogonal" in kinds))):
        raise ValueError(f"mode {mode} has {size} samples, too few to split: it needs {least}")
    for kind in kinds.keys() - {"simplex", "orthogonal", "l1"}:
        raise ValueError(f"mode {mode} cannot be split, since {kinds[kind].name} binds its rows")


def _fits(request: Request) -> list[Model]:
    """Each member's components, by descending weight."""
    with running(request, gaps=True, keeps_slices=True) as job:
        ridge = validated_ridge(job, request.rank) if request.ridge == "validate" else None
        objective, monitor = job.objective(request.rank, ridge), Monitor(_ITERATIONS)
        fit, _ = solve(Task(objective, monitor, request.rng, job.allowance, _TOLERANCE))
        factors = [to_host(factor) for factor in result_of(job, fit).factors]
    if not request.tensor.batched:
        return [(None, factors)]
    return [(None, list(member)) for member in zip(*factors, strict=True)]
