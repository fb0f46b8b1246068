"""THOSVD, SeROAP and CE against their transcriptions, and the paper's propositions."""

import numpy as np
import pytest
from numpy.linalg import norm

import gpucpd
from gpucpd.linalg.lanczos import EIGH_SIZE, Hermitian
from tests import oracles
from tests.algorithms.operands import operand_of
from tests.support import assert_close, low_rank, normal, reconstruct, stored_as

LONG = EIGH_SIZE + 6
MATRIX_FREE = (2100, 5, 6)
SHAPES = [
    (3, 4, 5),
    (4, 4, 4),
    (3, 5, 2, 4),
    (2, 3, 4, 3, 2),
    (EIGH_SIZE, 9, 8),
    (9, EIGH_SIZE + 1, 8),
    (LONG, LONG + 1, 3),
    (2, LONG, 2, LONG),
    (3, 2, 4, 3, LONG),
    MATRIX_FREE,
]
METHODS = ["thosvd", "seroap"]


def test_the_shapes_reach_both_forms_of_gram_matrix(backend):
    def gram(shape):
        return operand_of(backend, normal((1, *shape)))[0].gram(0)

    assert isinstance(gram(MATRIX_FREE), Hermitian)
    assert gram((LONG, 9, 8)).shape[-2:] == (LONG, LONG)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_direct_method_equals_its_transcription_on_pure_noise(backend, method, shape, dtype):
    tensor = normal(shape, 1, dtype)
    expected = getattr(oracles, method)(tensor)
    result = getattr(gpucpd, method)(backend.put(tensor))
    assert_close(reconstruct(*result), expected, 1e-8)
    assert result.rel_error == pytest.approx(norm(tensor - expected) / norm(tensor), abs=1e-12)


def test_seroap_with_lanczos_at_both_levels():
    tensor = normal((LONG, LONG + 1, LONG + 2))
    assert_close(reconstruct(*gpucpd.seroap(tensor)), oracles.seroap(tensor), 1e-8)


