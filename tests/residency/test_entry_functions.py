"""Every entry function keeps CuPy's rules, stays on its device, and agrees with NumPy."""

import math
from functools import partial

import array_api_strict
import numpy as np
import pytest

import gpucpd
from gpucpd.backend.transfer import to_host
from gpucpd.operands import dense
from gpucpd.solvers.cg import ConjugateGradient
from gpucpd.solvers.dcpd import Deflation
from gpucpd.solvers.loop import Solver
from tests.residency.simulator.machine import Device, machine
from tests.support import low_rank, normal, true_error

pytestmark = pytest.mark.filterwarnings(
    "ignore::gpucpd.ConvergenceWarning", "ignore::gpucpd.DegeneracyWarning"
)

ENTRIES = {
    "cpd": partial(gpucpd.cpd, rank=2, max_iter=6),
    "als": partial(gpucpd.als, rank=2, max_iter=2),
    "cg": partial(gpucpd.cg, rank=2, max_iter=2),
    **{
        f"dcpd-{name}": partial(gpucpd.dcpd, rank=2, rank1=name, max_iter=2)
        for name in ("seroap", "thosvd", "ce", "als")
    },
    "thosvd": gpucpd.thosvd,
    "seroap": gpucpd.seroap,
    "ce": partial(gpucpd.ce, max_iter=2),
    "best_rank1": partial(gpucpd.best_rank1, n_starts=2, max_iter=2),
}

# Large enough to be compressed, and for a copy of it to stand out from the thin arrays.
SHAPE = (30, 28, 26)


def noisy(shape=SHAPE, dtype=np.float64, seed=0):
    return low_rank(shape, 2, seed, dtype, noise=0.3)


def stack(shape, dtype=np.float64):
    return np.stack([noisy(shape, dtype, seed) for seed in range(2)])


TENSORS = {
    "complex, Fortran order": lambda: np.asfortranarray(noisy(dtype=np.complex128)),
    "complex stack": lambda: stack(SHAPE, np.complex128),
}


@pytest.fixture(autouse=True)
def sealed_steps(monkeypatch):
    """No step may read or upload, but CG's: it reads its line polynomial in the loop's stead."""

    def seal(kind):
        if "step" in vars(kind) and kind is not ConjugateGradient:
            monkeypatch.setattr(kind, "step", machine.sealed()(kind.step))
        for subclass in kind.__subclasses__():
            seal(subclass)

    seal(Solver)


@pytest.fixture
def small_workspace(xp, monkeypatch):
    """Treat a small tensor as a large one: the card has room for a quarter of it at a time."""
    monkeypatch.setattr(dense, "_DEVICE_WORKSPACE", 1)
    machine.free_bytes = 2 * 16 * math.prod(SHAPE)


def on_second_gpu(xp, function, tensor, copies=True, **options):
    """Fit a tensor of GPU 1 while GPU 0 is current, and check the result against the tensor."""
    given = xp.asarray(tensor, device=Device(1))
    machine.copy_limit = np.inf if copies else tensor.size // 2
    result = function(given, **options)
    machine.copy_limit = np.inf

    assert machine.device == 0
    assert np.array_equal(given.get(), tensor, equal_nan=True)
    assert result.weights.dtype == tensor.real.dtype
    assert all(factor.dtype == tensor.dtype for factor in result.factors)
    assert all(array.device == Device(1) for array in (result.weights, *result.factors))
    weights, factors = result.to_numpy()
    cells = np.nan_to_num(tensor)
    observed = ~np.isnan(tensor) & (to_host(options.get("mask", np.True_)) == 1)
    members = range(len(tensor)) if options.get("batched") else [...]
    errors = [
        true_error(cells[k], (weights[k], [f[k] for f in factors]), observed[k]) for k in members
    ]
    np.testing.assert_allclose(result.rel_error, errors, atol=np.finfo(tensor.dtype).eps ** 0.6)
    return result


@pytest.mark.parametrize("kind", TENSORS)
@pytest.mark.parametrize("entry", ENTRIES)
def test_no_copy_of_the_tensor(xp, small_workspace, entry, kind):
    tensor, batched = TENSORS[kind](), "stack" in kind
    # The default strategy chooses its starts and passes by the workspace, so only its ends agree.
    function = partial(gpucpd.cpd, rank=2) if entry == "cpd" else ENTRIES[entry]
    result = on_second_gpu(xp, function, tensor, copies=False, batched=batched)
    expected = function(tensor, batched=batched)
    tolerance = 1e-4 if entry == "cpd" else 1e-9
    np.testing.assert_allclose(result.rel_error, expected.rel_error, rtol=tolerance)


@pytest.mark.parametrize("entry", ENTRIES)
def test_single_precision_stack_with_zero_and_singular_members(xp, entry):
    shape = (5, 4, 3)
    tensor = np.stack([noisy(shape), np.zeros(shape), np.ones(shape)]).astype(np.float32)
    result = on_second_gpu(xp, ENTRIES[entry], tensor, batched=True)
    assert result.rel_error[1] == 0
    assert not result.weights.get()[1].any()


@pytest.mark.parametrize("entry", ENTRIES)
def test_zero_tensor(xp, entry):
    assert not on_second_gpu(xp, ENTRIES[entry], np.zeros((4, 3, 2))).weights.get().any()


