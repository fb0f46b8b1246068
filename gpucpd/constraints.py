"""What `cpd` can be asked to hold true of a mode's factor, in its `constraints` list.

Each names its mode by number, or by name if the tensor has labels. A result keeps its constraints
as it is returned, even where that departs from unit columns, positive peaks or positive weights.

Examples
--------
>>> import numpy as np, gpucpd
>>> from gpucpd.constraints import Simplex, Unimodal
>>> rng = np.random.default_rng(0)
>>> shares, peaks = rng.dirichlet([1, 1], 9), np.exp(-((np.arange(20)[:, None] - [6, 12]) ** 2) / 9)
>>> tensor = np.einsum("ir,jr,kr->ijk", shares, peaks, rng.random((8, 2)))
>>> result = gpucpd.cpd(tensor, 2, nonneg=True, constraints=[Simplex(0), Unimodal(1)])
>>> np.allclose(result.factors[0].sum(axis=1), 1)
True
"""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

__all__ = ["L1", "Known", "Orthogonal", "Simplex", "Smooth", "Symmetric", "Unimodal"]

_STRONGEST = 1e4


@dataclass(frozen=True)
class _OnMode:
    mode: int | str

    def __post_init__(self) -> None:
        _check_mode(self, self.mode)


@dataclass(frozen=True)
class _Penalty(_OnMode):
    strength: float

    def __post_init__(self) -> None:
        super().__post_init__()
        name, strength = type(self).__name__, self.strength
        if isinstance(strength, bool | np.bool_) or not isinstance(strength, numbers.Real):
            raise TypeError(f"the strength of {name} must be a number, not {strength!r}")
        if not 0 <= float(strength) <= _STRONGEST:
            raise ValueError(
                f"the strength of {name} must be from 0 to {_STRONGEST:g}, not {strength}; "
                "0.01 is gentle and 1 strong"
            )


class Unimodal(_OnMode):
    """Each column rises to one peak and then falls, along the mode's coordinates if it has any."""


class Orthogonal(_OnMode):
    """The columns are orthonormal. With `nonneg`, each row then has one component at most."""


class Simplex(_OnMode):
    """Each row is non-negative and sums to 1, as shares of a mixture do."""


class Smooth(_Penalty):
    """Penalise the columns' second derivative along the mode's coordinates, even or not.

    `strength` has no unit: 0.01 is gentle, and 1 halves ripples with a period of 2√I points.
    """


class L1(_Penalty):
    """Make the columns sparse.

    `strength` has no unit. Entries are drawn towards zero, and stop there, by that share of their
    column's mean magnitude: 0.01 is gentle and 1 strong.
    """


@dataclass(frozen=True, init=False)
class Symmetric:
    """These modes have equal factors. If no other mode can take a sign, weights may be negative."""

    modes: tuple[int | str, ...]

    def __init__(self, *modes: int | str) -> None:
        if len(modes) < 2:
            raise ValueError("Symmetric needs two or more modes, as in Symmetric(0, 1)")
        for mode in modes:
            _check_mode(self, mode)
        object.__setattr__(self, "modes", modes)


@dataclass(frozen=True, eq=False)
class Known:
    """The first components have these `columns`, `(I_n, K)` or one vector, in this mode."""

    mode: int | str
    columns: Any = field(repr=False)

    def __post_init__(self) -> None:
        _check_mode(self, self.mode)


def _check_mode(constraint: object, mode: object) -> None:
    if isinstance(mode, bool | np.bool_) or not isinstance(mode, numbers.Integral | str):
        name = type(constraint).__name__
        raise TypeError(f"{name} names a mode by its number or its name, not by {mode!r}")
