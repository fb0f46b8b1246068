"""`gpucpd doctor`: what is installed, and whether each device computes what NumPy does."""

import platform
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucpd import __version__
from gpucpd.api.decompositions import als, cg, dcpd
from gpucpd.api.default import cpd
from gpucpd.api.rank1 import best_rank1, ce, seroap, thosvd
from gpucpd.backend import inventory
from gpucpd.backend.devices import device_name
from gpucpd.backend.inventory import Device
from gpucpd.backend.transfer import Host, Place
from gpucpd.cli import console
from gpucpd.cli.console import Exit
from gpucpd.model.algebra import dense
from gpucpd.model.result import CPResult

_RANK, _NOISE = 4, 0.01
_SWEEPS: dict[str, Any] = {"rank": _RANK, "tol": 0, "max_iter": 3}


class Check(NamedTuple):
    name: str
    solve: Callable[..., CPResult]
    shape: tuple[int, ...] = (80, 70, 60)
    dtype: type = np.float64
    tolerance: float = 1e-6
    """Of the distance from NumPy's model, relative to its norm."""
    gaps: bool = False
    from_host: bool = False
    """Whether a GPU is fed from the host's memory."""


# Where a fit runs to convergence, rounding may end it an iteration sooner or later.
_default = partial(Check, solve=partial(cpd, rank=_RANK), tolerance=1e-3)

CHECKS = (
    _default("cpd"),
    _default("cpd, 256^3 float32", shape=(256, 256, 256), dtype=np.float32),
    _default("cpd, complex", dtype=np.complex128),
    _default("cpd, missing cells", shape=(40, 30, 20), gaps=True),
    _default("cpd, nonneg", solve=partial(cpd, rank=_RANK, nonneg=True), shape=(40, 30, 20)),
    _default("cpd, stack", solve=partial(cpd, rank=_RANK, batched=True), shape=(16, 12, 11, 10)),
    _default(
        "cpd, memory limit", solve=partial(cpd, rank=_RANK, memory_limit="2MB"), from_host=True
    ),
    *(
        Check(f"dcpd, {rank1}", partial(dcpd, rank1=rank1, **_SWEEPS))
        for rank1 in ("seroap", "thosvd", "ce", "als")
    ),
    Check("als", partial(als, **_SWEEPS)),
    Check("cg", partial(cg, **_SWEEPS)),
    Check("thosvd", thosvd),
    Check("seroap", seroap),
    Check("ce", ce, tolerance=1e-3),
    Check("best_rank1", best_rank1, tolerance=1e-3),
)


def run(options: Namespace) -> Exit:
    versions = inventory.versions()
    console.say_fields(
        {
            "gpucpd": __version__,
            "python": f"{platform.python_version()} on {platform.system()}",
            **{name: version or "not installed" for name, version in versions.items()},
            "BLAS": inventory.blas(),
        }
    )
    devices = inventory.devices()
    console.say("")
    console.say_fields({d.name: d.remark if d.place else f"not used: {d.remark}" for d in devices})

    console.say("", f"{'algorithm':<19}{'device':<8}{'difference':>11}{'time':>11}{'speed':>8}")
    failures = [device.name for device in devices if device.broken]
    for check in CHECKS:
        failures += _compare(check, devices)
    if failures:
        console.note(f"error: checks failed on {', '.join(dict.fromkeys(failures))}")
        return Exit.FAILED
    names = ", ".join(device.name for device in devices if device.place)
    console.say("", f"All checks passed on {names}.")
    return Exit.OK


def _compare(check: Check, devices: list[Device]) -> list[str]:
    """Print a line for each device, the first being NumPy. Returns those that fail."""
    tensor, failures = _planted(check), []
    reference: tuple[Host, float] | None = None
    for name, place, *_ in devices:
        if place is None:
            continue
        label = f"{check.name:<19}{name:<8}"
        try:
            result, seconds = _timed(check, tensor, place)
        except Exception as error:  # to find these is the point, and the other checks still count
            console.say(f"{label} FAILED: {console.explained(error)}")
            failures.append(name)
            continue
        model = result.to_tensor()
        reference = reference or (model, seconds)
        difference = np.linalg.norm(model - reference[0]) / np.linalg.norm(reference[0])
        verdict = "ok"
        if not difference <= check.tolerance:
            verdict = "DISAGREES with NumPy"
        elif not _error_is_true(tensor, model, result):
            verdict = "MISREPORTS its error"
        timing = f"{1000 * seconds:8.1f} ms{reference[1] / seconds:7.2f}×"
        console.say(f"{label}{difference:11.1e}{timing}  {verdict}")
        failures += [name] * (verdict != "ok")
    return failures


def _planted(check: Check) -> Host:
    """Non-negative components that overlap little, so that the best fit is well defined."""
    rng = np.random.default_rng(0)
    *stack, i, j, k = check.shape
    factors: list[Host] = [rng.random((*stack, size, _RANK)) ** 3 for size in (i, j, k)]
    if np.dtype(check.dtype).kind == "c":
        factors = [factor * np.exp(2j * np.pi * rng.random(factor.shape)) for factor in factors]
    tensor: Host = dense(factors)
    tensor += _NOISE * tensor.std() * rng.standard_normal(check.shape)
    if check.gaps:
        tensor[rng.random(check.shape) < 0.2] = np.nan
    return tensor.astype(check.dtype)


def _timed(check: Check, tensor: Host, place: Place) -> tuple[CPResult, float]:
    """The second of two runs, since a GPU compiles its kernels in the first."""
    with place.current():
        if check.from_host and place.is_gpu:
            solve = partial(check.solve, tensor, device=device_name(place))
        else:
            solve = partial(check.solve, place.put(tensor))
        solve()
        inventory.synchronize(place)
        began = time.perf_counter()
        result = solve()
        inventory.synchronize(place)
        seconds = time.perf_counter() - began
    return result.to_numpy(), seconds


def _error_is_true(tensor: Host, model: Host, result: CPResult) -> bool:
    """NumPy has no other device to be checked against, so every error is also recomputed."""
    residual, cells = (
        np.nansum(np.abs(array) ** 2, axis=(-3, -2, -1), dtype=float)
        for array in (tensor - model, tensor)
    )
    return bool(np.allclose(result.rel_error, np.sqrt(residual / cells), rtol=1e-2))