@pytest.mark.parametrize("entry", ENTRIES)
def test_no_double_precision_where_the_device_has_none(entry):
    device = array_api_strict.Device("no_float64")
    tensor = noisy((5, 4, 3), np.complex64)
    result = ENTRIES[entry](array_api_strict.asarray(tensor, device=device))
    assert result.weights.device == device
    assert result.rel_error == pytest.approx(true_error(tensor, result), abs=1e-4)


@pytest.mark.parametrize(
    ("entry", "shape", "dtype"),
    [
        ("dcpd-seroap", (70, 5, 4), np.complex128),  # the Gram matrix is kept
        ("ce", (3, 66, 70), np.float32),  # the slices are large
        ("thosvd", (3, 2100, 2), np.complex64),  # matrix-free
        ("seroap", (5, 4, 66, 3), np.float64),
        ("ce", (3, 2, 40), np.float64),  # the third mode is reduced
        ("cpd", (9, 7), np.float64),
        ("best_rank1", (4, 3, 4, 3), np.float64),
    ],
)
def test_long_modes_and_other_orders(xp, entry, shape, dtype):
    tensor = noisy(shape, dtype)
    result = on_second_gpu(xp, ENTRIES[entry], tensor)
    tolerance = float(np.finfo(dtype).eps) ** 0.5
    assert result.rel_error == pytest.approx(ENTRIES[entry](tensor).rel_error, rel=tolerance)


@pytest.mark.parametrize("entry", ["cpd", "als", "dcpd-seroap", "dcpd-ce"])
def test_no_call_sees_more_than_a_block(xp, monkeypatch, entry):
    tensor = noisy()
    monkeypatch.setattr(dense, "LARGEST_BLOCK", tensor.size // 3)
    machine.call_limit = 2 * dense.LARGEST_BLOCK
    result = ENTRIES[entry](xp.asarray(tensor))
    assert result.rel_error == pytest.approx(true_error(tensor, result))


@pytest.mark.parametrize("case", ["mask", "NaN", "nonneg", "fixed", "starts"])
def test_gaps_and_constraints(xp, case):
    tensor = np.abs(stack((6, 5, 4), np.float32))
    observed = normal(tensor.shape) < 1
    options = {
        "mask": {"mask": xp.asarray(observed, device=Device(1))},
        "NaN": {"init": "random"},
        "nonneg": {"nonneg": True},
        "fixed": {"fixed_modes": [1], "init": (None, [None, normal((5, 2)), None])},
        "starts": {"n_starts": 3, "init": "random"},
    }[case]
    if case == "NaN":
        tensor[~observed] = np.nan
    result = on_second_gpu(xp, gpucpd.cpd, tensor, rank=2, max_iter=2, batched=True, **options)
    if case == "nonneg":
        assert all((factor.get() >= 0).all() for factor in result.factors)


@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_a_large_tensor_with_gaps_is_not_copied(xp, dtype):
    tensor = noisy((44, 42, 40))
    mask = xp.asarray((normal(tensor.shape) < 1).astype(dtype), device=Device(1))
    options = {"mask": mask, "init": gpucpd.als(tensor, 2), "memory_limit": "2MB"}
    on_second_gpu(xp, gpucpd.cpd, tensor, copies=False, rank=2, max_iter=1, **options)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_scale(xp, scale):
    on_second_gpu(xp, gpucpd.seroap, noisy((4, 3, 3), np.float32) * np.float32(scale))


def test_what_a_result_offers_runs_on_its_own_gpu(xp, tmp_path):
    tensor = noisy((4, 3, 3))
    result = on_second_gpu(xp, ENTRIES["dcpd-ce"], tensor, diagnostics=True)
    assert result.diagnostics.angles.shape == (1, 2)
    residual = result.cp_copy().to_tensor().get() - tensor
    assert np.linalg.norm(residual) / np.linalg.norm(tensor) == pytest.approx(result.rel_error)
    again = on_second_gpu(xp, ENTRIES["cpd"], tensor, init=result, checkpoint=tmp_path / "fit.npz")
    assert gpucpd.load_result(tmp_path / "fit.npz").rel_error == again.rel_error


def test_certificate(xp):
    result = on_second_gpu(xp, ENTRIES["best_rank1"], noisy((8, 7, 7)), certify=True)
    assert result.upper_bound >= result.weights.get()[0]


def test_a_rank1_function_is_given_an_array_of_the_gpu(xp):
    def approximate(residual):
        assert residual.device == Device(1)
        return gpucpd.seroap(residual)

    tensor, function = noisy((4, 3, 3)), ENTRIES["dcpd-seroap"]
    with pytest.MonkeyPatch.context() as patch:  # what it returns is checked, which is a read
        patch.setattr(Deflation, "step", Deflation.step.__wrapped__)
        result = on_second_gpu(xp, function, tensor, rank1=approximate)
    assert result.rel_error == pytest.approx(function(tensor).rel_error)


def test_judging_a_fit(xp):
    tensor = low_rank((5, 4, 3), 2)
    given = xp.asarray(tensor, device=Device(1))
    result = gpucpd.cpd(given, 2)
    assert gpucpd.core_consistency(given, result) == pytest.approx(100)
    assert gpucpd.match_score(result, gpucpd.cpd(tensor, 2)) == pytest.approx(1)
