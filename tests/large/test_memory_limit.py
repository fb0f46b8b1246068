"""`memory_limit` bounds what a fit allocates, down to the least value that it accepts."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import gpucpd
from gpucpd.backend.memory import format_bytes, parse_bytes
from tests.large.forms import METHODS, Recorded, least_limit, peak_memory
from tests.support import low_rank

TENSOR = low_rank((40, 45, 40), 3, noise=0.05, uniform=True)
MASK = np.random.default_rng(1).random(TENSOR.shape) < 0.8

_BRIEF = partial(gpucpd.cpd, rank=3, tol=0, max_iter=2)
FITS = {
    **METHODS,
    "cpd": partial(gpucpd.cpd, rank=3, tol=0, max_iter=4),
    "masked": partial(_BRIEF, mask=MASK),
    "nonneg": partial(_BRIEF, nonneg=True),
}


def share_used(method, tensor, limit=None):
    """The peak as a share of the limit, which is by default the least accepted."""
    limit = limit or least_limit(method, tensor)
    if isinstance(tensor, Recorded):
        tensor.reads = None
    return peak_memory(lambda: method(tensor, memory_limit=limit)) / limit


@pytest.fixture(scope="module", autouse=True)
def _imports_done():
    gpucpd.cpd(Recorded(TENSOR), 3)


@pytest.mark.parametrize(
    ("name", "form"),
    [*product(FITS, [np.asarray]), *product(["cpd", "als", "dcpd-ce", "thosvd"], [Recorded])],
)
def test_the_least_limit_is_honoured_and_mostly_needed(name, form):
    assert 0.1 < share_used(FITS[name], form(TENSOR)) <= 1


@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (Recorded(TENSOR, chunks=(20, 45, 40)), {}),
        ((1000 * TENSOR).astype("i2"), {}),
        (np.repeat(TENSOR, 2, axis=2)[..., ::2], {}),
        (TENSOR * 1e200, {}),
        (TENSOR * (1 + 1j), {}),
        (TENSOR.reshape(10, 20, 18, 20), {}),
        (TENSOR.reshape(10, 20, 18, 20), {"batched": True}),
        (TENSOR.reshape(2400, 6, 5), {}),
        (TENSOR, {"n_starts": 8}),
        (TENSOR, {"rank": 12}),
    ],
    ids=[
        *("large-chunks", "integers", "strided", "huge", "complex"),
        *("order-4", "stack", "long-mode", "starts", "rank-12"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpucpd.DegeneracyWarning")
def test_cpd_on_awkward_problems(tensor, options):
    assert 0.1 < share_used(partial(_BRIEF, **options), tensor) <= 1


@pytest.mark.parametrize("name", ["als", "cg", "thosvd"])
def test_a_long_mode_does_not_inflate_the_least_limit(name):
    assert 0.1 < share_used(FITS[name], TENSOR.reshape(2400, 6, 5)) <= 1


def test_gram_matrix_of_a_mode_stored_slice_by_slice():
    stored = Recorded(low_rank((12, 60, 64), 2, noise=0.1), chunks=(1, 60, 64))
    assert share_used(gpucpd.thosvd, stored, 10**6) <= 1
    # The norm, the weight and two modes take one pass each; the first mode takes one in parts.
    assert stored.passes == 4 + 1


def test_a_roomy_limit_and_a_checkpoint(tmp_path):
    stored = Recorded(np.tile(TENSOR, (2, 2, 2)))
    fit = partial(gpucpd.cpd, rank=3, checkpoint=tmp_path / "fit.npz")
    assert share_used(fit, stored, stored.array.nbytes // 2) <= 1


@pytest.mark.parametrize("name", FITS)
def test_too_small_a_limit_is_refused_before_any_read(name):
    stored = Recorded(TENSOR, chunks=(10, 20, 30))
    least = least_limit(FITS[name], stored)
    with pytest.raises(ValueError, match=f"too small.*{format_bytes(least)}"):
        FITS[name](stored, memory_limit=least * 0.98)
    assert not stored.reads


def test_a_fit_beyond_the_machine_is_refused(monkeypatch):
    monkeypatch.setattr("gpucpd.operands.storage.usable_memory", lambda: 10**6)
    with pytest.raises(ValueError, match="machine has 1MB; lower the rank"):
        gpucpd.cpd(TENSOR, 200)


def test_the_default_follows_a_small_machine(monkeypatch):
    monkeypatch.setattr("gpucpd.operands.storage.usable_memory", lambda: 2 * 10**6)
    assert peak_memory(lambda: METHODS["als"](Recorded(TENSOR))) < TENSOR.nbytes


@pytest.mark.parametrize(
    ("size", "text"),
    [(999, "999 bytes"), (1001, "1.01kB"), (999_001, "1MB"), (2**32, "4.3GB"), (8 * 10**15, "8PB")],
)
def test_a_size_is_written_rounded_up_and_read_back(size, text):
    assert format_bytes(size) == text
    assert size <= parse_bytes(text) < 1.01 * size


def test_every_written_size_reads_back_exactly():
    for size in (digits * 10**power for digits in range(100, 1000) for power in (1, 4, 6, 8)):
        assert parse_bytes(format_bytes(size)) == size
