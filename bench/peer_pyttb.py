"""pyttb's configurations: ``cp_als`` from a random or an ``nvecs`` start.

pyttb gets a Fortran-ordered tensor in double precision, its own form, before the clock starts.
Given single precision it would convert the tensor again in every contraction.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import pyttb

from bench.problem import Problem
from bench.referee import Attempt, Referee
from bench.reference import Model, gram_product


class _ObservedTensor(pyttb.tensor):
    """Shows the referee each finished sweep, since ``cp_als`` has no callback."""

    referee: Referee
    last_contraction: np.ndarray | None

    def mttkrp(self, factors: Any, mode: Any) -> np.ndarray:
        if mode == 0 and self.last_contraction is not None:
            self.referee.observe(partial(_recover_model, factors, self.last_contraction))
        self.last_contraction = super().mttkrp(factors, mode)
        return self.last_contraction


def _recover_model(factors: list[np.ndarray], last_contraction: np.ndarray) -> Model:
    """Repeat the last solve, because ``cp_als`` keeps that factor's scale to itself."""
    last = np.linalg.solve(gram_product(factors[:-1]), last_contraction.T).T
    return np.ones(last.shape[1]), [*factors[:-1], last]


class Pyttb:
    """pyttb, set up on one problem."""

    name = "pyttb"

    def __init__(self, problem: Problem) -> None:
        self._rank = problem.rank
        dtype = np.result_type(problem.tensor.dtype, np.float64)
        self._tensor = _ObservedTensor(np.asfortranarray(problem.tensor, dtype=dtype), copy=False)

    def configurations(self) -> dict[str, Attempt]:
        # nvecs cannot give more columns than a mode has rows.
        starts = ["nvecs", "random"] if self._rank <= min(self._tensor.shape) else ["random"]
        return {f"ALS, {start} start": partial(self._attempt, start) for start in starts}

    def _attempt(self, start: str, referee: Referee, seed: int, is_restart: bool) -> None:
        self._tensor.referee, self._tensor.last_contraction = referee, None
        np.random.seed(seed)  # noqa: NPY002 (pyttb draws from the global generator)
        pyttb.cp_als(
            self._tensor,
            self._rank,
            stoptol=0,
            maxiters=sys.maxsize,
            init="random" if is_restart else start,
            printitn=0,
        )
