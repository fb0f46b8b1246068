"""Each projection, against brute force."""

import itertools

import numpy as np
import pytest
from scipy.optimize import isotonic_regression, minimize
from scipy.stats import ortho_group

from gpucpd.objective.shapes import orthogonal, simplex, sparsity, symmetry, unimodal
from gpucpd.objective.shapes.smoothness import Smoother
from tests.support import normal

METRIC = np.array([[0.2, 1.0, 7.0]])


def _best_of_every_peak(column, nonneg):
    def fit(cut):
        rising = isotonic_regression(column[:cut]).x
        falling = isotonic_regression(column[cut:], increasing=False).x
        return np.concatenate([rising, falling]).clip(0 if nonneg else -np.inf)

    return min(map(fit, range(len(column) + 1)), key=lambda x: np.linalg.norm(x - column))


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("size", [1, 2, 3, 8, 33, 150])
def test_unimodal(backend, monkeypatch, size, nonneg):
    monkeypatch.setattr(unimodal, "_TABLE_CELLS", 5000)
    columns = normal((2, size, 6), size) + np.sin(np.linspace(0, 3, size))[:, None] * np.arange(6)
    nearest = backend.get(unimodal.nearest(backend.put(columns), None, None, nonneg))
    expected = np.apply_along_axis(_best_of_every_peak, 1, columns, nonneg)
    np.testing.assert_allclose(nearest, expected, atol=1e-12)


def test_simplex(backend):
    def on_face(row, face):
        give = np.array(face) / METRIC[0]
        return face * row - give * (row @ face - 1) / give.sum()

    rows = normal((200, 3))
    nearest = backend.get(simplex.nearest(backend.put(rows), backend.put(METRIC), None, True))
    for row, found in zip(rows, nearest, strict=True):
        points = (on_face(row, face) for face in itertools.product((0, 1), repeat=3) if any(face))
        allowed = [point for point in points if point.min() >= 0]
        best = min(allowed, key=lambda point: METRIC[0] @ (point - row) ** 2)
        np.testing.assert_allclose(found, best, atol=1e-12)


def test_orthogonal(backend):
    columns = normal((3, 3))
    target, metric, nearest = backend.put(columns), backend.put(METRIC), backend.put(columns)
    for _ in range(200):  # the lengths come to rest
        nearest = orthogonal.nearest(target, metric, nearest, False)
    nearest = backend.get(nearest)
    frames = ortho_group.rvs(3, 50_000, random_state=0)
    rivals = frames * (frames * columns).sum(axis=1, keepdims=True)
    least = (METRIC * (rivals - columns) ** 2).sum(axis=(1, 2)).min()
    assert 0.97 * least < (METRIC * (nearest - columns) ** 2).sum() <= least
    np.testing.assert_allclose(np.triu(nearest.T @ nearest, 1), 0, atol=1e-12)


def test_orthogonal_and_non_negative(backend):
    columns = normal((6, 3))
    nearest = orthogonal.nearest(backend.put(columns), backend.put(METRIC), None, True)
    rivals = (
        np.eye(3)[list(own)] * columns.clip(0) for own in itertools.product(range(3), repeat=6)
    )
    best = min(rivals, key=lambda x: (METRIC * (x - columns) ** 2).sum())
    np.testing.assert_array_equal(backend.get(nearest), best)


@pytest.mark.parametrize("strength", [0.01, 1, 100])
def test_sparsity(backend, strength):
    column = normal(6)

    def cost(x):
        return ((x - column) ** 2).sum() + strength * np.abs(x).sum() ** 2 / 6

    def on_support(support):
        signs = np.sign(column) * support
        return np.linalg.solve(np.eye(6) + strength / 6 * np.outer(signs, signs), column * support)

    best = min(map(on_support, itertools.product((0, 1), repeat=6)), key=cost)
    shrunk = backend.get(
        sparsity.shrunk(backend.put(column[:, None]), backend.put(np.float64(strength)))
    )
    np.testing.assert_allclose(shrunk[:, 0], best, atol=1e-12)


def test_smoothness(backend):
    coords, column = np.cumsum(np.random.default_rng(0).random(9) + 0.1), normal((9, 1))
    on_host, smoother = (Smoother(coords, 0.3, like) for like in (column, backend.put(column)))
    best = minimize(
        lambda x: ((x - column[:, 0]) ** 2).sum() + 0.3 * on_host.penalty(x[:, None]).item(),
        np.zeros(9),
        tol=1e-9,
    )
    np.testing.assert_allclose(
        backend.get(smoother.shrunk(backend.put(column)))[:, 0], best.x, atol=1e-5
    )


def test_the_roughness_is_the_integral_of_the_squared_second_derivative():
    coords = np.sort(np.random.default_rng(0).uniform(0, 1, 400) ** 2)
    coords = np.linspace(0, 1, 400) + 0.5 * coords
    penalty = Smoother(coords, 1, coords).penalty
    spacing, span = np.diff(coords).mean(), np.ptp(coords)
    assert penalty((3 * coords - 1)[:, None]).item() < 1e-18
    expected = (400 / np.pi**2) ** 2 * 4 * span * spacing**3
    assert penalty(coords[:, None] ** 2).item() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_parallel_columns_are_merged_without_changing_the_model(count, dtype):
    tied = [normal((5, 4), 0, dtype) * normal(4, n + 1, dtype) for n in range(count)]
    factor, sign = symmetry.merged(tied)
    np.testing.assert_allclose(sign * factor**count, np.prod(tied, axis=0))
