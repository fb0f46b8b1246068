"""Speed-up over TensorLy with missing cells or non-negativity. ``bench.race`` has the protocol."""

from collections.abc import Iterator

from bench import peers, workloads
from bench.race_rows import race_rows
from bench.row import Row
from bench.settings import Settings


def run(settings: Settings) -> Iterator[Row]:
    selected, rivals = settings.select(workloads.CONSTRAINED), peers.tensorly_only(settings.device)
    yield from race_rows(selected, rivals, settings, target=5, cap_multiple=7)
