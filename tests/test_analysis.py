"""Core consistency, the match score and the choice of a rank."""

import itertools
import math
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import gpucpd
from gpucpd.analysis.suggestion import Data, Row, suggest
from gpucpd.operands.operand import Operand
from tests.support import low_rank, normal, reconstruct


def model_and_data(shape, rank, dtype=np.float64, noise=0.3):
    factors = [normal((size, rank), 10 + n, dtype) for n, size in enumerate(shape)]
    weights = np.linspace(3, 1, rank)
    tensor = reconstruct(weights, factors) + noise * normal(shape, 1, dtype)
    return (weights, factors), tensor.astype(dtype)


def literal_consistency(tensor, model):
    """One least-squares problem in the whole Kronecker product, for the core nearest to I."""
    weights, factors = model
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    share = (weights * np.prod(lengths, axis=0)) ** (1 / tensor.ndim)
    design = reduce(np.kron, [f / n * share for f, n in zip(factors, lengths, strict=True)])
    identity = np.zeros((len(weights),) * tensor.ndim)
    np.fill_diagonal(identity, 1)
    change = np.linalg.lstsq(design, tensor.ravel() - design @ identity.ravel())[0]
    return 100 * (1 - np.linalg.norm(change) ** 2 / len(weights))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 7), (5, 2, 6), (4, 5, 1, 4)])
def test_core_consistency_is_the_literal_one(backend, shape, dtype):
    model, tensor = model_and_data(shape, 3, dtype)
    loss = 100 - gpucpd.core_consistency(backend.put(np.asfortranarray(tensor)), model)
    assert loss > 0.01
    rel = 1e-3 if dtype is np.float32 else 1e-9
    assert loss == pytest.approx(100 - literal_consistency(tensor, model), rel=rel)


def test_core_consistency_fills_gaps_from_the_model(backend):
    model, tensor = model_and_data((6, 5, 7), 3)
    seen = normal(tensor.shape, 2) < 0.5
    expected = literal_consistency(np.where(seen, tensor, reconstruct(*model)), model)
    with_nan, junk = (backend.put(np.where(seen, tensor, fill)) for fill in (np.nan, 1e3))
    assert gpucpd.core_consistency(with_nan, model) == pytest.approx(expected, abs=1e-9)
    masked = gpucpd.core_consistency(junk, model, mask=backend.put(seen))
    assert masked == pytest.approx(expected, abs=1e-9)


def test_core_consistency_of_files_and_chunks_and_at_any_scale(tmp_path):
    import dask.array

    (weights, factors), tensor = model_and_data((6, 5, 7), 3)
    expected = pytest.approx(literal_consistency(tensor, (weights, factors)), abs=1e-9)
    np.save(tmp_path / "t.npy", tensor)
    for stored in (gpucpd.load(tmp_path / "t.npy"), dask.array.from_array(tensor, (4, 3, 7))):
        assert gpucpd.core_consistency(stored, (weights, factors)) == expected
    assert gpucpd.core_consistency(-1e200 * tensor, (-1e200 * weights, factors)) == expected


def test_a_large_core_is_summed_in_slabs(monkeypatch):
    model, tensor = model_and_data((9,) * 6, 12, noise=3)
    cores, project = [], Operand.project

    def recording(self, bases):
        cores.append(math.prod(basis.shape[-1] for basis in bases.values()))
        return project(self, bases)

    monkeypatch.setattr(Operand, "project", recording)
    in_slabs = gpucpd.core_consistency(tensor, model, memory_limit="8MB")
    assert sum(cores) == tensor.size
    assert max(cores) < tensor.size / 8
    residual = tensor - reconstruct(*model)
    lengths = [np.linalg.norm(factor, axis=0) for factor in model[1]]
    share = (model[0] * np.prod(lengths, axis=0)) ** (1 / 6)
    for factor, length in zip(model[1], lengths, strict=True):
        residual = np.tensordot(residual, np.linalg.pinv(factor / length * share), (0, 1))
    assert 100 - in_slabs == pytest.approx(100 * np.linalg.norm(residual) ** 2 / 12)


