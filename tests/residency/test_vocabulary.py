"""Whatever the package asks of the simulator, the installed CuPy has too."""

import importlib
import inspect
import re
from functools import reduce

import pytest

import gpucpd
from tests.residency.simulator.machine import machine
from tests.residency.simulator.modules import RUNTIME, simulated_cupy
from tests.support import low_rank


@pytest.fixture(scope="module")
def cupy():
    return pytest.importorskip("cupy", reason="CuPy is not installed")


def takes(function, keyword):
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled: its signature heads its docstring
        return bool(re.search(rf"[( ]{keyword}[=,):]", function.__doc__.splitlines()[0]))
    return keyword in parameters


def missing(root, vocabulary):
    """The names and keywords that `root` does not have."""
    absent = []
    for path, keywords in vocabulary.items():
        try:
            function = reduce(getattr, path.split("."), root)
        except AttributeError:
            absent.append(path)
        else:
            absent += [f"{path}({key}=)" for key in sorted(keywords) if not takes(function, key)]
    return absent


def test_every_function_method_and_keyword_used_exists(cupy):
    """By the fit below, and by all the tests of this folder, which run before it."""
    with simulated_cupy():
        gpucpd.cpd(low_rank((70, 16, 15), 2, noise=0.1), 2, device="cuda", tol=0, max_iter=2)
    assert {"matmul", "linalg.eigh", "linalg.qr", "ndarray.set"} <= machine.vocabulary.keys()
    assert missing(cupy, machine.vocabulary) == []


def test_the_simulated_runtime_is_a_part_of_the_real_one(cupy):
    def parameters(function):
        return set(inspect.signature(function).parameters) - {"self"}

    for module, contents in RUNTIME.items():
        vocabulary = {}
        for name, thing in contents.items():
            vocabulary[name] = parameters(thing)
            if isinstance(thing, type):
                methods = (item for item in vars(thing).items() if not item[0].startswith("_"))
                vocabulary |= {f"{name}.{key}": parameters(method) for key, method in methods}
        assert missing(importlib.import_module(module), vocabulary) == []


def test_what_only_numpy_has_is_noticed(cupy):
    planted = {"errstate": set(), "sum": {"axis", "initial"}, "ndarray.get": {"order", "copy"}}
    assert missing(cupy, planted) == ["errstate", "sum(initial=)", "ndarray.get(copy=)"]
