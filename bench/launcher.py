"""Run a command and write its resource use as JSON: ``python launcher.py FILE COMMAND...``.

On Linux a child's peak resident memory starts from its parent's, so the parent must be this small
process and not the benchmark.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path


def main(report: str, *command: str) -> int:
    before = _io_counters()
    status = subprocess.run(command, check=False).returncode
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    usage = {"peak_resident_bytes": peak if sys.platform == "darwin" else 1024 * peak}
    usage |= {name: count - before[name] for name, count in _io_counters().items()}
    Path(report).write_text(json.dumps(usage))
    return status


def _io_counters() -> dict[str, int]:
    """Linux's counters, which take in a child's once it has ended; elsewhere none."""
    path = Path("/proc/self/io")
    lines = path.read_text().splitlines() if path.exists() else []
    return {name: int(count) for name, count in (line.split(":") for line in lines)}


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
