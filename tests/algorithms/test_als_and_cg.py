"""ALS and CG against their transcriptions; gradients and the line search."""

import numpy as np
import pytest
from numpy.linalg import norm

import gpucpd
from gpucpd.linalg.polynomial import global_minimiser
from gpucpd.solvers.cg import line_polynomial
from tests import oracles
from tests.algorithms.operands import operand_of, single
from tests.support import assert_close, low_rank, normal, random_factors, reconstruct, stored_as

SHAPES = [(5, 4), (4, 5, 3), (3, 4, 2, 3), (2, 3, 2, 3, 2)]


def moved(factors, steps, length):
    return [factor + length * step for factor, step in zip(factors, steps, strict=True)]


@pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")
@pytest.mark.parametrize(
    ("shape", "axes", "noise"),
    [
        ((6, 5), (0, 1), 0.1),
        ((4, 5, 6), (0, 1, 2), 0.0),
        ((6, 3, 5), (2, 1, 0), 100.0),
        ((3, 5, 4, 3), (2, 0, 3, 1), 0.1),
        ((3, 2, 4, 3, 3), (0, 1, 2, 3, 4), 0.1),
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["als", "cg"])
def test_history_equals_the_transcription(backend, method, shape, axes, noise, dtype):
    tensor = low_rank(shape, 3, 1, dtype, noise)
    # CG depends on how a weight is shared between the modes, and ours shares it equally.
    share = norm(tensor) ** (1 / len(shape))
    start = [share * factor / norm(factor, axis=0) for factor in random_factors(shape, 3, 2, dtype)]
    models = list(map(oracles.full, oracles.first(8, getattr(oracles, method)(tensor, start))))
    stored = backend.put(stored_as(tensor, axes))
    result = getattr(gpucpd, method)(stored, 3, init=(None, start), tol=0, max_iter=8)
    assert_close(result.history, [norm(tensor - model) / norm(tensor) for model in models], 1e-8)
    assert_close(reconstruct(*result), models[-1], 1e-7)


@pytest.mark.parametrize("masked", [False, True], ids=["complete", "masked"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_gradient_equals_finite_differences(backend, shape, masked, dtype):
    mask = normal((1, *shape), 1) > -0.5 if masked else None
    operand, (tensor,) = operand_of(backend, normal((1, *shape), 2, dtype), mask=mask)
    factors = random_factors(shape, 2, 3, dtype)

    def loss(model):
        return norm((oracles.full(model) - tensor) * (mask[0] if masked else 1)) ** 2 / 2

    descent, error = operand.descent(single(backend, factors), direct=False)
    assert backend.get(error)[0, 0] ** 2 / 2 == pytest.approx(loss(factors), rel=1e-12)
    for mode, factor in enumerate(factors):
        slopes = np.zeros_like(factor)
        for entry in np.ndindex(factor.shape):
            for unit in (1, 1j)[: 1 + np.iscomplexobj(factor)]:
                steps = [np.zeros_like(f) for f in factors]
                steps[mode][entry] = unit
                ahead, behind = (loss(moved(factors, steps, h)) for h in (1e-4, -1e-4))
                slopes[entry] += unit * (ahead - behind) / 2e-4
        assert_close(-backend.get(descent[mode])[0, 0], slopes, 1e-8)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_line_search_beats_a_dense_scan(backend, shape, dtype):
    operand, (tensor,) = operand_of(backend, normal((1, *shape), 0, dtype))
    scan = np.linspace(-4, 4, 161)
    for seed in range(4):
        factors, steps = (random_factors(shape, 2, 2 * seed + k, dtype) for k in (1, 2))
        line = line_polynomial(operand, single(backend, factors), single(backend, steps))
        coefficients = backend.get(line)[0, 0]
        lengths = np.append(scan, global_minimiser(coefficients))
        losses = [norm(tensor - oracles.full(moved(factors, steps, mu))) ** 2 for mu in lengths]
        assert_close(np.polyval(coefficients[::-1], lengths) + 1, losses)
        assert losses[-1] <= min(losses[:-1])


@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [
        ([0, -20, 16, -13 / 3, 1 / 4], 10),  # the slope is (μ − 1)(μ − 2)(μ − 10)
        ([0, 4, 1, 0, 0], -2),
        ([0, -2e-30, 1, 0, 1], 1e-30),
        ([3, 0, 0, 0, 0], 0),
        ([0, np.nan, np.inf, 0, 1], 0),
    ],
    ids=["far minimum", "no leading term", "tiny step", "constant", "overflow"],
)
def test_global_minimiser(coefficients, expected):
    least = global_minimiser(np.array(coefficients, float))
    assert least == pytest.approx(expected, rel=1e-10, abs=0)
