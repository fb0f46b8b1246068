"""Figures of how a fit went, of a scan, and of the slices' influence."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.analysis.figures import (
    COLOURS,
    LITERAL,
    MOST_MARKERS,
    along_mode,
    new_figure,
    style,
    whole_number_ticks,
)
from gpucpd.analysis.outliers import Influence
from gpucpd.model.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_convergence(result: Any) -> "Figure":
    """Plot the relative error after each iteration of a fit.

    Parameters
    ----------
    result : CPResult
        One fit, not a stack.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import gpucpd
    >>> factors = np.random.default_rng(0).random((3, 12, 2))
    >>> result = gpucpd.cpd(np.einsum("ir,jr,kr->ijk", *factors), 2)
    >>> gpucpd.plot_convergence(result).savefig("convergence.png")
    """
    if not hasattr(result, "history"):
        raise TypeError(f"plot_convergence takes a fit's result, not a {type(result).__name__}")
    history = np.asarray(result.history, float)
    if history.ndim != 1:
        raise ValueError("plot_convergence takes one fit, and this is a stack")
    figure = new_figure(6, 3.8)
    axes = figure.add_subplot()
    marker = "o" if len(history) <= MOST_MARKERS else ""
    _draw_errors(axes, np.arange(1, len(history) + 1), history, marker)
    axes.set_xlabel("iteration")
    if len(history):
        axes.set_title(f"Relative error {history[-1]:.4g} at iteration {len(history)}")
    return figure


def plot_scan(scan: Any) -> "Figure":
    """Plot the error, the core consistency and the agreement between starts at each rank.

    Parameters
    ----------
    scan : the table that `scan_ranks` returns

    Returns
    -------
    matplotlib.figure.Figure
        The suggested rank is shaded, and any error on held-out cells dashed. A core consistency
        below zero is drawn at zero, as a triangle with its value.

    Examples
    --------
    >>> import numpy as np
    >>> import gpucpd
    >>> rng = np.random.default_rng(0)
    >>> tensor = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 12, 2)))
    >>> scan = gpucpd.scan_ranks(tensor + 0.01 * rng.standard_normal(tensor.shape), [1, 2, 3])
    >>> gpucpd.plot_scan(scan).savefig("scan.png")
    """
    if not hasattr(scan, "suggested_rank"):
        raise TypeError(f"plot_scan takes what scan_ranks returns, not a {type(scan).__name__}")
    rows = sorted(scan.rows, key=lambda row: row.rank)
    ranks, errors, consistency, agreement = (
        np.array([getattr(row, field) for row in rows], float)
        for field in ("rank", "rel_error", "core_consistency", "agreement")
    )
    figure = new_figure(11, 3.9)
    error_axes, core_axes, agreement_axes = figure.subplots(1, 3, sharex=True)
    _draw_errors(error_axes, ranks, errors, "o", getattr(scan, "holdout_error", None))

    core_axes.plot(ranks, np.maximum(consistency, 0), "o-", color=COLOURS[0])
    core_axes.set(ylabel="core consistency (%)", ylim=(-8, 108))
    negative = consistency < 0
    core_axes.plot(ranks[negative], np.zeros(negative.sum()), "v", color=COLOURS[1], markersize=10)
    for rank, value in zip(ranks[negative], consistency[negative], strict=True):
        offset: dict[str, Any] = {"xytext": (0, 10), "textcoords": "offset points"}
        core_axes.annotate(f"{value:.3g}", (rank, 0), rotation=90, ha="center", size=8, **offset)

    agreement_axes.plot(ranks, agreement, "o-", color=COLOURS[0])
    agreement_axes.set(ylabel="agreement between starts", ylim=(-0.08, 1.08))
    suggested = scan.suggested_rank
    for axes in figure.axes:
        style(axes)
        axes.set_xlabel("rank")
        if suggested is not None:
            axes.axvspan(suggested - 0.3, suggested + 0.3, color=COLOURS[2], alpha=0.18, lw=0)
    verdict = "No rank suggested" if suggested is None else f"Suggested rank {suggested}"
    figure.suptitle(textwrap.fill(f"{verdict}: {scan.reason}", 110), size=11, **LITERAL)
    return figure


def plot_influence(influence: Influence, labels: Labels) -> "Figure":
    """Each mode's residuals above its leverages, with the outliers marked."""
    figure = new_figure(3.8 * len(labels.dims), 5.2)
    panels = figure.subplots(2, len(labels.dims), squeeze=False)
    for name, row in zip(("residual", "leverage"), panels, strict=True):
        row[0].set_ylabel(name)
        for n, (axes, values) in enumerate(zip(row, getattr(influence, name), strict=True)):
            places = along_mode(axes, labels.coords[n], len(values), labels.dims[n])
            odd, dots = influence.outliers[n], {"ms": 3.5, "rasterized": len(values) > 2000}
            axes.plot(places[~odd], values[~odd], "o", color=COLOURS[0], **dots)
            axes.plot(places[odd], values[odd], "D", color=COLOURS[1], **dots)
            axes.set_ylim(bottom=0)
    return figure


def _draw_errors(
    axes: "Axes",
    steps: NDArray[Any],
    errors: NDArray[Any],
    marker: str,
    held_out: NDArray[Any] | None = None,
) -> None:
    """Errors on a logarithmic scale where they span two decades; an exact zero stays visible."""
    axes.plot(steps, errors, marker=marker, color=COLOURS[0], clip_on=False, label="fitted cells")
    if held_out is not None:
        axes.plot(
            steps, held_out, "s--", color=COLOURS[1], fillstyle="none", label="held-out cells"
        )
        axes.legend(frameon=False)
        errors = np.concatenate([errors, held_out])
    positive = errors[np.isfinite(errors) & (errors > 0)]
    if positive.size and positive.max() > 100 * positive.min():
        if (errors == 0).any():
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        else:
            axes.set_yscale("log")
    if axes.get_yscale() != "log":
        axes.set_ylim(0, 1.1 * positive.max() if positive.size else 1)
    axes.set_ylabel("relative error")
    whole_number_ticks(axes)
    style(axes)
