"""The demo's picture: an image beside its model, and the map and spectrum of each component."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gpucpd.backend.transfer import Host
from gpucpd.model.result import CPResult

# Short-wave infrared, near infrared and red, in nm: vegetation is green, and bare soil pink.
_FALSE_COLOUR = (1650, 850, 660)
_PIXEL_COLOURS = ("#009E73", "#D55E00", "#0072B2")
_COLUMNS = 8


def draw(cube: Host, wavelengths: Host, result: CPResult, title: str, credit: str) -> Figure:
    figure = Figure(figsize=(12, 8.9), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[3.3, 4.9])
    above, below = (figure.add_subfigure(grid[row]) for row in range(2))
    _draw_scene(above, cube, result.to_tensor(), wavelengths)
    _draw_components(below, result, wavelengths)
    figure.suptitle(title, size=12.5, weight="bold")
    figure.supxlabel(f"Data: {credit}", size=8, color="0.4")
    return figure


def _draw_scene(panel: SubFigure, cube: Host, model: Host, wavelengths: Host) -> None:
    data_axes, model_axes, spectra = panel.subplots(1, 3, width_ratios=[1, 1, 1.9])
    bands = [np.abs(wavelengths - wanted).argmin() for wanted in _FALSE_COLOUR]
    low, high = np.percentile(cube[..., bands], [1, 99], axis=(0, 1))
    for axes, cells, name in (
        (data_axes, cube, "Data, in false colour"),
        (model_axes, model, "Model"),
    ):
        colours = np.clip((cells[..., bands] - low) / (high - low), 0, 1)
        axes.imshow(0.6 * colours + 0.4 * colours.mean(axis=-1, keepdims=True))  # less garish
        axes.set_title(name, size=11)
        axes.set_axis_off()

    for (row, column), colour in zip(_pixels(cube, bands), _PIXEL_COLOURS, strict=True):
        data_axes.plot(column, row, "o", color=colour, mec="white", mew=1.5, ms=9)
        _draw_spectrum(spectra, wavelengths, cube[row, column], colour, 3.5, alpha=0.3)
        _draw_spectrum(spectra, wavelengths, model[row, column], colour, 1)
    spectra.set_title("Three pixels: data (broad) and model (thin)", size=11)
    spectra.set(xlabel="wavelength (nm)", ylabel="sensor value")
    spectra.spines[["top", "right"]].set_visible(False)


def _pixels(cube: Host, bands: list[np.intp]) -> list[tuple[int, int]]:
    """A green, a bare and a middling pixel, by the ratio of near infrared to red."""
    order = np.argsort(cube[..., bands[1]] / cube[..., bands[2]], axis=None)
    return [divmod(order[int(share * len(order))], cube.shape[1]) for share in (0.9, 0.1, 0.5)]


def _draw_components(panel: SubFigure, result: CPResult, wavelengths: Host) -> None:
    rows = math.ceil(result.rank / _COLUMNS)
    grid = panel.add_gridspec(2 * rows, _COLUMNS, height_ratios=[1, 0.42] * rows)
    down, across, spectra = result.factors
    for r in range(result.rank):
        row, column = divmod(r, _COLUMNS)
        pattern = np.outer(down[:, r], across[:, r])
        limit = np.percentile(pattern, 99.5)
        axes = panel.add_subplot(grid[2 * row, column])
        axes.imshow(pattern, cmap="viridis", vmin=0, vmax=limit)
        axes.set_title(str(r + 1), size=9, pad=2)
        axes.set_axis_off()

        axes = panel.add_subplot(grid[2 * row + 1, column])
        axes.axhline(0, color="0.8", linewidth=0.6)
        _draw_spectrum(axes, wavelengths, spectra[:, r], "0.15", 0.9)
        axes.set_axis_off()
    panel.suptitle(
        "Each component is a map (a row profile times a column profile) times a spectrum",
        size=11,
    )


def _draw_spectrum(
    axes: Axes, wavelengths: Host, values: Host, colour: str, width: float, alpha: float = 1
) -> None:
    """A line that breaks where the bands absorbed by water vapour are left out."""
    order = np.argsort(wavelengths)
    steps = np.diff(wavelengths[order])
    gaps = np.flatnonzero(steps > 4 * np.median(steps)) + 1
    x, y = (np.insert(array[order], gaps, np.nan) for array in (wavelengths, values))
    axes.plot(x, y, color=colour, linewidth=width, alpha=alpha)
