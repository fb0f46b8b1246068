"""Launches bound a GPU: how many an iteration makes, and that a larger stack makes no more."""

from functools import partial

import numpy as np
import pytest

import gpucpd
from gpucpd.linalg import small
from gpucpd.linalg.lanczos import dominant_eigenvector, dominant_pair
from tests.residency import counts
from tests.residency.simulator.machine import machine
from tests.support import low_rank, normal


def test_the_table_in_the_manual_is_true(xp):
    documented = counts.TABLE.search(counts.PAGE.read_text("utf-8"))[0]
    assert documented == counts.table(xp), "run `python -m tests.residency.counts`"


@pytest.mark.parametrize("name", counts.WHOLE_CALLS)
def test_the_whole_calls_in_the_manual_are_true(xp, name):
    """To within a quarter, as the manual says: rounding can add iterations or save some."""
    if "Pines" in name:
        pytest.importorskip("tensorly", reason="TensorLy is not installed")
    (documented, time), (counted, size) = counts.documented(name), counts.whole_call(xp, name)
    assert documented == pytest.approx(counted, rel=0.25), "run `python -m tests.residency.counts`"
    assert time == counts.estimate(documented, size)


@pytest.mark.parametrize("shape", [(8, 9, 10), (40, 36, 34), counts.LONG, (600, 530, 3)], ids=str)
@pytest.mark.parametrize(("rank", "members"), [(1, 1), (3, 2)])
def test_a_sweep_with_ce_takes_at_most_100_operations_a_component(xp, shape, rank, members):
    solver = partial(gpucpd.dcpd, rank=rank, rank1="ce")
    assert counts.per_iteration(xp, solver, shape, members).operations <= 100 * rank


@pytest.mark.parametrize(("rank1", "most"), [("seroap", 850), ("thosvd", 1250)])
def test_long_modes_keep_a_sweep_short(xp, rank1, most):
    solver = partial(gpucpd.dcpd, rank=3, rank1=rank1)
    assert counts.per_iteration(xp, solver, counts.LONG).operations <= most


@pytest.mark.parametrize("name", counts.SOLVERS)
def test_one_small_read_and_no_more_work_for_a_larger_stack(xp, name):
    few, many = (counts.per_iteration(xp, counts.SOLVERS[name], (5, 4, 3), n) for n in (2, 24))
    assert few.reads == many.reads == 1
    assert many.uploads <= 1
    # Where only some members keep their new model, a mask goes up and picks from each factor.
    picking = 3 * (many.uploads - few.uploads)
    assert many.operations == few.operations + picking


@pytest.mark.parametrize("name", ["`best_rank1`", "`cpd`, Gauss-Newton"])
def test_more_starts_make_no_more_launches(xp, name):
    few, many = (
        counts.per_iteration(xp, counts.SOLVERS[name], (5, 4, 3), n_starts=n) for n in (2, 16)
    )
    assert few.reads == many.reads == 1
    assert few.operations == many.operations


def test_lanczos_makes_no_transfer_and_no_more_launches_for_a_larger_stack(xp):
    def launches(members):
        matrices = xp.asarray(normal((members, 66, 70)))
        before = machine.operations
        with machine.sealed():
            dominant_pair(matrices), dominant_pair(matrices, steps=4)
        return machine.operations - before

    assert launches(2) == launches(9)


@pytest.mark.parametrize("solver", [gpucpd.als, gpucpd.cg, gpucpd.dcpd])
def test_a_whole_fit_reads_once_an_iteration(xp, solver):
    """Besides, it reads the norm, the first error taken from the residual, and the overlaps."""
    result = solver(xp.asarray(low_rank((7, 6, 5), 2)), 2, tol=0, max_iter=10)
    assert len(machine.reads) <= result.n_iter + 3
    assert max(machine.reads) <= 8 * 8


def test_the_default_strategy_reads_its_core_once_and_little_else(xp):
    result = gpucpd.cpd(xp.asarray(low_rank((30, 28, 26), 2, noise=0.1)), 2)
    assert result.converged
    assert len(machine.reads) <= result.n_iter + 8
    *others, core = sorted(machine.reads)
    assert core == 8 * 7**3
    assert max(others) <= 8 * 8


@pytest.mark.parametrize("offset", [0, 10, 1e5])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_squaring_finds_the_eigenvector(xp, dtype, offset):
    """The Gram matrix of noise has narrow gaps, and far from zero if the other modes are long."""
    noise = normal((3, 80, 80), dtype=dtype)
    gram = noise @ noise.conj().mT / 80 + offset * np.eye(80)
    exact = np.linalg.eigh(gram)[1][..., -1]
    found = dominant_eigenvector(xp.asarray(gram)).get()
    distance = np.linalg.norm(found - np.vecdot(exact, found)[:, None] * exact, axis=-1)
    assert distance.max() < 1e-7


@pytest.mark.parametrize("scale", [0, 1e-25, 1e-12, 1])
def test_squaring_is_safe_at_breakdown(xp, scale):
    grams = scale * np.stack([np.eye(70), np.ones((70, 70))]).astype(np.float32)
    found = dominant_eigenvector(xp.asarray(grams)).get()
    np.testing.assert_allclose(np.linalg.norm(found, axis=-1), 1, rtol=1e-5)
    if scale >= 1e-12:
        np.testing.assert_allclose(np.abs(found[1]), 70**-0.5, rtol=1e-4)


def test_a_huge_stack_of_eigenproblems_is_cut_up(xp, monkeypatch):
    machine.eigh_limit = 4
    monkeypatch.setattr(small, "_EIGH_CELLS", 4 * 32**2)
    noise = normal((5, 2, 3, 3))
    grams = noise @ noise.mT
    values, vectors = (part.get() for part in small.eigh(xp.asarray(grams)))
    np.testing.assert_allclose(grams @ vectors, vectors * values[..., None, :], atol=1e-12)
