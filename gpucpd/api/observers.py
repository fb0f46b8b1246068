"""The caller's callback and the progress bar, as observers of the iteration loop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from gpucpd.solvers.monitor import Observer, Report


@dataclass(frozen=True)
class Progress:
    """What a callback is given: the iterations done, from 1, and the error they have reached."""

    iteration: int
    rel_error: Any
    """A float, or a NumPy array for a stack."""


Callback: TypeAlias = Callable[[Progress], object]


def from_callback(callback: Callback, batched: bool) -> Observer:
    def observe(report: Report) -> object:
        error = report.error.copy() if batched else float(report.error[0])
        return callback(Progress(report.iteration, error))

    return observe


@contextmanager
def progress_bar(name: str, total: int | None) -> Iterator[Observer]:
    """A bar on standard error. Most fits end when they converge, and then it is a counter."""
    from tqdm import tqdm

    with tqdm(desc=name, total=total) as bar:

        def observe(report: Report) -> None:
            bar.set_postfix_str(f"error {report.error.max():.6g}", refresh=False)
            bar.update()

        yield observe
