"""Working memory follows the card, and a mask is prepared once."""

import numpy as np
import pytest

import gpucpd
from gpucpd.backend.transfer import Place
from gpucpd.operands.conversion import Conversion
from gpucpd.operands.storage import Storage
from tests.residency.simulator.machine import machine
from tests.support import low_rank, normal

TENSOR = low_rank((44, 42, 40), 2, noise=0.3)
MASK = normal(TENSOR.shape) < 1


@pytest.mark.parametrize("free", [10**8, 4 * 10**10])
def test_a_tensor_on_a_gpu_has_half_of_the_free_memory_to_work_in(xp, free):
    machine.free_bytes, tensor = free, xp.asarray(TENSOR)
    storage = Storage(tensor, None, False, Place.of(tensor), None, 0)
    assert 4 * storage.share == free // 2
    assert storage.source(Conversion(storage.dtype)).workspace == storage.share // 8


def masked_fit(xp, mask, **options):
    options |= {"init": gpucpd.als(TENSOR, 2), "tol": 0, "max_iter": 3}
    expected = gpucpd.cpd(TENSOR, 2, mask=MASK, **options).history
    tensor = xp.asarray(TENSOR)
    machine.uploads.clear()
    return lambda: np.testing.assert_allclose(
        gpucpd.cpd(tensor, 2, mask=mask, **options).history, expected
    )


def test_a_masked_tensor_is_converted_once_if_the_card_has_room(xp, monkeypatch):
    fit, convert, converted = masked_fit(xp, MASK), Conversion._block, []

    def counted(self, tile, cells, mask):
        converted.append(cells.size)
        return convert(self, tile, cells, mask)

    monkeypatch.setattr(Conversion, "_block", counted)
    machine.free_bytes = 3 * TENSOR.nbytes
    fit()
    assert sum(converted) == TENSOR.size


@pytest.mark.parametrize("dtype", [bool, float])
@pytest.mark.parametrize("limit", [None, "2MB"])
def test_a_host_mask_is_uploaded_once_even_if_the_tensor_cannot_be_copied(xp, dtype, limit):
    fit = masked_fit(xp, np.asfortranarray(MASK, dtype), memory_limit=limit)
    machine.free_bytes, machine.copy_limit = 1.99 * TENSOR.nbytes, TENSOR.size // 2
    fit()
    assert MASK.size <= sum(machine.uploads) < 1.2 * MASK.size


def test_weights_are_no_mask_there_either(xp):
    with pytest.raises(ValueError, match="not weights"):
        gpucpd.cpd(xp.asarray(TENSOR), 2, mask=MASK * 0.5, memory_limit="2MB")
