"""The yardstick: errors and optima in plain double-precision NumPy, using no benchmarked code."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

Model = tuple[np.ndarray, list[np.ndarray]]


def in_double(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=np.result_type(array.dtype, np.float64))


def khatri_rao(factors: Sequence[np.ndarray]) -> np.ndarray:
    rank = factors[0].shape[1]
    return reduce(lambda left, right: (left[:, None] * right).reshape(-1, rank), factors)


def to_dense(model: Model) -> np.ndarray:
    weights, factors = model
    unfolding = (factors[0] * weights) @ khatri_rao(factors[1:]).T
    return unfolding.reshape([len(factor) for factor in factors])


def gram_product(factors: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.multiply, [factor.conj().T @ factor for factor in factors])


def mttkrp(tensor: np.ndarray, factors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """Contract every mode but one with its conjugated factor."""
    size, rank = factors[mode].shape
    conjugates = [factor.conj() for factor in factors]
    if mode == 0:
        return (khatri_rao(conjugates[1:]).T @ tensor.reshape(size, -1).T).T
    before = khatri_rao(conjugates[:mode])
    after = khatri_rao([np.ones((1, rank)), *conjugates[mode + 1 :]])
    partial = (before.T @ tensor.reshape(len(before), -1)).reshape(rank, size, -1)
    return np.einsum("rij,jr->ir", partial, after)


class RelativeError:
    """‖T − model‖ / ‖T‖ on the observed cells of one tensor, as a function of the model."""

    def __init__(self, tensor: np.ndarray, mask: np.ndarray | None = None) -> None:
        self._mask = None if mask is None else np.ascontiguousarray(mask)
        self._tensor = in_double(tensor if mask is None else np.where(mask, tensor, 0))
        self.norm = float(np.linalg.norm(self._tensor))

    def __call__(self, model: Model) -> float:
        weights, factors = in_double(model[0]), [in_double(factor) for factor in model[1]]
        if self._mask is None and self._tensor.size > 1000:
            scaled = [factors[0] * weights, *factors[1:]]
            gram = gram_product(scaled)
            middle = len(scaled) // 2  # the cheapest to reach
            inner = np.vdot(scaled[middle], mttkrp(self._tensor, scaled, middle))
            squared = self.norm**2 - 2 * inner.real + gram.sum().real
            # The one-pass expansion serves only while cancellation leaves it six digits.
            if squared > 1e-9 * (self.norm**2 + np.abs(gram).sum()):
                return float(np.sqrt(squared)) / self.norm
        residual = to_dense((weights, factors)) - self._tensor
        if self._mask is not None:
            residual *= self._mask
        return float(np.linalg.norm(residual)) / self.norm


def refine(
    tensor: np.ndarray, start: Model, *, mask: np.ndarray | None = None, nonneg: bool = False
) -> Model:
    """Descend from ``start`` to the nearest optimum, by ALS with extrapolation.

    Missing cells are imputed from the model, and non-negative factors get HALS updates.
    """
    error_of = RelativeError(tensor, mask)
    filled = in_double(tensor)
    ones = np.ones(len(start[0]))
    factors = [start[1][0] * start[0], *start[1][1:]]
    error, reach = error_of((ones, factors)), 1.0
    # With many cells per unknown, a planted start is already well inside the target's margin.
    tolerance = 1e-6 if tensor.size > 2e5 else 1e-8
    max_sweeps = min(max(20_000_000 // tensor.size, 200), 2000)
    for _ in range(max_sweeps):
        if mask is not None:
            filled = np.where(mask, filled, to_dense((ones, factors)))
        previous, previous_error = factors, error
        factors = _sweep(filled, factors, nonneg)
        leap = [new + reach * (new - old) for new, old in zip(factors, previous, strict=True)]
        if nonneg:
            leap = [np.maximum(factor, 0) for factor in leap]
        error, leap_error = error_of((ones, factors)), error_of((ones, leap))
        if leap_error < error:
            factors, error, reach = leap, leap_error, 2 * reach
        else:
            reach = max(reach / 4, 1.0)
        if previous_error - error <= tolerance * error:
            break
    return ones, factors


def _sweep(tensor: np.ndarray, start: list[np.ndarray], nonneg: bool) -> list[np.ndarray]:
    factors = [factor.copy() for factor in start]
    for mode, factor in enumerate(factors):
        gram = gram_product(factors[:mode] + factors[mode + 1 :])
        contraction = mttkrp(tensor, factors, mode)
        if nonneg:
            _update_nonnegative(factor, gram, contraction)
        else:
            factor[:] = np.linalg.solve(gram, contraction.T).T
    return factors


def _update_nonnegative(factor: np.ndarray, gram: np.ndarray, contraction: np.ndarray) -> None:
    for column in 10 * list(range(len(gram))):
        step = (contraction[:, column] - factor @ gram[:, column]) / gram[column, column]
        factor[:, column] = np.maximum(factor[:, column] + step, 0)
