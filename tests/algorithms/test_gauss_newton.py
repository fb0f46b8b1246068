"""The Gauss-Newton matrix and its solves against an explicit Jacobian."""

import numpy as np
import pytest

from gpucpd.backend.transfer import to_host
from gpucpd.objective.curvature import Curvature, MaskedCurvature, stacked, unstacked
from tests import oracles
from tests.algorithms.operands import operand_of, single
from tests.support import assert_close, normal, random_factors

pytestmark = pytest.mark.parametrize("shape", [(4, 3), (3, 5, 4), (2, 4, 1, 3)], ids=str)


def as_vector(factors):
    return np.concatenate([to_host(factor).ravel() for factor in factors])


@pytest.fixture
def factors(shape, dtype):
    return random_factors(shape, 3, 1, dtype)


@pytest.fixture
def steps(shape, dtype):
    return random_factors(shape, 3, 2, dtype)


def assert_matrix_is(backend, curvature, j, steps, solve):
    """Both the product with JᴴJ and a damped solve."""
    shape, matrix, damping = [len(step) for step in steps], j.conj().T @ j, 0.3
    b = stacked(single(backend, steps))
    assert_close(as_vector(unstacked(curvature.times(b), shape)), matrix @ as_vector(steps))
    solution = solve(b, backend.put(np.full((1, 1), damping)))
    expected = np.linalg.solve(matrix + damping * np.eye(len(matrix)), as_vector(steps))
    assert_close(as_vector(unstacked(solution, shape)), expected, 1e-8)


@pytest.fixture(autouse=True)
def _cg_to_the_end(monkeypatch):
    monkeypatch.setattr("gpucpd.objective.curvature._CG_STEPS", 60)


@pytest.mark.parametrize("solve", ["solve_densely", "solve_iteratively"])
def test_complete_tensor(backend, shape, factors, steps, solve, dtype):
    operand, _ = operand_of(backend, normal((1, *shape), 4, dtype))
    curvature = Curvature(operand, stacked(single(backend, factors)))
    assert_matrix_is(
        backend, curvature, oracles.jacobian(factors), steps, getattr(curvature, solve)
    )


def test_under_a_mask(backend, shape, factors, steps, dtype):
    mask = normal((1, *shape), 3) > -0.3
    operand, _ = operand_of(backend, normal((1, *shape), 4, dtype), mask=mask)
    j, x = oracles.jacobian(factors), stacked(single(backend, factors))
    exact, average = MaskedCurvature(operand, x), Curvature(operand, x)
    assert_matrix_is(backend, exact, j * mask.reshape(-1, 1), steps, exact.solve)
    assert_matrix_is(backend, average, j * mask.mean() ** 0.5, steps, average.solve_densely)


def test_product_and_gradient_under_a_mask_in_blocks(backend, shape, factors, steps, dtype):
    mask, layout = normal((1, *shape), 3) > -0.3, (*range(1, len(shape)), 0)
    operand, (cells,) = operand_of(backend, normal((1, *shape), 4, dtype), layout, 60, mask)
    j = oracles.jacobian(factors) * mask.reshape(-1, 1)
    product = operand.curvature(single(backend, factors), single(backend, steps))
    assert_close(as_vector(product), j.conj().T @ j @ as_vector(steps))
    descent, _ = operand.descent(single(backend, factors), direct=True)
    assert_close(as_vector(descent), j.conj().T @ (cells - oracles.full(factors)).ravel())
