"""The decompositions that are compared, and how each is drawn."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpucpd
from bench.paper.samples import Array, norms

DEFAULT = "default cpd"

STYLES: dict[str, dict[str, Any]] = {
    "ALS": {"color": "#0072b2", "marker": "o"},
    "CG": {"color": "#009e73", "marker": "s"},
    "DCPD-THOSVD": {"color": "#e69f00", "marker": "v"},
    "DCPD-SeROAP": {"color": "#c8321e", "marker": "^"},
    DEFAULT: {"color": "black", "marker": "x", "linestyle": "--"},
}
METHODS = tuple(STYLES)


def decompose(method: str, stack: Array, rank: int, **stopping: Any) -> gpucpd.CPResult:
    """`stopping` binds the paper's methods. The default `cpd` runs as a user would get it."""
    if method == DEFAULT:
        return gpucpd.cpd(stack, rank, batched=True)
    if method.startswith("DCPD-"):
        rank1 = method.removeprefix("DCPD-").lower()
        return gpucpd.dcpd(stack, rank, rank1=rank1, batched=True, **stopping)
    solver = {"ALS": gpucpd.als, "CG": gpucpd.cg}[method]
    return solver(stack, rank, init=_random_starts(stack, rank), batched=True, **stopping)


def add_legend(figure: Figure) -> None:
    """One legend below all the panels, from the lines of the first."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def _random_starts(stack: Array, rank: int) -> tuple[Array, list[Array]]:
    """One for each member: with init="random" they would all share a single draw."""
    rng, (members, *shape) = np.random.default_rng(0), stack.shape
    factors = [rng.standard_normal((members, size, rank)) for size in shape]
    weights = np.outer(norms(stack), np.full(rank, rank**-0.5))
    return weights, [factor / np.linalg.norm(factor, axis=1, keepdims=True) for factor in factors]
