"""Each contraction of an operand against einsum: whole, and cut into many blocks."""

import itertools

import numpy as np
import pytest

from gpucpd.linalg.lanczos import Hermitian
from gpucpd.operands import products
from gpucpd.operands.residual import Residual
from tests import oracles
from tests.algorithms.operands import operand_of
from tests.support import assert_close, normal

MEMBERS, STARTS, RANK = 2, 2, 3
MEMBER, START, COLUMN = 20, 21, 22

CASES = {
    "matrix": ((4, 3), (1, 0), None),
    "order 3": ((3, 4, 2), (0, 1, 2), None),
    "order 3 in blocks": ((3, 4, 2), (2, 0, 1), 60),
    "order 4 in blocks": ((2, 3, 1, 4), (3, 2, 1, 0), 60),
    "order 4": ((3, 2, 3, 2), (1, 3, 0, 2), None),
}


@pytest.fixture(params=CASES.values(), ids=list(CASES))
def case(request, backend):
    """An operand, and its cells. Complex numbers show a missing conjugate as well as any slip."""
    shape, layout, workspace = request.param
    return operand_of(backend, normal((MEMBERS, *shape), 0, complex), layout, workspace)


def models(shape, seed, starts=STARTS):
    return [normal((MEMBERS, starts, n, RANK), [seed, k], complex) for k, n in enumerate(shape)]


def with_axes(factors):
    return [x for n, factor in factors.items() for x in (factor, [MEMBER, START, n, COLUMN])]


def contracted(cells, factors, left):
    rows = with_axes({n: factor.conj() for n, factor in factors.items()})
    return np.einsum(cells, [MEMBER, *range(cells.ndim - 1)], *rows, [MEMBER, START, COLUMN, *left])


def dense(factors):
    return np.einsum(*with_axes(dict(enumerate(factors))), [MEMBER, START, *range(len(factors))])


def grams(cells, mode):
    return np.array([m @ m.conj().T for m in (oracles.unfold(tensor, mode) for tensor in cells)])


def assert_contractions(backend, tensor, cells):
    factors, modes = models(tensor.shape, 1), range(len(tensor.shape))
    for chosen in itertools.chain(*(itertools.combinations(modes, n + 1) for n in modes)):
        partial = tensor.contract({n: backend.put(factors[n]) for n in chosen})
        assert sorted(chosen + partial.modes) == list(modes)
        assert_close(
            partial.values, contracted(cells, {n: factors[n] for n in chosen}, partial.modes)
        )
    for mode in modes:
        assert_close(backend.get(tensor.gram(mode))[:, 0], grams(cells, mode))


def test_contractions_and_gram_matrices(backend, case):
    assert_contractions(backend, *case)


def test_the_residual_acts_as_the_dense_difference(backend, case):
    operand, cells = case
    model = models(operand.shape, 2, starts=1)
    residual = Residual(operand, list(map(backend.put, model)))
    assert_contractions(backend, residual, cells - dense(model)[:, 0])


def test_mttkrps_and_errors(backend, case):
    operand, cells = case
    factors = models(operand.shape, 3)
    model = list(map(backend.put, factors))
    for mode, product in enumerate(operand.mttkrps(model)):
        others = {n: factor for n, factor in enumerate(factors) if n != mode}
        assert_close(product, contracted(cells, others, [mode]).mT)
    errors = np.linalg.norm((dense(factors) - cells[:, None]).reshape(MEMBERS, STARTS, -1), axis=2)
    assert_close(operand.distance(model), errors)
    assert_close(operand.descent(model, direct=False)[1], errors)


def test_inner_product_along_a_line(backend, case):
    operand, cells = case
    factors, steps = models(operand.shape, 4), models(operand.shape, 5)
    line = backend.get(operand.along_line(*(list(map(backend.put, m)) for m in (factors, steps))))
    for mu in (0, 0.5, -2):
        model = {n: factor + mu * steps[n] for n, factor in enumerate(factors)}
        assert_close(line @ mu ** np.arange(cells.ndim), contracted(cells, model, []).sum(axis=2))


def test_projection(backend, case):
    operand, cells = case
    assert_close(operand.cells_in_memory(), cells)
    for chosen in ([0], [1], range(len(operand.shape))):
        bases = {n: normal((MEMBERS, operand.shape[n], 2), n, complex) for n in chosen}
        terms = [x for n, basis in bases.items() for x in (basis.conj(), [MEMBER, n, 10 + n])]
        modes = range(len(operand.shape))
        core = np.einsum(
            cells, [MEMBER, *modes], *terms, [MEMBER, *(n + 10 * (n in bases) for n in modes)]
        )
        assert_close(operand.project({n: backend.put(b) for n, b in bases.items()}), core)


@pytest.mark.parametrize("layout", [(0, 1, 2), (1, 0, 2), (2, 0, 1)], ids=str)
@pytest.mark.parametrize("workspace", [40, 5000])
def test_matrix_free_gram_products(backend, layout, workspace, dtype):
    operand, cells = operand_of(backend, normal((MEMBERS, 3, 70, 2), 0, dtype), layout, workspace)
    model = [f if dtype is np.complex128 else f.real for f in models(operand.shape, 6, starts=1)]
    residual = Residual(operand, list(map(backend.put, model)))
    vectors = normal((MEMBERS, 1, 70), 7, dtype)
    for tensor, values in ((operand, cells), (residual, cells - dense(model)[:, 0])):
        gram = tensor.gram(1)
        assert isinstance(gram, Hermitian)
        assert_close(gram.times(backend.put(vectors)), vectors @ grams(values, 1).mT)


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("members", [1, 2])
def test_rows_of_zeros_added_for_speed_do_not_show(mode, members):
    values = normal((members, 104, 102, 100))
    rows = normal((members, 7, values.shape[1 + mode]), 1)
    assert products._spare_rows(7, values, rows.shape[2], values[0].size // rows.shape[2]) == 1
    others = [n for n in range(3) if n != mode]
    expected = np.einsum(values, [9, 0, 1, 2], rows, [9, 8, mode], [9, 8, *others])
    assert_close(products.contract(values, {mode: rows[:, None]}).values[:, 0], expected)
    assert_close(products.project(values, {mode: rows}), np.moveaxis(expected, 1, 1 + mode))
