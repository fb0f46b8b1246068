"""The peers' methods for counts and constraints, each shown to the referee after every sweep."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pyttb
from matcouply import decomposition as coupled
from matcouply import penalties
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from tensorly.decomposition import _constrained_cp, _nn_cp

from bench.referee import Attempt, Referee

_MOST_ITERATIONS = 100_000


def for_counts(cells: np.ndarray, rank: int, loss: str) -> dict[str, Attempt]:
    """pyttb gets the tensor in its own forms before the clock starts."""
    dense = pyttb.tensor(np.asfortranarray(cells, float))
    if loss == "bernoulli":
        return {"gcp_opt, L-BFGS-B": partial(_gcp, dense, rank, Objectives.BERNOULLI_ODDS)}
    form = dense.to_sptensor() if np.count_nonzero(cells) < cells.size / 10 else dense
    methods = {
        f"cp_apr, {name}": partial(_apr, form, rank, name) for name in ("mu", "pdnr", "pqnr")
    }
    return {"gcp_opt, L-BFGS-B": partial(_gcp, dense, rank, Objectives.POISSON), **methods}


def _apr(tensor: Any, rank: int, algorithm: str, referee: Referee, seed: int, _: bool) -> None:
    normalize = pyttb.ktensor.normalize

    def observed(model: Any, *arguments: Any, **options: Any) -> Any:
        """Each method ends a mode's turn with this call."""
        normalize(model, *arguments, **options)
        if options.get("mode") == tensor.ndims - 1:
            referee.observe(lambda: (model.weights, model.factor_matrices))
        else:
            referee.charge()
        return model

    np.random.seed(seed)  # noqa: NPY002 (pyttb draws from the global generator)
    with mock.patch.object(pyttb.ktensor, "normalize", observed):
        try:
            pyttb.cp_apr(tensor, rank, algorithm, maxiters=_MOST_ITERATIONS, printitn=0)
        except AssertionError:  # pqnr gives up on some rows
            referee.charge()


def _gcp(tensor: Any, rank: int, objective: Any, referee: Referee, seed: int, _: bool) -> None:
    def model(vector: np.ndarray) -> Any:
        parts = np.split(vector, rank * np.cumsum(tensor.shape)[:-1])
        return np.ones(rank), [part.reshape(-1, rank, order="F") for part in parts]

    np.random.seed(seed)  # noqa: NPY002
    solver = LBFGSB(
        factr=10,
        maxiter=_MOST_ITERATIONS,
        callback=lambda vector: referee.observe(partial(model, vector)),
    )
    with mock.patch("logging.warning"):  # it logs a remark on its own layout at every step
        pyttb.gcp_opt(tensor, rank, objective, solver, printitn=0)


def for_shapes(tensor: np.ndarray, rank: int, l1: float | None) -> dict[str, Attempt]:
    """All modes are non-negative, and the last has this L1 penalty, or else is unimodal.

    TensorLy's ADMM takes one constraint for a mode, and so is spared that mode's bound.
    """
    admm = partial(
        _constrained_cp.constrained_parafac, non_negative={0: True, 1: True}, tol_outer=0
    )
    last = {"l1_reg": {2: l1}} if l1 else {"unimodality": {2: True}}
    methods: dict[str, tuple[Any, Callable[..., Any]]] = {}
    if l1:
        hals = partial(_nn_cp.non_negative_parafac_hals, sparsity_coefficients=[None, None, l1])
        methods["HALS"] = _nn_cp, partial(hals, tol=0)
    methods["AO-ADMM"] = _constrained_cp, partial(admm, **last)
    attempts: dict[str, Attempt] = {
        f"TensorLy {name}, {start} start": partial(_tensorly, *method, tensor, rank, start)
        for name, method in methods.items()
        for start in ("random", "svd")
    }
    return attempts | {"MatCoupLy": partial(_matcouply, tensor, rank, l1)}


def _tensorly(
    module: Any,
    fit: Callable[..., Any],
    tensor: np.ndarray,
    rank: int,
    start: str,
    referee: Referee,
    seed: int,
    is_restart: bool,
) -> None:
    contract = module.unfolding_dot_khatri_rao

    def observed(cells: Any, model: Any, mode: int) -> Any:
        if mode == 0:
            referee.observe(lambda: (np.ones(rank) if model[0] is None else model[0], model[1]))
        return contract(cells, model, mode)

    with mock.patch.object(module, "unfolding_dot_khatri_rao", observed):
        init = "random" if is_restart else start
        fit(tensor, rank, n_iter_max=sys.maxsize, init=init, random_state=seed)


class _OneMatrix(penalties.HardConstraintMixin, penalties.MatricesPenalty):
    """MatCoupLy gives each slice its own second factor. CP has one, here non-negative."""

    def factor_matrices_update(self, matrices: Any, weights: Any, auxes: Any) -> list[np.ndarray]:
        return [np.maximum(np.average(matrices, 0, weights), 0)] * len(matrices)


def _matcouply(
    tensor: np.ndarray, rank: int, l1: float | None, referee: Referee, seed: int, _: bool
) -> None:
    update = coupled.admm_update_A

    def observed(**options: Any) -> Any:
        answer = update(**options)
        _, (first, seconds, last) = answer[0]
        referee.observe(lambda: (np.ones(rank), [first, np.mean(seconds, axis=0), last]))
        return answer

    last = penalties.L1Penalty(l1, True) if l1 else penalties.Unimodality(True)
    regs = [[penalties.NonNegativity()], [_OneMatrix()], [last]]
    with mock.patch.object(coupled, "admm_update_A", observed):
        coupled.cmf_aoadmm(
            list(tensor),
            rank,
            n_iter_max=_MOST_ITERATIONS,
            regs=regs,
            tol=None,
            absolute_tol=None,
            random_state=seed,
        )
