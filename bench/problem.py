"""A fitting task, and the error at which it counts as solved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench.reference import Model, RelativeError


@dataclass(frozen=True, eq=False)
class Problem:
    """``mask`` is True where observed; hidden cells hold zero. ``truth`` is the planted model."""

    tensor: np.ndarray
    rank: int
    target: float
    mask: np.ndarray | None = None
    nonneg: bool = False
    truth: Model | None = None

    @cached_property
    def error(self) -> RelativeError:
        """The relative error of a ``(weights, factors)`` pair: ``problem.error(result)``."""
        return RelativeError(self.tensor, self.mask)
