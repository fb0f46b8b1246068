"""Rank-1 approximation: THOSVD against SeROAP, and every method against the optimum."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpucpd
from bench.paper.samples import Array, Shape, residuals, shape_name, uniform
from bench.paper.study import Outcome, Study, Table

GAP_SHAPES = ((3, 4, 5), (3, 4, 20), (3, 20, 20), (20, 20, 20))

PUBLISHED: dict[Shape, dict[str, tuple[float, float | None]]] = {
    (2, 2, 2): {
        "THOSVD": (0.02299, None),
        "SeROAP": (4.36155e-4, None),
        "CE": (1.13056e-18, 6.115),
        "ALS": (1.03406e-13, 6.135),
    },
    (3, 3, 3): {
        "THOSVD": (0.08386, None),
        "SeROAP": (0.00172, None),
        "CE": (1.70946e-4, 10.990),
        "ALS": (1.70949e-4, 10.435),
    },
}
"""The paper's MSE and mean iterations."""

# The paper gives no stopping rule, so iterations are counted under a loose and a tight one.
LOOSE, TIGHT = 1e-6, 1e-12

# A residual this close to the optimum's has reached it.
_REACHED = 1e-6


def gap(study: Study) -> Outcome:
    members = study.sized(300, quick=10)
    gaps = {
        shape_name(shape): values
        for shape, values in study.each(partial(_gaps, members), GAP_SHAPES).items()
    }
    table = Table(
        f"Δφ, THOSVD's residual less SeROAP's, on {members} complex tensors of each shape:",
        ["Shape", "Δφ > 0", "Least", "Mean", "Greatest"],
        [
            [name, f"{(g > 0).mean():.1%}", *(f"{x:.2g}" for x in (g.min(), g.mean(), g.max()))]
            for name, g in gaps.items()
        ],
    )
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(1, len(gaps)), gaps.items(), strict=True):
        axes.hist(values, bins=24, color="#0072b2")
        axes.axvline(0, color="black", linestyle=":")
        axes.set(title=name, xlabel="Δφ")
    figure.axes[0].set_ylabel("tensors")
    return Outcome([table], gaps, figure)


def mse(study: Study) -> Outcome:
    members = study.sized(200, quick=10)
    found = study.each(partial(_against_optimum, members), list(PUBLISHED))
    tables = [_mse_table(members, shape, record) for shape, record in found.items()]
    return Outcome(tables, {shape_name(shape): record for shape, record in found.items()})


def _gaps(members: int, shape: Shape) -> Array:
    stack = uniform(members, shape, is_complex=True)
    thosvd, seroap = (
        residuals(stack, method(stack, batched=True)) for method in (gpucpd.thosvd, gpucpd.seroap)
    )
    return np.asarray(thosvd - seroap)


def _against_optimum(members: int, shape: Shape) -> dict[str, Any]:
    stack = uniform(members, shape)
    best = gpucpd.best_rank1(stack, n_starts=64, certify=True, batched=True)
    assert best.certificate is not None
    start = gpucpd.seroap(stack, batched=True)
    direct = {"THOSVD": gpucpd.thosvd(stack, batched=True), "SeROAP": start}
    refined = {
        "CE": gpucpd.ce(stack, init=start, tol=TIGHT, batched=True),
        "ALS": gpucpd.als(stack, 1, init=start, tol=TIGHT, batched=True),
    }
    excess = {
        name: residuals(stack, result) - residuals(stack, best)
        for name, result in (direct | refined).items()
    }
    return {
        "certified": int(best.certificate.optimal.sum()),
        "mse": {name: np.mean(values**2) for name, values in excess.items()},
        "reached": {name: np.mean(values <= _REACHED) for name, values in excess.items()},
        "iterations": {
            name: [_iterations(start, result, tol).mean() for tol in (LOOSE, TIGHT)]
            for name, result in refined.items()
        },
    }


def _iterations(start: gpucpd.CPResult, result: gpucpd.CPResult, tol: float) -> Array:
    """For each member, the first iteration to change its error by at most `tol` of it."""
    changes = np.abs(np.diff(result.history, axis=0, prepend=start.rel_error[None]))
    settled = changes <= tol * result.history
    return np.where(settled.any(axis=0), settled.argmax(axis=0) + 1, result.n_iter)


def _mse_table(members: int, shape: Shape, record: dict[str, Any]) -> Table:
    rows = [
        [
            name,
            f"{published:.1e}",
            f"{record['mse'][name]:.1e}",
            f"{record['reached'][name]:.1%}",
            f"{iterations:.1f}" if iterations else "",
            " / ".join(f"{count:.1f}" for count in record["iterations"].get(name, ())),
        ]
        for name, (published, iterations) in PUBLISHED[shape].items()
    ]
    return Table(
        f"{shape_name(shape)}, with the optimum certified for {record['certified']} of {members}:",
        [
            "Method",
            "MSE, paper",
            "MSE, ours",
            "Optimum reached",
            "Iterations, paper",
            f"Iterations to {LOOSE:.0e} / {TIGHT:.0e}",
        ],
        rows,
    )
