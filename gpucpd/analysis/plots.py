"""Figures of a fit. They are built without pyplot, so no global state is read or left behind."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.analysis.models import one_model
from gpucpd.backend.extras import require
from gpucpd.model.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Labels come from files: a dollar sign in one is a dollar sign.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_COMPONENTS_PER_ROW = 6
_MOST_COMPONENTS = 48
_MOST_MARKERS = 30
_MOST_BARS = 60
_MOST_TICK_LABELS = 30
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito


def plot_components(result: Any) -> "Figure":
    """Plot the factors of a CP model, a panel for each mode.

    Modes with numbers or dates as coordinates are drawn as lines, and those with text labels as
    bars or markers. Above rank 6, each six components get their own row of panels, up to the
    first 48. The imaginary part of a complex factor is dashed.

    Parameters
    ----------
    result : CPResult or (weights, factors)
        One model, not a stack. Its labels, if it has any, name the axes.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with its ``savefig``, or let a notebook display it.

    Examples
    --------
    >>> import numpy as np
    >>> import gpucpd
    >>> factors = np.random.default_rng(0).random((3, 12, 2))
    >>> result = gpucpd.cpd(np.einsum("ir,jr,kr->ijk", *factors), 2)
    >>> figure = gpucpd.plot_components(result)
    >>> len(figure.axes)
    3
    >>> figure.savefig("components.png")
    """
    weights, factors = one_model(result, "the model")
    order, rank = len(factors), len(weights)
    labels = getattr(result, "labels", None) or Labels.unnamed(order)
    shown = min(rank, _MOST_COMPONENTS)
    groups = np.array_split(np.arange(shown), math.ceil(shown / _COMPONENTS_PER_ROW))

    # A single group has the height to wrap its modes over several rows.
    columns = order if len(groups) > 1 or order <= 3 else math.ceil(order / 2)
    rows = len(groups) * math.ceil(order / columns)
    figure = _figure(3.8 * columns + 1.6, 2.7 * rows + 0.7)
    for number, group in enumerate(groups):
        for mode, factor in enumerate(factors):
            axes = figure.add_subplot(rows, columns, number * order + mode + 1)
            _draw_mode(axes, factor[:, group], labels.coords[mode])
            axes.set_xlabel(_shortened(labels.dims[mode], 40), **_LITERAL)
            if mode % columns == 0:
                axes.set_ylabel("loading")
            if mode == columns - 1:
                _add_legend(axes, group, weights)

    remarks = [f"first {shown} of {rank} components"] if shown < rank else []
    if any(map(np.iscomplexobj, factors)):
        remarks.append("solid: real part, dashed: imaginary part")
    figure.suptitle("; ".join([f"CP model of rank {rank}", *remarks]))
    return figure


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
    figure = _figure(6, 3.8)
    axes = figure.add_subplot()
    marker = "o" if len(history) <= _MOST_MARKERS else ""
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
        The suggested rank is shaded. A core consistency below zero is drawn at zero, as a
        triangle with its value.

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
    figure = _figure(11, 3.9)
    error_axes, core_axes, agreement_axes = figure.subplots(1, 3, sharex=True)
    _draw_errors(error_axes, ranks, errors, "o")

    core_axes.plot(ranks, np.maximum(consistency, 0), "o-", color=_COLOURS[0])
    core_axes.set(ylabel="core consistency (%)", ylim=(-8, 108))
    negative = consistency < 0
    core_axes.plot(ranks[negative], np.zeros(negative.sum()), "v", color=_COLOURS[1], markersize=10)
    for rank, value in zip(ranks[negative], consistency[negative], strict=True):
        offset: dict[str, Any] = {"xytext": (0, 10), "textcoords": "offset points"}
        core_axes.annotate(f"{value:.3g}", (rank, 0), rotation=90, ha="center", size=8, **offset)

    agreement_axes.plot(ranks, agreement, "o-", color=_COLOURS[0])
    agreement_axes.set(ylabel="agreement between starts", ylim=(-0.08, 1.08))
    suggested = scan.suggested_rank
    for axes in figure.axes:
        _style(axes)
        axes.set_xlabel("rank")
        if suggested is not None:
            axes.axvspan(suggested - 0.3, suggested + 0.3, color=_COLOURS[2], alpha=0.18, lw=0)
    verdict = "No rank suggested" if suggested is None else f"Suggested rank {suggested}"
    figure.suptitle(textwrap.fill(f"{verdict}: {scan.reason}", 110), size=11, **_LITERAL)
    return figure


def _figure(width: float, height: float) -> "Figure":
    module = require("matplotlib.figure", extra="plot", purpose="plotting")
    figure: Figure = module.Figure(figsize=(width, height), layout="constrained")
    return figure


def _style(axes: "Axes") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)


def _whole_number_ticks(axes: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def _draw_errors(axes: "Axes", steps: NDArray[Any], errors: NDArray[Any], marker: str) -> None:
    """Errors on a logarithmic scale where they span two decades; an exact zero stays visible."""
    axes.plot(steps, errors, marker=marker, color=_COLOURS[0], clip_on=False)
    positive = errors[np.isfinite(errors) & (errors > 0)]
    if positive.size and positive.max() > 100 * positive.min():
        if (errors == 0).any():
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        else:
            axes.set_yscale("log")
    if axes.get_yscale() != "log":
        axes.set_ylim(0, 1.1 * positive.max() if positive.size else 1)
    axes.set_ylabel("relative error")
    _whole_number_ticks(axes)
    _style(axes)


def _draw_mode(axes: "Axes", columns: NDArray[Any], coords: NDArray[Any] | None) -> None:
    size, count = columns.shape
    coords = np.arange(size) if coords is None else np.asarray(coords)
    is_categorical = coords.dtype.kind not in "iufM"
    positions = np.arange(size) if is_categorical else coords
    along = np.argsort(positions, kind="stable")
    as_bars = is_categorical and size * count <= _MOST_BARS and not np.iscomplexobj(columns)
    style: dict[str, Any] = {"marker": "o" if size <= _MOST_MARKERS else "", "markersize": 3.5}
    # Categories have no order, so a line between them only guides the eye.
    style["linewidth"] = 0.6 if is_categorical and style["marker"] else 1.4

    axes.axhline(0, color="0.6", linewidth=0.7)
    for at, (column, colour) in enumerate(zip(columns[along].T, _COLOURS, strict=False)):
        if as_bars:
            width = 0.8 / count
            axes.bar(positions + (at - (count - 1) / 2) * width, column, width, color=colour)
            continue
        axes.plot(positions[along], column.real, color=colour, **style)
        if np.iscomplexobj(column):
            axes.plot(positions[along], column.imag, "--", color=colour, fillstyle="none", **style)

    if is_categorical:
        _label_categories(axes, coords)
    elif coords.dtype.kind == "M":
        from matplotlib import dates

        calendar: Any = dates
        locator = calendar.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(calendar.ConciseDateFormatter(locator))
    elif coords.dtype.kind in "iu":
        _whole_number_ticks(axes)
    _style(axes)


def _label_categories(axes: "Axes", coords: NDArray[Any]) -> None:
    ticks = range(0, len(coords), math.ceil(len(coords) / _MOST_TICK_LABELS))
    names = [_shortened(str(coords[tick]), 18) for tick in ticks]
    crowded = len(names) * (max(map(len, names)) + 1) > 45
    axes.set_xticks(ticks, names, rotation=90 if crowded else 0, fontsize=8, **_LITERAL)


def _add_legend(axes: "Axes", components: NDArray[Any], weights: NDArray[Any]) -> None:
    from matplotlib.lines import Line2D

    axes.legend(
        [Line2D([], [], color=colour, linewidth=3) for colour in _COLOURS[: len(components)]],
        [f"{component + 1}: {weights[component]:.3g}" for component in components],
        title="component: weight",
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        frameon=False,
        fontsize=9,
        title_fontsize=9,
        alignment="left",
    )


def _shortened(text: str, length: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length - 1]}…"
