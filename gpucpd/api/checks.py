"""Checks of the scalar options, each with an error that names the cause."""

import math
import numbers
import operator
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from gpucpd.backend.sampling import fork

Seed: TypeAlias = int | np.random.Generator | None


def count(value: Any, name: str) -> int:
    """A whole number of at least 1."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a positive integer, not {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value}")
    return int(value)


def optional_count(value: Any, name: str) -> int | None:
    return None if value is None else count(value, name)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def tolerance(value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"tol must be a number, not {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"tol must be finite and not negative, not {value}")
    return float(value)


def generator(seed: Any) -> np.random.Generator:
    if seed is not None and not isinstance(seed, np.random.Generator):
        if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
            raise TypeError(f"seed must be an integer, a numpy Generator or None, not {seed!r}")
        if int(seed) < 0:
            raise ValueError(f"seed must not be negative, not {seed}")
    # Forked, or test data made with the same seed would be handed its own factors as the start.
    return fork(np.random.default_rng(seed))


def modes(value: Any, order: int, name: str) -> tuple[int, ...]:
    """Distinct modes from 0, given as one or several, counted from either end."""
    chosen = set()
    for mode in value if isinstance(value, Iterable) else () if value is None else [value]:
        if isinstance(mode, bool | np.bool_) or not isinstance(mode, numbers.Integral):
            raise TypeError(f"{name} must list modes by number, not {value!r}")
        if not -order <= operator.index(mode) < order:
            raise ValueError(f"{name} names mode {mode}, but the modes are 0 to {order - 1}")
        chosen.add(operator.index(mode) % order)
    return tuple(sorted(chosen))
