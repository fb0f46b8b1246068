"""JAX arrays in and out, on its CPU build."""

from types import SimpleNamespace

import numpy as np
import pytest

import gpucpd
from gpucpd.api.inputs import read_tensor
from gpucpd.backend.devices import choose_place, device_name
from gpucpd.backend.transfer import Place
from tests.interface.entries import each_entry, ignore_degeneracy
from tests.residency.simulator.machine import machine
from tests.residency.simulator.modules import simulated_cupy
from tests.support import low_rank, normal, reconstruct

jax = pytest.importorskip("jax", reason="JAX is not installed")
jnp = jax.numpy

pytestmark = ignore_degeneracy

TENSOR = low_rank((8, 9, 10), 2, dtype=np.float32, noise=0.1)


def assert_same_in_jax(result, expected):
    for array, same in zip(*([r.weights, *r.factors] for r in (result, expected)), strict=True):
        assert isinstance(array, jax.Array)
        assert array.dtype == jax.dtypes.canonicalize_dtype(same.dtype)
        np.testing.assert_allclose(np.asarray(array), same, atol=1e-4 * np.abs(same).max())


@each_entry()
@pytest.mark.parametrize("shape", [(8, 9, 10), (70, 5, 4)], ids=str)
def test_every_entry_function(fit, shape):
    tensor = low_rank(shape, 2, dtype=np.float32, noise=0.1)
    assert_same_in_jax(fit.briefly(jnp.asarray(tensor), 2), fit.briefly(tensor, 2))


@pytest.mark.parametrize("dtype", ["int16", "bool", "float16", "bfloat16", "complex64"])
def test_types(dtype):
    given = jnp.asarray(9 * TENSOR * (TENSOR > 0)).astype(dtype)
    cells = np.asarray(given.astype("float32") if dtype == "bfloat16" else given)
    assert_same_in_jax(gpucpd.seroap(given), gpucpd.seroap(cells))


def test_double_precision_and_a_stack(request):
    jax.config.update("jax_enable_x64", True)
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    stack = np.array([low_rank((5, 4, 3), 2, seed) for seed in range(2)])
    result = gpucpd.cpd(jnp.asarray(stack), 2, batched=True)
    np.testing.assert_allclose(np.asarray(result.to_tensor()), stack, atol=1e-10)


def test_gaps_a_start_and_a_checkpoint(tmp_path):
    mask, init = normal(TENSOR.shape) < 1, gpucpd.als(jnp.asarray(TENSOR), 2)
    expected = gpucpd.cpd(TENSOR, 2, mask=mask, init=init.to_numpy())
    masked = gpucpd.cpd(jnp.asarray(TENSOR), 2, mask=jnp.asarray(mask), init=init)
    with_nan = jnp.where(mask, TENSOR, jnp.nan)
    for result in (masked, gpucpd.cpd(with_nan, 2, init=init, checkpoint=tmp_path / "fit.npz")):
        assert_same_in_jax(result, expected)


def test_what_a_result_offers(tmp_path):
    tensor = jnp.asarray(TENSOR)
    result = gpucpd.cpd(tensor, 2)
    model = result.cp_copy().to_tensor()
    assert isinstance(model, jax.Array)
    np.testing.assert_allclose(np.asarray(model), reconstruct(*result), atol=1e-5)
    result.save(tmp_path / "fit.npz")
    assert gpucpd.match_score(result, gpucpd.load_result(tmp_path / "fit.npz")) > 0.9999
    assert gpucpd.core_consistency(tensor, result) > 99
    assert gpucpd.scan_ranks(tensor, [1, 2], n_starts=2).rows[1].rel_error < 0.1


def test_a_rank1_function_may_answer_in_jax():
    def approximate(residual):
        return gpucpd.seroap(jnp.asarray(residual))

    options = {"rank": 2, "tol": 0, "max_iter": 2}
    result = gpucpd.dcpd(jnp.asarray(TENSOR), rank1=approximate, **options)
    assert_same_in_jax(result, gpucpd.dcpd(TENSOR, **options))


def test_the_cells_are_not_copied():
    tensor = jnp.asarray(TENSOR)
    assert read_tensor(tensor).data.ctypes.data == tensor.unsafe_buffer_pointer()


def test_chunks_of_a_dask_array():
    chunked = pytest.importorskip("dask.array").from_array(TENSOR, (4, -1, -1))
    result = gpucpd.seroap(chunked.map_blocks(jnp.asarray, meta=TENSOR))
    assert result.rel_error == pytest.approx(gpucpd.seroap(TENSOR).rel_error, abs=1e-5)


def test_random_keys_and_a_traced_array_are_refused():
    with pytest.raises(TypeError, match="must be numeric"):
        gpucpd.seroap(jax.random.split(jax.random.key(0), (2, 2)))
    with pytest.raises(TypeError, match=r"outside jax\.jit"):
        jax.jit(gpucpd.seroap)(TENSOR)


def test_a_simulated_gpu_is_fed_from_jax_and_fits_what_jax_keeps_there():
    on_gpu = Place(jnp, SimpleNamespace(platform="gpu", local_hardware_id=1))
    with simulated_cupy():
        assert_same_in_jax(gpucpd.seroap(jnp.asarray(TENSOR), device="cuda"), gpucpd.seroap(TENSOR))
        assert device_name(choose_place(None, on_gpu, 1)) == "cuda:1"
        machine.gpus = 0
        assert device_name(choose_place(None, on_gpu, 1)) == "cpu"
