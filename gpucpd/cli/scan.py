"""`gpucpd scan`: several ranks of one file, and a suggestion."""

import csv
from argparse import Namespace
from typing import Any

from gpucpd.analysis.plots import plot_scan
from gpucpd.analysis.scan import RankScan, scan_ranks
from gpucpd.cli import console, problem
from gpucpd.cli.console import Exit
from gpucpd.cli.folder import Folder, save_plots

_TABLE, _PLOT = "scan.csv", "scan.png"


def run(options: Namespace) -> Exit:
    folder = Folder(options, [_TABLE, _PLOT]) if options.out else None
    with problem.opened(options) as (tensor, arguments):
        scan = scan_ranks(tensor, options.ranks, **arguments)
    if folder:
        _export(scan, folder)
    if options.json:
        console.say_json(
            {
                "variable": tensor.name,
                "shape": tensor.shape,
                "rows": _records(scan),
                "suggested_rank": scan.suggested_rank,
                "reason": scan.reason,
                "device": scan._usage.device,
                "missing": scan._usage.missing,
                "notes": tensor.notes,
            }
        )
    else:
        console.say_fields(problem.summary(options, tensor, scan._usage))
        console.say("", *str(scan).splitlines())
    return Exit.OK


def _records(scan: RankScan) -> list[dict[str, Any]]:
    records = [row._asdict() for row in scan.rows]
    if scan.holdout_error is None:
        return records
    errors = scan.holdout_error.tolist()
    return [each | {"holdout_error": e} for each, e in zip(records, errors, strict=True)]


def _export(scan: RankScan, folder: Folder) -> None:
    with folder.staged() as new:
        with (new / _TABLE).open("w", encoding="utf-8", newline="") as file:
            records = _records(scan)
            csv.writer(file).writerows([records[0], *(each.values() for each in records)])
        save_plots(new, scan, {_PLOT: plot_scan})
