"""The record of a fit, across all its stages: history, budget and observers."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from gpucpd.backend.transfer import Host
from gpucpd.model.algebra import Factors
from gpucpd.solvers.fit import Fit


@dataclass(frozen=True)
class Report:
    """What an observer is told after an iteration."""

    iteration: int
    error: Host
    """For each member."""
    model: Callable[[], Factors]
    """Builds the best model so far, which costs a little."""
    searching: bool
    """Whether other starts may yet be tried."""


Observer = Callable[[Report], object]


@dataclass
class _Record:
    history: list[Host] = field(default_factory=list)
    took_part: list[Host] = field(default_factory=list)
    stopped: bool = False


class Monitor:
    """Counts iterations against `budget`. An observer that returns a true value stops the fit."""

    def __init__(self, budget: int, observers: Sequence[Observer] = ()) -> None:
        self.budget, self.observers = budget, list(observers)
        self._record = _Record()
        self._expand: Callable[[Factors], Factors] = lambda factors: factors
        self._searching = False

    @property
    def history(self) -> list[Host]:
        return self._record.history

    @property
    def took_part(self) -> list[Host]:
        """For each iteration, the members that had not ended before it."""
        return self._record.took_part

    @property
    def stopped(self) -> bool:
        return self._record.stopped

    @property
    def remaining(self) -> int:
        return 0 if self.stopped else max(self.budget - len(self.history), 0)

    def search(self, expand: Callable[[Factors], Factors] | None = None) -> "Monitor":
        """The same record for a search, which leaves half the budget to what follows it.

        `expand` takes the search's models to the caller's tensor.
        """
        view = copy.copy(self)
        view.budget = len(self.history) + self.remaining // 2
        view._expand, view._searching = expand or self._expand, True
        return view

    def show(self, fit: Fit, took_part: Host) -> None:
        """Count a model that was found off the record as one iteration."""
        self.record(fit.error[:, 0], took_part, lambda: fit.factors)

    def record(self, error: Host, took_part: Host, model: Callable[[], Factors]) -> None:
        self.history.append(error)
        self.took_part.append(took_part)
        report = Report(len(self.history), error, lambda: self._expand(model()), self._searching)
        # A list, so that every observer is told even when an early one says stop.
        self._record.stopped = any([observer(report) for observer in self.observers])  # noqa: C419
