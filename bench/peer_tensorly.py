"""TensorLy's configurations: three starts, with and without line search, or HALS.

The starts are random, the exact SVD, and TensorLy's much cheaper randomised SVD. TensorLy gets a
C-ordered tensor, with the observed mean in its missing cells, before the clock starts.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import tensorly as tl
from tensorly.decomposition import _cp, _nn_cp
from tensorly.tenalg import svd

from bench.device import CPU, Device
from bench.problem import Problem
from bench.referee import Attempt, Finished, Referee

SVD_METHODS = {"randomised SVD": svd.randomized_svd, "SVD": svd.truncated_svd}


class TensorLy:
    """TensorLy, set up on one problem."""

    name = "TensorLy"

    def __init__(self, problem: Problem, device: Device = CPU) -> None:
        self._problem, self._device = problem, device
        tensor, self._mask = problem.tensor, None
        if problem.mask is not None:
            tensor = np.where(problem.mask, tensor, tensor[problem.mask].mean())
            self._mask = device.upload(np.ascontiguousarray(problem.mask, dtype=tensor.dtype))
        self._tensor = device.upload(np.ascontiguousarray(tensor))
        self._svd_starts: dict[str, tuple[float, Any]] = {}
        self._cut_short: set[str] = set()

    def configurations(self) -> dict[str, Attempt]:
        """The likeliest winners come first, so that the others are cut short sooner."""
        solvers: dict[str, Callable[[Referee, Any], None]] = {
            "ALS with line search": partial(self._als, linesearch=True),
            "ALS": partial(self._als, linesearch=False),
        }
        if self._problem.nonneg:
            solvers = {"HALS": self._hals}
        return {
            f"{label}, {start} start": partial(self._attempt, solver, start)
            for start in ("randomised SVD", "random", "SVD")
            for label, solver in solvers.items()
        }

    def _attempt(
        self,
        solver: Callable[[Referee, Any], None],
        start: str,
        referee: Referee,
        seed: int,
        is_restart: bool,
    ) -> None:
        with tl.backend_context(self._device.backend):
            if is_restart or start == "random":
                model = self._initialize(init="random", random_state=seed)
            else:
                model = self._svd_start(start, referee, seed)
            referee.charge()
            solver(referee, model)

    def _initialize(self, **options: Any) -> Any:
        problem = self._problem
        return _cp.initialize_cp(
            self._tensor, problem.rank, non_negative=problem.nonneg, mask=self._mask, **options
        )

    def _svd_start(self, start: str, referee: Referee, seed: int) -> Any:
        """Compute a start once, and charge its time to each configuration that uses it."""
        # Caps only fall during a race, and the exact SVD costs more than the randomised one.
        if self._cut_short & {start, "randomised SVD"}:
            referee.charge(math.inf)
        if start in self._svd_starts:
            seconds, model = self._svd_starts[start]
            referee.charge(seconds)
            return model

        # An SVD cannot be interrupted, but the referee can end the run between two of them.
        def refereed_svd(matrix: Any, **options: Any) -> Any:
            referee.charge()
            return SVD_METHODS[start](matrix, **options)

        try:
            self._svd_starts[start] = self._device.timed(
                self._initialize, init="svd", svd=refereed_svd, random_state=seed
            )
        except Finished:
            self._cut_short.add(start)
            raise
        return self._svd_starts[start][1]

    def _als(self, referee: Referee, start: Any, *, linesearch: bool) -> None:
        has_swept = False

        def callback(model: Any, _error: Any) -> None:
            nonlocal has_swept
            if has_swept:
                referee.observe(lambda: model)
            else:
                # Having a callback makes TensorLy reconstruct the start, which a user need not pay.
                referee.resume()
            has_swept = True

        # tol=0 leaves stopping to the referee; the line search needs the recorded errors.
        _cp.parafac(
            self._tensor,
            self._problem.rank,
            n_iter_max=sys.maxsize,
            init=start,
            tol=0,
            return_errors=True,
            mask=self._mask,
            linesearch=linesearch,
            callback=callback,
        )

    def _hals(self, referee: Referee, start: Any) -> None:
        contract = _nn_cp.unfolding_dot_khatri_rao

        # HALS has no callback, but each sweep opens by contracting mode 0 with the current model.
        def observed_contract(tensor: Any, model: Any, mode: int) -> Any:
            if mode == 0:
                referee.observe(lambda: model)
            return contract(tensor, model, mode)

        with mock.patch.object(_nn_cp, "unfolding_dot_khatri_rao", observed_contract):
            _nn_cp.non_negative_parafac_hals(
                self._tensor, self._problem.rank, n_iter_max=sys.maxsize, init=start, tol=0
            )
