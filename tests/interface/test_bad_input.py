"""Bad input gets an error that names the cause, in every entry function."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpucpd
from tests.interface.entries import ENTRIES, each_entry
from tests.support import low_rank, random_factors

SHAPE = (3, 4, 5)
X = low_rank(SHAPE, 2)
FACTORS = random_factors(SHAPE, 2)


def with_cell(value):
    tensor = X.astype(np.result_type(X, value))
    tensor[1, 2, 3] = value
    return tensor


BAD_TENSORS = {
    "text": (np.full(SHAPE, "a"), TypeError, "numeric"),
    "objects": (X.astype(object), TypeError, "numeric"),
    "dates": (np.zeros(SHAPE, "datetime64[s]"), TypeError, "numeric"),
    "records": (np.zeros(SHAPE, "f8,f8"), TypeError, "numeric"),
    "None": (None, TypeError, "numeric"),
    "dict": ({"x": X}, TypeError, "numeric"),
    "path": ("tensor.npy", TypeError, "gpucpd.load"),
    "ragged": ([[1, 2], [3]], ValueError, "rectangular"),
    "scalar": (3.0, ValueError, "order"),
    "vector": (np.ones(4), ValueError, "order"),
    "empty": (np.ones((3, 0, 2)), ValueError, "empty"),
    "infinity": (with_cell(-np.inf), ValueError, "infinit"),
    "complex infinity": (with_cell(complex(0, np.inf)), ValueError, "infinit"),
    "norm too large": (np.full(SHAPE, 1e38, np.float32), ValueError, "overflows"),
}

BAD_OPTIONS = {
    "tol": [-1e-3, np.nan, np.inf, "small", True, 1j],
    "max_iter": [0, -1, 2.5, True, "10"],
    "n_starts": [0, -1, 2.5, True],
    "seed": [-1, 1.5, "7", True],
    "batched": ["yes", 2, None],
    "device": ["tpu", "cuda:x", 0],
    "memory_limit": ["lots", -5, 0, "1kB", True, np.nan, [1]],
    "callback": [3, "print"],
    "progress": ["yes", None],
    "rank1": ["svd", 3, None],
    "diagnostics": ["yes"],
    "certify": ["yes"],
    "nonneg": ["all", [3], [-4], [0.5], [True, False, True], 1, 0, {0: False}],
    "fixed_modes": ["0", [3], [-4], [0.5], True, [0], np.array(0.5)],
}


@each_entry()
@pytest.mark.parametrize("kind", BAD_TENSORS)
def test_bad_tensor(fit, kind):
    tensor, error, cause = BAD_TENSORS[kind]
    with pytest.raises(error, match=cause):
        fit(tensor, 2)


@each_entry()
def test_infinity_in_any_library(backend, fit):
    with pytest.raises(ValueError, match="infinit"):
        fit(backend.put(with_cell(np.inf)), 2)


@each_entry()
def test_a_stack_of_vectors(fit):
    with pytest.raises(ValueError, match="each member of the stack must have order"):
        fit(X[0], 2, batched=True)


@pytest.mark.parametrize("fit", [e for e in ENTRIES if "mask" not in e.options], ids=repr)
@pytest.mark.parametrize("tensor", [with_cell(np.nan), np.ma.masked_equal(with_cell(9), 9)])
def test_gaps_where_they_are_not_supported(fit, tensor):
    with pytest.raises(ValueError, match=r"1 missing cell.*use cpd"):
        fit(tensor, 2)


@pytest.mark.parametrize("fit", [e for e in ENTRIES if e.needs_order_3], ids=repr)
@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 4, 2)], ids=str)
def test_ce_needs_order_3(fit, shape):
    with pytest.raises(ValueError, match=f"order 3, and this one has order {len(shape)}"):
        fit(np.ones(shape), 2)


@each_entry("rank")
@pytest.mark.parametrize("rank", [2.5, 2.0, 0, -1, True, np.True_, "2", None, [2]], ids=repr)
def test_a_rank_that_is_not_a_count(fit, rank):
    with pytest.raises((TypeError, ValueError), match="rank must be a positive integer"):
        fit(X, rank)


@each_entry("rank")
def test_numpy_integers_are_counts(fit):
    result = fit(X, np.uint8(2), tol=np.float32(0), max_iter=np.int64(2), seed=np.int8(1))
    assert (result.rank, result.n_iter) == (2, 2)


@pytest.mark.parametrize(
    ("fit", "name"), [(e, n) for e in ENTRIES for n in BAD_OPTIONS if n in e.options], ids=str
)
def test_bad_option(fit, name):
    for value in BAD_OPTIONS[name]:
        with pytest.raises((TypeError, ValueError), match=name):
            fit(X, 2, **{name: value})


@each_entry("init")
def test_bad_init(fit):
    rank = fit.rank(2)
    weights, factors = np.ones(rank), random_factors(SHAPE, rank)
    for init, cause in [
        ("svd", "'random' or a pair"),
        (3, "pair"),
        (factors, "pair"),
        ((weights, factors[0]), "pair"),
        ((weights, factors[:2]), "2 factors, but the tensor has order 3"),
        ((weights, factors[::-1]), "factor 0 has shape"),
        ((None, random_factors(SHAPE, 3)), "factor 0 has shape"),
        ((np.ones(3), factors), "weights has shape"),
        ((weights * np.nan, factors), "NaN or infinity"),
        ((weights, [1j * factor for factor in factors]), "complex but the tensor is real"),
        ((weights, [factor.astype(str) for factor in factors]), "numeric"),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"init.*{cause}"):
            fit(X, 2, init=init)


@pytest.mark.parametrize(
    ("tensor", "options", "cause"),
    [
        (X, {"mask": np.ones((4, 5), bool)}, r"mask has shape \(4, 5\).*broadcast_to"),
        (X, {"mask": True}, "mask has shape"),
        (X, {"mask": np.full(SHAPE, 0.5)}, "not weights"),
        (X, {"mask": np.full(SHAPE, "y")}, "mask must be boolean"),
        (X, {"mask": np.zeros(SHAPE, bool)}, "every cell"),
        (X * np.nan, {}, "every cell"),
        (with_cell(np.inf), {"mask": X > -1e9}, "infinit"),
        (X * 1j, {"nonneg": True}, "nonneg has no meaning for a complex"),
        (X, {"fixed_modes": [0], "init": "random"}, "fixed_modes needs init"),
        (X, {"fixed_modes": [0], "init": (None, [None, *FACTORS[1:]])}, "factor for mode 0"),
        (X, {"fixed_modes": [0, 1, 2], "init": (None, FACTORS)}, "nothing to fit"),
        (X, {"fixed_modes": [1], "init": (None, FACTORS), "nonneg": True}, "fixed and nonneg"),
    ],
)
def test_options_of_cpd_that_make_no_sense(tensor, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        gpucpd.cpd(tensor, 2, **options)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda y: None, "dense array or a pair"),
        (lambda y: y[0], "returned shape"),
        (lambda y: y * np.nan, "NaN or infinity"),
        (lambda y: y * 1j, "complex"),
        (lambda y: y.astype(str), "numeric"),
        (lambda y: (np.ones(2), FACTORS), "rank 1"),
        (lambda y: y, "rank 1"),
    ],
)
def test_a_rank1_function_that_returns_something_else(function, cause):
    with pytest.raises((TypeError, ValueError), match=f"rank1 function.*{cause}"):
        gpucpd.dcpd(X, 2, rank1=function)


ABSURD = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
import gpucpd, numpy as np, pytest
from tests.interface.entries import ENTRIES

cube = np.ones((3, 4, 5))
for fit in ENTRIES:
    with pytest.raises(ValueError, match="order 2 to"):
        fit(np.ones((1,) * 60), 1)
    with pytest.raises(ValueError, match="too large"):
        fit(np.broadcast_to(1.0, (10**6,) * 3), 1)
    for rank in (10**9, 10**30, 10**400) if "rank" in fit.options else ():
        for init in (None, (None, [None] * 3)):
            with pytest.raises(ValueError, match="rank"):
                fit(cube, rank, init=init)
    if "n_starts" in fit.options:
        with pytest.raises(ValueError, match="starts"):
            fit(cube, 1, n_starts=10**9)
for ranks, starts in ((range(1, 10**9), 4), ([10**9], 4), ([1], 10**9)):
    with pytest.raises(ValueError, match="rank|starts"):
        gpucpd.scan_ranks(cube, ranks, n_starts=starts)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_absurd_requests_are_refused_before_anything_is_allocated(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread reserves address space
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", ABSURD], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
