"""F_L[β]: how likely DCPD is to shrink the residual by sin β in every one of L sweeps."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpucpd
from bench.paper.methods import add_legend
from bench.paper.samples import Sample, norms
from bench.paper.study import Outcome, Study, Table
from bench.paper.success import EXACT, RANK

OPERATORS = ("THOSVD", "SeROAP", "CE")
DEGREES = np.arange(0, 90.1, 0.25)
TABULATED = (60, 75, 85, 89, 90)

# Below this error an angle has few digits left, and above it this slack covers their rounding.
_RESOLVED, _SLACK = 1e-6, 1e-6


def run(study: Study) -> Outcome:
    members, lengths = study.sized((300, (2, 5, 20, 200)), quick=(5, (2, 10)))
    found = study.each(partial(_analysis, Sample(members, 5, RANK), lengths), OPERATORS)
    columns, last = np.searchsorted(DEGREES, TABULATED), lengths[-1]
    table = Table(
        f"F_L[β] at L = {last}, on {members} exact 5×5×5 tensors of rank {RANK}:",
        [
            "Rank-1 method",
            *(f"β = {degrees}°" for degrees in TABULATED),
            f"‖E‖ ≤ {EXACT:.0e}",
            "Sweeps within c_l",
        ],
        [
            [
                name,
                *(f"{value:.2f}" for value in record["probability"][last][columns]),
                f"{record['exact']:.1%}",
                f"{record['within_bound']:.2%}",
            ]
            for name, record in found.items()
        ],
    )
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    panels = figure.subplots(1, len(found), sharey=True)
    for axes, (name, record) in zip(panels, found.items(), strict=True):
        for length, curve in record["probability"].items():
            axes.plot(DEGREES, curve, label=f"L = {length}")
        axes.set(title=f"DCPD-{name}", xlabel="β, degrees", xticks=range(0, 91, 15))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("$F_L[β]$")
    add_legend(figure)
    return Outcome([table], {"degrees": DEGREES, **found}, figure)


def _analysis(sample: Sample, lengths: tuple[int, ...], operator: str) -> dict[str, Any]:
    stack, rank1 = sample.draw(), operator.lower()
    analysis = gpucpd.dcpd(
        stack, RANK, rank1=rank1, diagnostics=True, tol=0, max_iter=lengths[-1], batched=True
    ).diagnostics
    assert analysis is not None
    before, after = analysis.errors[:-1], analysis.errors[1:]
    within = after <= (analysis.contractions + _SLACK) * before
    return {
        "probability": {n: analysis.cone_probability(np.radians(DEGREES), n) for n in lengths},
        "exact": np.mean(after[-1] * norms(stack) <= EXACT),
        "within_bound": within[after > _RESOLVED].mean(),
    }
