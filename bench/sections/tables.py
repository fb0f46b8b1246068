"""``gpucpd.load`` on a clean long table, against ``pandas.read_csv`` on the same file.

The table has a column of text, two of whole numbers and one of values with six decimals. Each
reader runs in a process of its own, with its imports done before the clock starts. Memory is that
process's peak. The time is the median of three runs, and the sum of the values must be right.
"""

import json
import math
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench import launcher
from bench.row import Row, at_most, duration
from bench.settings import Settings

PAGE = (100, 100)
SCRIPT = """
import sys, time, pandas
{imports}
start = time.perf_counter()
values = {call}
print(time.perf_counter() - start, values.sum())
"""
OURS = SCRIPT.format(imports="from gpucpd import load", call="load(sys.argv[1]).data")
PANDAS = SCRIPT.format(imports="", call="pandas.read_csv(sys.argv[1])['intensity']")


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int


def run(settings: Settings) -> Iterator[Row]:
    for rows in (10**4,) if settings.quick else (10**6, 10**7):
        with tempfile.TemporaryDirectory(prefix="gpucpd-bench-") as folder:
            path = Path(folder, "table.csv")
            total = _write_table(path, rows)
            repeats = 1 if settings.quick else 3
            ours, theirs = (_cost(script, path, total, repeats) for script in (OURS, PANDAS))

        name = f"table of {rows:,} rows"
        detail = f"gpucpd {duration(ours.seconds)}; pandas {duration(theirs.seconds)}"
        row = at_most(f"{name}: time against pandas", ours.seconds / theirs.seconds, 4, "×", detail)
        row.data.update(our_seconds=ours.seconds, peer_seconds=theirs.seconds)
        yield row
        detail = f"gpucpd {ours.peak_bytes / 1e6:.0f} MB; pandas {theirs.peak_bytes / 1e6:.0f} MB"
        ratio = ours.peak_bytes / theirs.peak_bytes
        row = at_most(f"{name}: memory against pandas", ratio, 2, "×", detail)
        row.data.update(our_bytes=ours.peak_bytes, peer_bytes=theirs.peak_bytes)
        yield row


def _write_table(path: Path, rows: int) -> float:
    """Returns the sum of the values."""
    rng, total = np.random.default_rng(0), 0.0
    emission, excitation = np.indices(PAGE).reshape(2, -1)
    page = pd.DataFrame({"sample": "", "emission": 300 + emission, "excitation": 240 + excitation})
    with path.open("w", newline="") as file:
        for sample in range(rows // len(page)):
            page = page.assign(sample=f"s{sample}", intensity=rng.random(len(page)).round(6))
            page.to_csv(file, index=False, header=sample == 0)
            total += page["intensity"].sum()
    return total


def _cost(script: str, path: Path, total: float, repeats: int) -> Cost:
    usage = path.with_suffix(".json")
    command = [sys.executable, "-P", launcher.__file__, usage, sys.executable, "-c", script, path]
    times, peaks = [], []
    for _ in range(repeats):
        seconds, found = map(float, subprocess.check_output(command, text=True).split())
        if not math.isclose(found, total, rel_tol=1e-9):
            raise RuntimeError(f"the table's values sum to {total}, but were read as {found}")
        times.append(seconds)
        peaks.append(json.loads(usage.read_text())["peak_resident_bytes"])
    return Cost(statistics.median(times), max(peaks))
