"""Speed-up in time to the same error, over the best peer. ``bench.race`` has the protocol."""

import statistics
from collections.abc import Iterator

from bench import peers, workloads
from bench.race_rows import race_rows, speedup_row
from bench.row import Row
from bench.settings import Settings


def run(settings: Settings) -> Iterator[Row]:
    large, rivals = settings.select(workloads.SPEED), peers.installed(settings.device)
    results = []
    for row in race_rows(large, rivals, settings, target=8, cap_multiple=150):
        results.append(row.data)
        yield row
    if len(results) > 1:
        mean = {
            "value": statistics.geometric_mean(result["value"] for result in results),
            "is_lower_bound": any(result["is_lower_bound"] for result in results),
            "our_misses": sum(result["our_misses"] for result in results),
        }
        detail = f"{len(results)} workloads, against {' and '.join(rivals)}"
        yield speedup_row("geometric mean", mean, 20, detail)

    small, tensorly = settings.select(workloads.SMALL), peers.tensorly_only(settings.device)
    yield from race_rows(small, tensorly, settings, target=1, cap_multiple=10)
