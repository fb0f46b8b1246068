"""Error against time: one panel for the first seed of each race."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from bench.planted import TARGET_MARGIN


def plot_races(heats: dict[str, dict[str, Any]], path: Path) -> None:
    columns = min(len(heats), 4)
    rows = math.ceil(len(heats) / columns)
    figure = Figure(figsize=(max(3.6 * columns, 9), 2.8 * rows + 1.4), layout="constrained")
    labels = sorted({label for heat in heats.values() for label in heat["peers"]})
    colors = {label: colormaps["tab20"](2 * i % 20 + i // 10) for i, label in enumerate(labels)}
    handles = {}
    for index, (name, heat) in enumerate(heats.items(), start=1):
        axes = figure.add_subplot(rows, columns, index, title=name, xscale="log")
        axes.set_yscale("symlog", linthresh=TARGET_MARGIN)
        lines = [axes.axhline(0, color="grey", linestyle=":", label="target")]
        ours = _excess(heat["ours"], heat["target"])
        lines += axes.plot(*ours, "k*", markersize=13, label="gpucpd, whole call")
        for label, run in heat["peers"].items():
            points = _excess(run, heat["target"])
            lines += axes.plot(*points, ".-", markersize=3, color=colors[label], label=label)
        axes.set_ylim(min(-2 * TARGET_MARGIN, 2 * ours[1][0]), 30)
        axes.minorticks_off()
        axes.set_xlim(
            min(axes.get_xlim()[0], ours[0][0] / 3), max(axes.get_xlim()[1], 4 * ours[0][0])
        )
        axes.set(xlabel="seconds", ylabel="error / target − 1")
        handles |= {str(line.get_label()): line for line in lines}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=max(columns - 1, 2))
    figure.savefig(path, dpi=100)


def _excess(run: dict[str, Any], target: float) -> tuple[np.ndarray, np.ndarray]:
    seconds, errors = np.reshape(run["trace"], (-1, 2)).T
    return seconds, errors / target - 1
