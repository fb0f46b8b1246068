"""What an experiment is given, and what it hands back."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import gpucpd

Case = TypeVar("Case")
T = TypeVar("T")

_MOST_WORKERS = 8


class Table(NamedTuple):
    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        head, *rows = (f"| {' | '.join(cells)} |" for cells in (self.head, *self.rows))
        return "\n".join([self.caption, "", head, "|---" * len(self.head) + "|", *rows])


class Outcome(NamedTuple):
    tables: list[Table]
    data: Any
    """For JSON; it may hold NumPy arrays."""
    figure: Figure | None = None


@dataclass(frozen=True)
class Study:
    quick: bool
    pool: Executor | None

    def sized(self, full: T, *, quick: T) -> T:
        return quick if self.quick else full

    def each(self, measure: Callable[[Case], T], cases: Sequence[Case]) -> dict[Case, T]:
        """Every case's result. A case seeds itself, so the order of work does not matter."""
        results = self.pool.map(measure, cases) if self.pool else map(measure, cases)
        return dict(zip(cases, results, strict=True))


@contextmanager
def open_study(quick: bool) -> Iterator[Study]:
    """Stacks of tiny tensors gain nothing from BLAS threads, so the cores get a process each."""
    _expect_failures()
    if quick:
        yield Study(quick, None)
        return
    workers = min(os.cpu_count() or 1, _MOST_WORKERS)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker) as pool:
        yield Study(quick, pool)


def _start_worker() -> None:
    threadpool_limits(1)
    _expect_failures()


def _expect_failures() -> None:
    """Fits that do not converge are part of what is measured."""
    for category in (gpucpd.ConvergenceWarning, gpucpd.DegeneracyWarning):
        warnings.simplefilter("ignore", category)
