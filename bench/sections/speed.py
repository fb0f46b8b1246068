"""Speed-up in time to the same error, over the best peer. ``bench.race`` has the protocol."""

from collections.abc import Iterator

from bench import peers, workloads
from bench.race_rows import mean_row, race_rows
from bench.row import Row
from bench.settings import Settings


def run(settings: Settings) -> Iterator[Row]:
    large, rivals = settings.select(workloads.SPEED), peers.installed(settings.device)
    rows = []
    for row in race_rows(large, rivals, settings, target=8, cap_multiple=150):
        rows.append(row)
        yield row
    if len(rows) > 1:
        yield mean_row(rows, 20, f", against {' and '.join(rivals)}")

    small, tensorly = settings.select(workloads.SMALL), peers.tensorly_only(settings.device)
    yield from race_rows(small, tensorly, settings, target=3, cap_multiple=10)
