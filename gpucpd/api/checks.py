"""Checks of the scalar options, each with an error that names the cause."""

import math
import numbers
import sys
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from gpucpd.backend.sampling import fork
from gpucpd.model.labels import Labels

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


_LARGEST_RIDGE = 1e6


def count(value: Any, name: str) -> int:
    """A whole number of at least 1."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a positive integer, not {value!r}")
    if int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value}")
    if int(value) > sys.maxsize:
        raise ValueError(f"{name} is too large: the limit is {sys.maxsize}")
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


def choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def ridge(value: Any) -> float | str:
    expected = (
        f"ridge must be 'auto', 'validate' or a finite number that is not negative, not {value!r}"
    )
    if isinstance(value, str):
        if value not in ("auto", "validate"):
            raise ValueError(expected)
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(expected)
    if not 0 <= value < math.inf:  # type: ignore[operator]
        raise ValueError(expected)
    if value > _LARGEST_RIDGE:  # type: ignore[operator]
        raise ValueError(f"ridge is too large: above {_LARGEST_RIDGE:g} nothing is left of a model")
    return float(value)


def generator(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        seed = int.from_bytes(seed.bytes(16))  # it advances, as a Generator does
    if seed is not None and not isinstance(seed, np.random.Generator):
        if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
            raise TypeError(
                f"seed must be an integer, a numpy Generator or RandomState, or None, not {seed!r}"
            )
        if int(seed) < 0:
            raise ValueError(f"seed must not be negative, not {seed}")
    # Forked, or test data made with the same seed would be handed its own factors as the start.
    return fork(np.random.default_rng(seed))


def mode(value: Any, order: int, labels: Labels | None, name: str) -> int:
    """A mode from 0, given by its number from either end or by its name."""
    dims = labels.dims if labels else ()
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Integral | str):
        raise TypeError(f"{name} must be a mode's number or its name, not {value!r}")
    if isinstance(value, str) and value in dims:
        return dims.index(value)
    if isinstance(value, str) or not -order <= int(value) < order:
        listed = ", ".join(f"{n} ({dim})" for n, dim in enumerate(dims))
        listed = listed or f"0 to {order - 1}" + ", and have no names" * isinstance(value, str)
        raise ValueError(f"{name} names mode {value!r}, but the modes are {listed}")
    return int(value) % order


def modes(value: Any, order: int, name: str) -> tuple[int, ...]:
    """Distinct modes from 0, listed by their numbers from either end."""
    if value is None:
        return ()
    not_a_list = TypeError(f"{name} must list modes by number, as in [0, 2], not {value!r}")
    # In `nonneg=1` and `nonneg={0: False}` the number is unlikely to name a mode to constrain.
    if isinstance(value, Mapping) or not np.iterable(value):
        raise not_a_list
    chosen = set()
    for mode in value:
        if isinstance(mode, bool | np.bool_) or not isinstance(mode, numbers.Integral):
            raise not_a_list
        if not -order <= int(mode) < order:
            raise ValueError(f"{name} names mode {mode}, but the modes are 0 to {order - 1}")
        chosen.add(int(mode) % order)
    return tuple(sorted(chosen))
