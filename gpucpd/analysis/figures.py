"""What the figures share. They are built without pyplot, so no global state is read or left."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpucpd.backend.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Labels come from files: a dollar sign in one is a dollar sign."""
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito
MOST_MARKERS = 30
_MOST_TICK_LABELS = 30


def new_figure(width: float, height: float) -> "Figure":
    module = require("matplotlib.figure", extra="plot", purpose="plotting")
    figure: Figure = module.Figure(figsize=(width, height), layout="constrained")
    return figure


def style(axes: "Axes") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)


def whole_number_ticks(axes: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def _label_categories(axes: "Axes", coords: NDArray[Any]) -> None:
    ticks = range(0, len(coords), math.ceil(len(coords) / _MOST_TICK_LABELS))
    names = [_shortened(str(coords[tick]), 18) for tick in ticks]
    crowded = len(names) * (max(map(len, names)) + 1) > 45
    axes.set_xticks(ticks, names, rotation=90 if crowded else 0, fontsize=8, **LITERAL)


def _shortened(text: str, length: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length - 1]}…"


def is_unordered(coords: NDArray[Any] | None) -> bool:
    return coords is not None and coords.dtype.kind not in "iufM"


def along_mode(axes: "Axes", coords: NDArray[Any] | None, size: int, name: str) -> NDArray[Any]:
    """Make the horizontal axis a mode's, and give the places of its slices on it."""
    places = np.arange(size) if coords is None or is_unordered(coords) else coords
    if coords is not None and is_unordered(coords):
        _label_categories(axes, coords)
    elif places.dtype.kind == "M":
        from matplotlib import dates

        calendar: Any = dates
        locator = calendar.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(calendar.ConciseDateFormatter(locator))
    elif places.dtype.kind in "iu":
        whole_number_ticks(axes)
    axes.set_xlabel(_shortened(name, 40), **LITERAL)
    style(axes)
    return places
