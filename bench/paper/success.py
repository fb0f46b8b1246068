"""How often each method decomposes an exact rank-3 tensor."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bench.paper.methods import METHODS, STYLES, add_legend, decompose
from bench.paper.samples import Sample, residuals, shape_name
from bench.paper.study import Outcome, Study, Table

RANK = 3

EXACT = 1e-6
"""The paper's bound on ‖E‖ for a success."""


def run(study: Study) -> Outcome:
    members, limit = study.sized((300, 1000), quick=(5, 30))
    samples = [Sample(members, size, RANK) for size in study.sized(range(3, 9), quick=range(4, 6))]
    shares = study.each(partial(_success, limit), [(s, m) for s in samples for m in METHODS])
    percent = {method: [100 * shares[s, method] for s in samples] for method in METHODS}
    names = [shape_name((sample.size,) * 3) for sample in samples]

    table = Table(
        f"Percentage of {members} tensors with ‖E‖ ≤ {EXACT:.0e} within {limit} iterations:",
        ["Method", *names],
        [[method, *(f"{value:.1f}" for value in row)] for method, row in percent.items()],
    )
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.add_subplot(ylabel="exact decompositions, %")
    for method, row in percent.items():
        axes.plot(names, row, label=method, **STYLES[method])
    axes.grid(alpha=0.3)
    add_legend(figure)
    return Outcome([table], {"shapes": names, "percent": percent}, figure)


def _success(limit: int, case: tuple[Sample, str]) -> float:
    sample, method = case
    stack = sample.draw()
    return float(np.mean(residuals(stack, decompose(method, stack, RANK, max_iter=limit)) <= EXACT))