def test_exact_models_are_consistent_whatever_their_rank():
    model, tensor = model_and_data((3, 2, 2, 2, 2, 2, 2, 2), 40, noise=0)
    assert gpucpd.core_consistency(tensor, model) == pytest.approx(100)
    zeros = np.zeros((3, 4, 5))
    assert gpucpd.core_consistency(zeros, gpucpd.cpd(zeros, 2)) == 100


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ((None, [np.ones((3, 2)), np.ones((5, 2))]), r"\(3, 5\)"),
        ((None, [np.ones((3, 2)), np.ones((4, 1))]), "a column for each component"),
        ((None, [np.ones((3, 2)), None]), "two or more factor matrices"),
        ((np.ones(3), [np.ones((3, 2)), np.ones((4, 2))]), "weights of shape"),
        ((None, [np.ones((5, 3, 2)), np.ones((5, 4, 2))]), "stack"),
        ((None, [np.ones((3, 2)), np.full((4, 2), np.nan)]), "NaN"),
        ((None, [np.ones((3, 2)), np.full((4, 2), 1j)]), "complex"),
        (np.ones((3, 4)), "pair"),
    ],
)
def test_a_bad_model_is_named(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpucpd.core_consistency(np.ones((3, 4)), model)
    if message != "complex":
        with pytest.raises((ValueError, TypeError), match=message):
            gpucpd.match_score((None, [np.ones((3, 2)), np.ones((4, 2))]), model)


def test_match_score_is_blind_to_order_scale_and_phase(backend):
    (weights, factors), _ = model_and_data((6, 5, 7), 4, np.complex128)
    disguised = [f[:, [2, 0, 3, 1]] * normal(4, n, complex) for n, f in enumerate(factors)]
    other = (None, [backend.put(factor) for factor in disguised])
    assert gpucpd.match_score((weights, factors), other) == pytest.approx(1)


@pytest.mark.parametrize("rank", [3, 5])
def test_match_score_takes_the_best_of_all_pairings(rank):
    a, b = ([normal((4, r), seed + n) for n in range(3)] for r, seed in ((rank, 0), (5, 7)))

    def congruence(r, s):
        pairs = [(x[:, r], y[:, s]) for x, y in zip(a, b, strict=True)]
        return math.prod(abs(x @ y) / np.linalg.norm(x) / np.linalg.norm(y) for x, y in pairs)

    best = max(
        np.mean([congruence(r, s) for r, s in enumerate(chosen)])
        for chosen in itertools.permutations(range(5), rank)
    )
    assert gpucpd.match_score((None, a), (None, b)) == pytest.approx(best)
    assert gpucpd.match_score((None, b), (None, a)) == pytest.approx(best)


def test_match_score_takes_tensorly_models_and_zero_columns():
    from tensorly.cp_tensor import CPTensor

    model, tensor = model_and_data((6, 5, 7), 2, noise=0)
    assert gpucpd.match_score(CPTensor(model), gpucpd.cpd(tensor, 2)) == pytest.approx(1)
    half_zero = (None, [factor * [1, 0] for factor in model[1]])
    assert gpucpd.match_score(half_zero, half_zero) == pytest.approx(1)
    assert gpucpd.match_score(half_zero, model) == pytest.approx(0.5)


def test_scan_finds_an_exact_rank_on_every_backend(backend):
    scan = gpucpd.scan_ranks(backend.put(low_rank((6, 7, 8), 2)), [2, 2], n_starts=2)
    assert [row.rank for row in scan.rows] == [2]
    assert scan.suggested_rank == 2
    assert scan.rows[0][1:] == pytest.approx((0, 100, 1, False), abs=1e-6)
    assert "Suggested rank 2: it is the lowest" in str(scan)


def test_scan_honours_gaps_and_bounds():
    tensor = low_rank((6, 7, 8), 2, uniform=True)
    seen = normal(tensor.shape, 5) < 1
    scan = gpucpd.scan_ranks(np.where(seen, tensor, 1e3), [2], mask=seen, n_starts=2)
    assert scan.rows[0].rel_error < 1e-10
    scan = gpucpd.scan_ranks(-tensor, [1], nonneg=True, n_starts=2)
    assert scan.rows[0].rel_error == pytest.approx(1)


def test_scan_sees_through_noise():
    scan = gpucpd.scan_ranks(low_rank((12, 11, 10), 2, noise=0.2), [3, 2, 1], n_starts=2)
    assert scan.suggested_rank == 2
    assert "noise" in scan.reason


def test_scan_marks_degeneracy_and_does_not_warn():
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1
    scan = gpucpd.scan_ranks(tensor, [2], n_starts=2)
    assert scan.rows[0].degenerate
    assert scan.suggested_rank is None


def test_scan_suggests_nothing_for_noise_or_zeros():
    assert gpucpd.scan_ranks(normal((10, 10, 10)), [1], n_starts=2).suggested_rank is None
    with pytest.raises(ValueError, match="is zero"):
        gpucpd.scan_ranks(np.zeros((3, 4, 5)), [1, 2])


def test_scan_of_a_matrix_does_not_ask_its_starts_to_agree():
    scan = gpucpd.scan_ranks(low_rank((12, 9), 2), range(1, 4), n_starts=2)
    assert scan.suggested_rank == 2


@pytest.mark.parametrize(
    ("errors", "cores", "agreements", "rank", "reason"),
    [
        ([0.6, 0.3, 0.1, 0.09999], [100, 99, -40, 0], [1, 1, 1, 0], 3, "pure noise"),
        ([0.6, 0.3, 0.02, 0.017], [100, 99, 99, 95], [1, 1, 1, 1], 3, "15-fold"),
        ([0.6, 0.4, 0.3, 0.2], [100, 99, 30, -5], [1, 1, 1, 1], 2, "a consistent core"),
        ([0.6, 0.4, 0.3, 0.2], [100, 99, 99, 99], [1, 1, 1, 0.5], 3, "a consistent core"),
        ([0.6, 0.4, 0.3, 0.2], [100, 99, 99, 99], [1, 1, 1, 1], 4, "try higher"),
        ([0.6, 0.4, 0.0, 0.0], [100, 99, 100, 100], [1, 1, 0.3, 0.3], 2, "not unique"),
        ([0.6, 0.4, 0.3, 0.29], [100, -9, -99, -999], [1, 1, 1, 1], 3, "not consistent"),
        ([0.6, 0.58], [100, 10], [1, 1], 1, "no higher rank"),
        ([0.6, 0.4], [100, 100], [0.5, 0.5], None, "try lower"),
    ],
)
def test_the_rule(errors, cores, agreements, rank, reason):
    rows = list(map(Row, itertools.count(1), errors, cores, agreements, itertools.repeat(False)))
    suggested, why = suggest(rows, Data((30, 30, 30), 30**3, 2e-16))
    assert suggested == rank
    assert reason in why


@pytest.mark.parametrize("ranks", [5, "1-3", [], [0], [2.5], [10**9], itertools.count(1)])
def test_bad_ranks_are_refused(ranks):
    with pytest.raises((ValueError, TypeError), match="rank"):
        gpucpd.scan_ranks(np.ones((3, 4, 5)), ranks)


def test_amino_acids_are_found_in_their_concentrations(real_data):
    tensor = gpucpd.load(real_data / "claus.mat")
    result = gpucpd.cpd(tensor, 3, nonneg=True)
    assert result.rel_error <= 0.025142
    truth = np.asarray(gpucpd.load(real_data / "claus.mat", variable="y"))
    correlations = np.corrcoef(truth.T, result.factors[0].T)[:3, 3:]
    assert sorted(correlations.argmax(axis=1)) == [0, 1, 2]
    assert correlations.max(axis=1).min() > 0.998
    percent = gpucpd.core_consistency(tensor, result)
    assert percent > 99
    assert percent == pytest.approx(literal_consistency(np.asarray(tensor), result), abs=1e-8)


def test_importing_the_package_leaves_the_rest_for_later():
    script = "import sys, gpucpd; print(*sys.modules)"
    root = Path(gpucpd.__file__).parents[1]
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True).split()
    packages = {name.partition(".")[0] for name in loaded} - sys.stdlib_module_names
    assert not packages & {"scipy", "tqdm", "matplotlib", "cupy", "torch", "dask", "h5py", "zarr"}
    assert not {"gpucpd.io", "gpucpd.analysis", "gpucpd.cli"} & set(loaded)
    assert set(gpucpd.__all__) <= set(dir(gpucpd))
    assert all(getattr(gpucpd, name).__name__ == name for name in gpucpd.__all__)
