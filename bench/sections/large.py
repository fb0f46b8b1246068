"""Fits from disk, on planted float32 files of rank 10 in the temporary directory (``TMPDIR``).

``gpucpd fit`` runs on 8 GB in its own process with a 512 MB limit. Reads are the ``bytes_read``
that it reports. The system's counters stand beside them: ``rchar`` leaves out mapped windows, and
``read_bytes`` leaves out the page cache, where a file just written may still be. Its error must be
within 0.1% of the planted noise level. On 1 GB, streaming is timed against the fit in memory.
"""

import json
import math
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpucpd
from bench import launcher
from bench.device import CPU
from bench.planted import TARGET_MARGIN, Planted
from bench.planted_file import write_planted
from bench.reference import RelativeError
from bench.row import Row, at_most, duration, skipped, voided
from bench.settings import Settings

RANK = 10
SPARE_DISK_BYTES = 10**9


def run(settings: Settings) -> Iterator[Row]:
    if settings.device.is_gpu:
        yield skipped("fits from disk", "these measure host memory and reads; use --device cpu")
        return
    for measure, size, limit in (
        (_command_line_rows, *((200, "16MB") if settings.quick else (1260, "512MB"))),
        (_streaming_rows, *((200, "16MB") if settings.quick else (630, "256MB"))),
    ):
        recipe = Planted((size,) * 3, RANK, congruence=0.5, dtype="float32")
        needed = 4 * math.prod(recipe.shape)
        name = f"{needed / 1e9:.2g} GB file"
        with tempfile.TemporaryDirectory(prefix="gpucpd-bench-") as folder:
            free = shutil.disk_usage(folder).free
            if free < needed + SPARE_DISK_BYTES:
                yield skipped(name, f"the temporary directory has only {free / 1e9:.1f} GB free")
                continue
            path = Path(folder, "planted.npy")
            yield from measure(name, path, limit, *write_planted(path, recipe))


def _command_line_rows(
    name: str, path: Path, limit: str, weights: np.ndarray, noise_level: float
) -> Iterator[Row]:
    usage_file = path.with_suffix(".json")
    command = [sys.executable, "-P", launcher.__file__, str(usage_file)]
    command += [sys.executable, "-m", "gpucpd", "fit", str(path), "--rank", str(RANK)]
    command += ["--memory-limit", limit, "--device", "cpu", "--json"]
    seconds, process = CPU.timed(subprocess.run, command, capture_output=True, text=True)
    if process.returncode:
        raise RuntimeError(f"gpucpd fit failed: {process.stderr.strip()[-500:]}")
    fit, usage = json.loads(process.stdout), json.loads(usage_file.read_text())

    detail = f"--memory-limit {limit}; {duration(seconds)}"
    row = at_most(f"{name}: peak memory", usage["peak_resident_bytes"] / 1e9, 1, " GB", detail)
    row.data.update(usage, seconds=seconds, fit=fit)
    yield row

    size = path.stat().st_size
    counters = [f"{key} {usage[key] / size:.2f}" for key in ("rchar", "read_bytes") if key in usage]
    detail = f"the system counts {', '.join(counters) or 'nothing'}, without mapped or cached reads"
    yield at_most(f"{name}: reads", fit["bytes_read"] / size, 8, "", detail)

    deviation = 100 * abs(fit["rel_error"] / noise_level - 1)
    weight_error = np.abs(np.sort(fit["weights"]) / np.sort(weights) - 1).max()
    detail = f"{fit['rel_error']:.6f} against {noise_level:.6f}; weights within {weight_error:.2%}"
    yield at_most(f"{name}: error off the noise level", deviation, 100 * TARGET_MARGIN, "%", detail)


def _streaming_rows(
    name: str, path: Path, limit: str, _weights: np.ndarray, noise_level: float
) -> Iterator[Row]:
    array = np.load(path)
    streamed, in_memory = [], []
    for _ in range(3):
        in_memory.append(CPU.timed(gpucpd.cpd, array, RANK))
        streamed.append(
            CPU.timed(gpucpd.cpd, np.load(path, mmap_mode="r"), RANK, memory_limit=limit)
        )
    slow, fast = (
        statistics.median(seconds for seconds, _ in fits) for fits in (streamed, in_memory)
    )

    error_of = RelativeError(array)
    errors = [error_of(CPU.download_model(fits[-1][1])) for fits in (streamed, in_memory)]
    detail = f"streamed {duration(slow)} within {limit}; in memory {duration(fast)}"
    row = at_most(f"{name}: streamed against in memory", slow / fast, 2, "×", detail)
    row.data.update(streamed_seconds=slow, in_memory_seconds=fast, errors=errors)
    yield (
        row if all(error <= noise_level * (1 + TARGET_MARGIN) for error in errors) else voided(row)
    )
