"""The figure of a model's components."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.analysis.figures import (
    COLOURS,
    MOST_MARKERS,
    along_mode,
    is_unordered,
    new_figure,
)
from gpucpd.analysis.models import one_model
from gpucpd.model.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COMPONENTS_PER_ROW = 6
_MOST_COMPONENTS = 48
_MOST_BARS = 60

# Beyond this, bands and points are drawn as pixels even in a vector format.
_MOST_SHAPES = 2000

# Standard errors in a 95% interval.
_REACH = 1.96


def plot_components(result: Any, uncertainty: Any = None) -> "Figure":
    """Plot the factors of a CP model, a panel for each mode.

    Modes with numbers or dates as coordinates are drawn as lines, and those with text labels as
    bars or points. Above rank 6, each six components get their own row of panels, up to the
    first 48. The imaginary part of a complex factor is dashed.

    Parameters
    ----------
    result : CPResult or (weights, factors)
        One model, not a stack. Its labels, if it has any, name the axes.
    uncertainty : what `gpucpd.uncertainty` returns, optional
        Drawn as 95% intervals: bands around lines, and whiskers on bars and points.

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
    errors = _errors(uncertainty, factors)
    shown = min(rank, _MOST_COMPONENTS)
    groups = np.array_split(np.arange(shown), math.ceil(shown / _COMPONENTS_PER_ROW))

    # A single group has the height to wrap its modes over several rows.
    columns = order if len(groups) > 1 or order <= 3 else math.ceil(order / 2)
    rows = len(groups) * math.ceil(order / columns)
    figure = new_figure(3.8 * columns + 1.6, 2.7 * rows + 0.7)
    for number, group in enumerate(groups):
        for mode, factor in enumerate(factors):
            axes = figure.add_subplot(rows, columns, number * order + mode + 1)
            axes.axhline(0, color="0.6", linewidth=0.7)
            coords, error = labels.coords[mode], errors[mode]
            places = along_mode(axes, coords, len(factor), labels.dims[mode])
            draw = _draw_apart if is_unordered(coords) else _draw_curves
            draw(axes, places, factor[:, group], None if error is None else error[:, group])
            if mode % columns == 0:
                axes.set_ylabel("loading")
            if mode == columns - 1:
                _add_legend(axes, group, weights)

    remarks = [f"first {shown} of {rank} components"] if shown < rank else []
    if any(map(np.iscomplexobj, factors)):
        remarks.append("solid: real part, dashed: imaginary part")
    if uncertainty is not None:
        remarks.append("with 95% intervals")
    figure.suptitle("; ".join([f"CP model of rank {rank}", *remarks]))
    return figure


def _add_legend(axes: "Axes", components: NDArray[Any], weights: NDArray[Any]) -> None:
    from matplotlib.lines import Line2D

    axes.legend(
        [Line2D([], [], color=colour, linewidth=3) for colour in COLOURS[: len(components)]],
        [f"{component + 1}: {weights[component]:.3g}" for component in components],
        title="component: weight",
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        frameon=False,
        fontsize=9,
        title_fontsize=9,
        alignment="left",
    )


def _errors(uncertainty: Any, factors: list[NDArray[Any]]) -> list[NDArray[Any] | None]:
    """The half-widths of the intervals. An infinite one is not drawn."""
    if uncertainty is None:
        return [None] * len(factors)
    if not hasattr(uncertainty, "factors") or hasattr(uncertainty, "rel_error"):
        name = type(uncertainty).__name__
        raise TypeError(f"uncertainty must be what gpucpd.uncertainty returns, not a {name}")
    if [e.shape for e in uncertainty.factors] != [f.shape for f in factors]:
        raise ValueError("uncertainty is that of another model: its factors have other shapes")
    return [np.where(np.isfinite(e), _REACH * e, np.nan) for e in uncertainty.factors]


def _draw_curves(
    axes: "Axes", places: NDArray[Any], columns: NDArray[Any], errors: NDArray[Any] | None
) -> None:
    along = np.argsort(places, kind="stable")
    places, is_large = places[along], len(places) > _MOST_SHAPES
    style: dict[str, Any] = {"marker": "o" * (len(places) <= MOST_MARKERS), "ms": 3.5, "lw": 1.4}
    for at, (column, colour) in enumerate(zip(columns[along].T, COLOURS, strict=False)):
        parts = {"-": column.real} | ({"--": column.imag} if np.iscomplexobj(column) else {})
        for line, part in parts.items():
            fill = "full" if line == "-" else "none"
            axes.plot(places, part, linestyle=line, color=colour, fillstyle=fill, **style)
            if errors is not None:
                low, high = part - errors[along, at], part + errors[along, at]
                axes.fill_between(
                    places, low, high, color=colour, alpha=0.25, lw=0, rasterized=is_large
                )


def _draw_apart(
    axes: "Axes", places: NDArray[Any], columns: NDArray[Any], errors: NDArray[Any] | None
) -> None:
    """Categories have no order, so no line joins them."""
    width, is_large = 0.8 / columns.shape[1], len(places) > _MOST_SHAPES
    for at, (column, colour) in enumerate(zip(columns.T, COLOURS, strict=False)):
        own = places + (at + 0.5) * width - 0.4
        as_bars = columns.size <= _MOST_BARS and not np.iscomplexobj(columns)
        if as_bars:
            axes.bar(own, column, width, color=colour)
        else:
            axes.plot(own, column.real, "o", color=colour, ms=3, rasterized=is_large)
        if np.iscomplexobj(column):
            axes.plot(own, column.imag, "o", color=colour, ms=3, fillstyle="none")
        if errors is not None:
            low, high = column.real - errors[:, at], column.real + errors[:, at]
            axes.vlines(
                own, low, high, color="0.2" if as_bars else colour, lw=0.9, rasterized=is_large
            )
