"""Measured tensors: time to 1% above the best error known. ``bench.race`` has the protocol."""

import statistics
from collections.abc import Iterator
from dataclasses import replace

from bench import peers, workloads
from bench.race_rows import mean_row, race_rows
from bench.row import Row, at_most
from bench.settings import Settings

# The whole fit of this one takes a few hundredths of a second for anybody.
LEAST_SPEEDUPS = {"il-2": 1 / 3}

# Their data comes with TensorLy, so the quick form downloads and computes none.
QUICK = ("pines-50", "pines-nonneg", "il-2")


def run(settings: Settings) -> Iterator[Row]:
    rows = []
    for name, workload in settings.select(workloads.REAL).items():
        if settings.quick and name not in QUICK:
            continue
        recipe = workloads.REAL[name]
        is_plain = not (recipe.nonneg or name == "il-2")  # pyttb's ALS takes neither
        rivals = (peers.installed if is_plain else peers.tensorly_only)(settings.device)
        target = LEAST_SPEEDUPS.get(name, 2)
        (row,) = race_rows(
            {name: workload}, rivals, settings, target=target, cap_multiple=100, longest_cap=30
        )
        if row.data:
            rows.append(row := _with_quality(row, recipe.best))
        yield row
    if len(rows) > 1:
        yield mean_row(rows, 10, "")
        excesses = [100 * row.data["excess"] for row in rows]
        yield at_most("error above the best known, mean", statistics.mean(excesses), 0.5, "%")
        worst = max(100 * row.data["worst_excess"] for row in rows)
        yield at_most("error above the best known, worst run", worst, 1, "%")
        yield at_most(
            "Σ weights² / ‖T‖², worst run", max(row.data["energy"] for row in rows), 30, ""
        )


def _with_quality(row: Row, best: float) -> Row:
    runs = [heat["ours"] for heat in row.data["heats"]]
    errors, energy = [run["trace"][-1][1] for run in runs], max(run["energy"] for run in runs)
    error = statistics.mean(errors)
    excess = {"excess": error / best - 1, "worst_excess": max(errors) / best - 1}
    detail = (
        f"{row.detail}; error {error:.5f} ({error / best - 1:+.2%}); Σ weights² {energy:.2g} ‖T‖²"
    )
    return replace(row, detail=detail, data=row.data | excess | {"energy": energy})