@pytest.mark.parametrize("axes", [(3, 2, 1, 0), (2, 0, 3, 1)], ids=["fortran", "permuted"])
@pytest.mark.parametrize("shape", [(3, 4, 4, 2), (3, 400, 4, 6)], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_direct_method_is_blind_to_layout(backend, method, shape, axes, dtype):
    tensor = low_rank(shape, 3, dtype=dtype, noise=0.3)
    result = getattr(gpucpd, method)(backend.put(stored_as(tensor, axes)))
    assert_close(reconstruct(*result), getattr(oracles, method)(tensor))


def test_the_appendix_example(backend):
    unfolding = np.array([[1, -1, 0, 1, 3, 1j, 0, 1], [0, 1, -1j, 1, 1, 0, 2, -2j]])
    printed = np.array(
        [
            [0.5373 - 0.0992j, 0.2696 - 0.1010j],
            [0.1329 + 0.0653j, 0.0750 + 0.0216j],
            [0.1981 - 0.0830j, 0.0951 - 0.0613j],
            [0.0565 + 0.0140j, 0.0306 + 0.0020j],
            [1.6851 + 0.1360j, 0.8868 - 0.0849j],
            [0.3446 + 0.3020j, 0.2066 + 0.1249j],
            [0.6585 - 0.0886j, 0.3335 - 0.1067j],
            [0.1576 + 0.0872j, 0.0898 + 0.0307j],
        ]
    ).T
    tensor = unfolding.reshape(2, 2, 2, 2, order="F")
    assert np.abs(oracles.unfold(oracles.seroap_as_printed(tensor), 0) - printed).max() < 1e-4

    ours = gpucpd.seroap(backend.put(tensor))
    assert np.abs(oracles.unfold(reconstruct(*ours), 0) / 1.527543 - printed).max() < 1e-4
    assert ours.rel_error * norm(tensor) == pytest.approx(3.786412, abs=1e-6)
    truncated = gpucpd.thosvd(backend.put(tensor))
    assert truncated.rel_error * norm(tensor) == pytest.approx(4.293979, abs=1e-6)


@pytest.mark.parametrize("shape", [(2, 2, 2), (3, 4, 5), (3, 4, 20), (3, 20, 20)], ids=str)
def test_seroap_is_never_worse_than_thosvd_at_order_3(backend, shape, dtype):
    stack = backend.put(normal((100, *shape), 2, dtype))
    gain = gpucpd.thosvd(stack, batched=True).rel_error
    gain -= gpucpd.seroap(stack, batched=True).rel_error
    assert gain.min() > -1e-14
    assert gain.mean() > 1e-3


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((3, 4, 5), (0, 1, 2)),
        ((5, 4, 3), (2, 1, 0)),
        ((4, 6, 5), (1, 2, 0)),
        ((2, 3, 40), (0, 1, 2)),
        ((3, 2, 40), (2, 1, 0)),
        ((3, LONG, LONG + 1), (0, 1, 2)),
        ((LONG, 3, LONG + 1), (0, 1, 2)),
    ],
    ids=str,
)
def test_ce_equals_the_coupled_eigenproblems(backend, shape, axes, dtype):
    tensor = normal(shape, 3, dtype)
    fibre = oracles.seroap(tensor)[:, 0, 0]
    models, for_y, for_x = zip(
        *oracles.first(4, oracles.ce(tensor, fibre / norm(fibre))), strict=True
    )
    result = gpucpd.ce(backend.put(stored_as(tensor, axes)), tol=0, max_iter=4)
    assert_close(result.history, [norm(tensor - model) / norm(tensor) for model in models])
    assert_close(result.history, np.sqrt(1 - np.array(for_x) / norm(tensor) ** 2))
    assert_close(reconstruct(*result), models[-1], 1e-8)
    assert np.diff(np.ravel([for_y, for_x], order="F")).min() > -1e-11


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 3, 9)], ids=["plain", "reduced"])
@pytest.mark.parametrize("method", METHODS)
def test_ce_never_worsens_its_start(backend, method, shape, dtype):
    stack = backend.put(normal((50, *shape), 4, dtype))
    start = getattr(gpucpd, method)(stack, batched=True)
    history = gpucpd.ce(stack, init=start, tol=0, max_iter=10, batched=True).history
    assert np.diff(history, axis=0, prepend=start.rel_error[None]).max() < 1e-14
    assert (history[-1] < start.rel_error - 1e-4).any()


def test_ce_ends_at_a_stationary_point(backend, dtype):
    tensor = normal((4, 5, 3), 5, dtype)
    weights, factors = gpucpd.ce(backend.put(tensor)).to_numpy()
    slopes = oracles.gradient(tensor, [factors[0] * weights, *factors[1:]])
    assert max(map(norm, slopes)) < 1e-5 * weights[0] ** 2


def test_ce_starts_where_the_first_fibre_is_zero(backend):
    tensor = low_rank((3, 4, 5), 1)
    tensor[:, 0] = tensor[:, :, 0] = 0
    assert gpucpd.ce(backend.put(tensor)).rel_error < 1e-14


@pytest.mark.parametrize("start", ["seroap", "random", "given"])
def test_reducing_a_long_third_mode_changes_nothing(backend, start, dtype, monkeypatch):
    tensor = normal((3, 4, 50), 6, dtype)
    init = {"seroap": None, "random": "random", "given": gpucpd.thosvd(tensor)}[start]
    reduced = gpucpd.ce(backend.put(tensor), init=init, tol=0, max_iter=5)
    monkeypatch.setattr("gpucpd.rank1.ce._LARGEST_REDUCTION", 0)
    plain = gpucpd.ce(backend.put(tensor), init=init, tol=0, max_iter=5)
    assert_close(reduced.history, plain.history)
    assert_close(reconstruct(*reduced), reconstruct(*plain))
