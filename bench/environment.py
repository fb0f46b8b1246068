"""The machine, versions and threads that a set of results belongs to."""

import os
import platform
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import threadpoolctl

from bench.settings import Settings

PACKAGES = ("gpucpd", "numpy", "scipy", "tensorly", "pyttb", "cupy-cuda12x", "cupy-cuda13x")


def describe(settings: Settings) -> dict[str, Any]:
    pool_keys = ("internal_api", "version", "architecture", "num_threads")
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "quick": settings.quick,
        "device": settings.device.description,
        "machine": {
            "processor": _processor(),
            "cores": os.cpu_count(),
            "memory_bytes": psutil.virtual_memory().total,
            "system": platform.platform(),
            "load_at_start": psutil.getloadavg()[0],
        },
        "versions": {"python": platform.python_version()}
        | {name: found.version for name in PACKAGES for found in metadata.distributions(name=name)},
        "threads": [
            {key: pool.get(key) for key in pool_keys} for pool in threadpoolctl.threadpool_info()
        ],
    }


def _processor() -> str:
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
