"""PyTorch: steps on the meta device, where reading a value raises, and its kinds of tensor."""

import numpy as np
import pytest

import gpucpd
from gpucpd.backend.arrays import namespace
from gpucpd.backend.devices import choose_place, device_name, free_memory
from gpucpd.backend.transfer import Place
from gpucpd.linalg import small
from gpucpd.objective.constraints import Constraints
from gpucpd.objective.objective import Objective
from gpucpd.operands.dense import Dense
from gpucpd.operands.operand import Operand
from gpucpd.solvers.als import ALS
from gpucpd.solvers.alternating import Alternating
from gpucpd.solvers.dcpd import BUILT_IN
from gpucpd.solvers.gauss_newton import GaussNewton
from tests.support import low_rank, true_error

torch = pytest.importorskip("torch", reason="PyTorch is not installed")

RANK = 2
SOLVERS = {
    "als": lambda operand: ALS.by_sweeps(operand, RANK),
    **{f"dcpd-{name}": lambda _, make=make: make(False) for name, make in BUILT_IN.items()},
    "gauss-newton": lambda _: GaussNewton(0.1),
    "sweeps": lambda _: Alternating(),
    "gauss-newton, nonneg": lambda _: GaussNewton(0.1),
    "sweeps, nonneg": lambda _: Alternating(),
}


def meta(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def step_on_meta(name, members, shape, dtype):
    values = meta(members, *shape, dtype=dtype)
    operand = Operand(Dense(values), range(3), meta(members), meta(members, 1))
    factors = [meta(members, 1, size, RANK, dtype=dtype) for size in shape]
    solver, direct = SOLVERS[name](operand), members > 1
    target = operand
    if name.startswith(("gauss-newton", "sweeps")):
        target = Objective.of(operand, RANK, None, Constraints((0,) if "nonneg" in name else ()))
    state = solver.step(target, solver.start(target, factors, direct), direct)

    assert [(f.shape, f.dtype, f.is_meta) for f in state.factors] == [
        (f.shape, dtype, True) for f in factors
    ]
    assert state.error.shape == (members, 1)
    with pytest.raises(RuntimeError, match="meta"):
        float(state.error[0, 0])


@pytest.mark.parametrize("members", [1, 3], ids=["single", "batched"])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_step_reads_no_value(name, members):
    is_real = members == 1 or "nonneg" in name
    step_on_meta(name, members, (5, 4, 3), torch.float32 if is_real else torch.complex64)


def test_lanczos_reads_no_value():
    step_on_meta("dcpd-seroap", 1, (70, 4, 3), torch.float32)


def tensor(dtype=np.float64):
    return torch.from_numpy(low_rank((7, 6, 5), RANK, dtype=dtype, noise=0.3))


KINDS = {
    "requires_grad": (lambda: tensor().requires_grad_(), torch.float64),
    "conjugate view": (lambda: tensor(np.complex128).conj(), torch.complex128),
    "negative view": (lambda: tensor(np.complex128).conj().imag, torch.float64),
    "permuted": (lambda: tensor().permute(2, 0, 1), torch.float64),
    "strided": (lambda: tensor()[::2, :, 1:], torch.float64),
    "expanded": (lambda: tensor()[:, :, :1].expand(7, 6, 3), torch.float64),
    "bfloat16": (lambda: tensor().bfloat16(), torch.float32),
    "half": (lambda: tensor().half(), torch.float32),
    "integer": (lambda: (9 * tensor()).to(torch.int16), torch.float64),
    "bool": (lambda: tensor() > 0, torch.float64),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_tensor(kind):
    make, dtype = KINDS[kind]
    given = make()
    cells = given.to(dtype).numpy(force=True).copy()
    result = gpucpd.dcpd(given, RANK, tol=0, max_iter=2)

    for factor in result.factors:
        assert factor.dtype == dtype
        factor.numpy()  # refused for a conjugate view, or a tensor that records gradients
    assert np.array_equal(given.to(dtype).numpy(force=True), cells)
    assert result.rel_error == pytest.approx(true_error(cells, result), abs=1e-5)
    expected = gpucpd.dcpd(cells, RANK, tol=0, max_iter=2)
    assert result.rel_error == pytest.approx(expected.rel_error, abs=1e-5)


def test_a_mask_and_a_start_of_pytorch():
    given = tensor()
    weights, factors = gpucpd.als(given, RANK)
    init = weights.requires_grad_(), [factor.bfloat16() for factor in factors]
    mask = given.abs() < 2
    result = gpucpd.cpd(given, RANK, mask=mask, init=init, tol=0, max_iter=2)
    assert not result.weights.requires_grad
    assert result.rel_error == pytest.approx(true_error(given.numpy(), result, mask.numpy()))


def test_no_solve_asks_for_its_status(monkeypatch):
    """On CUDA that is a wait for the host."""
    for name in ("inv", "solve"):
        monkeypatch.setattr(torch.linalg, name, None)
        monkeypatch.setattr(namespace(tensor()).linalg, name, None)
    singular = torch.zeros(2, 2)
    assert not small.solve(singular, singular).isfinite().all()
    assert gpucpd.als(tensor(), RANK).converged


@pytest.mark.parametrize("fit", [gpucpd.als, gpucpd.dcpd])
def test_the_host_stands_in_for_a_factorisation_that_a_device_lacks(monkeypatch, fit):
    def absent(*_):
        raise NotImplementedError("The operator is not currently implemented for the MPS device")

    monkeypatch.setattr(torch.linalg, "inv_ex", absent)
    monkeypatch.setattr(namespace(tensor()).linalg, "eigh", absent)
    result, expected = (fit(x, RANK, tol=0, max_iter=3) for x in (tensor(), tensor().numpy()))
    np.testing.assert_allclose(result.history, expected.history)


@pytest.mark.parametrize("name", ["mps:0", "xpu:1", "cuda:1"])
def test_another_device_is_called_by_its_name_and_never_left(name):
    home = Place(namespace(tensor()), torch.device(name))
    assert device_name(choose_place("auto", home, 2**40)) == name
    for device in ("cpu", "cuda:0"):
        with pytest.raises(ValueError, match=f"the tensor is on {name} but"):
            choose_place(device, home, 1)


def test_free_memory_counts_what_pytorch_has_cached(monkeypatch):
    answers = {"mem_get_info": (1000, 9000), "memory_reserved": 500, "memory_allocated": 300}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, answer=answer: answer)
    assert free_memory(Place(namespace(tensor()), torch.device("cuda:0"))) == 1200
