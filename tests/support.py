"""Test tensors, and errors recomputed outside the library."""

import tracemalloc

import numpy as np

from gpucpd.backend.transfer import to_host


def normal(shape, seed=0, dtype=np.float64):
    rng = np.random.default_rng(seed)
    cells = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        cells = cells + 1j * rng.standard_normal(shape)
    return cells.astype(dtype)


def reconstruct(weights, factors):
    """The dense tensor of a CP model, in double precision."""
    tensor = to_host(weights).astype(np.float64)
    for factor in factors:
        tensor = tensor[..., None, :] * to_host(factor)
    return tensor.sum(axis=-1)


def low_rank(shape, rank, seed=0, dtype=np.float64, noise=0.0, uniform=False):
    """Exact rank `rank`, plus Gaussian noise of `noise` times its norm."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((n, rank)) if uniform else normal((n, rank), rng, dtype) for n in shape]
    tensor = reconstruct(np.ones(rank), factors)
    if noise:
        cells = normal(shape, rng, dtype)
        tensor = tensor + noise * np.linalg.norm(tensor) / np.linalg.norm(cells) * cells
    return tensor.astype(dtype)


def true_error(tensor, model, mask=True):
    """‖T − model‖ / ‖T‖ on the observed cells, at any scale."""
    weights, factors = model
    tensor = np.where(mask, tensor, 0) * np.float64(1)
    scale = np.abs(tensor).max() or 1.0
    residual = (tensor / scale - reconstruct(to_host(weights) / np.float64(scale), factors)) * mask
    return np.linalg.norm(residual) / (np.linalg.norm(tensor / scale) or 1.0)


def random_factors(shape, rank, seed=0, dtype=np.float64):
    rng = np.random.default_rng(seed)
    return [normal((size, rank), rng, dtype) for size in shape]


def stored_as(tensor, axes):
    """The same cells, with the axes in this order in memory, the slowest first."""
    return np.ascontiguousarray(tensor.transpose(axes)).transpose(np.argsort(axes))


def member(result, index):
    """The model of one tensor of a stack."""
    return to_host(result.weights)[index], [to_host(factor)[index] for factor in result.factors]


def assert_close(actual, expected, tol=1e-10):
    """Equal in shape, and in value to `tol` times the largest expected entry."""
    actual, expected = to_host(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * np.abs(expected).max())


def assert_normal_form(model):
    """Finite, unit columns, descending weights, and a positive peak in all modes but one."""
    weights, factors = to_host(model[0]), [to_host(factor) for factor in model[1]]
    slack = 100 * np.finfo(weights.dtype).eps
    assert weights.dtype.kind == "f"
    assert np.isfinite(weights).all()
    assert (weights >= 0).all()
    assert (np.diff(weights) <= 0).all()
    for factor in factors:
        np.testing.assert_allclose(np.linalg.norm(factor, axis=-2), 1, rtol=slack)
    upright = [(f.real.max(axis=-2) >= np.abs(f).max(axis=-2) - slack).all() for f in factors]
    assert sum(upright) >= len(factors) - 1


def with_peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def thin_out_strict(items, folder):
    """Keep a third of each test's cases on array-api-strict, among the items under `folder`.

    That library is slow, and judges which calls are made, which most cases of a test share.
    """
    cases, dropped = {}, set()
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        if params.get("backend") == "strict" and item.path.is_relative_to(folder):
            cases.setdefault(item.function, []).append(item)
    for turn, group in enumerate(cases.values()):
        dropped.update(set(group) - set(group[turn % min(len(group), 3) :: 3]))
    items[:] = [item for item in items if item not in dropped]
