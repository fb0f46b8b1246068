"""`gpucpd doctor`: what is installed, and whether each device computes what NumPy does."""

import platform
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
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
from gpucpd.cli import console, crossover
from gpucpd.cli.console import Exit
from gpucpd.model.algebra import dense
from gpucpd.model.result import CPResult

_RANK, _NOISE = 4, 0.01
_SINGLE_TOLERANCE = 1e-3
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
    """Whether CuPy's GPU is fed from the host's memory."""


# Where a fit runs to convergence, rounding may end it an iteration sooner or later.
_default = partial(Check, solve=partial(cpd, rank=_RANK), tolerance=1e-3)

CHECKS = (
    _default("cpd"),
    _default("cpd, 256^3 float32", shape=(256, 256, 256), dtype=np.float32),
    _default("cpd, complex", dtype=np.complex128),
    _default("cpd, missing cells", shape=(40, 30, 20), gaps=True),
    _default("cpd, nonneg", solve=partial(cpd, rank=_RANK, nonneg=True), shape=(40, 30, 20)),
    _default("cpd, robust", solve=partial(cpd, rank=_RANK, loss="robust"), shape=(40, 30, 20)),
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


class Outcome(NamedTuple):
    """Of one check on one device."""

    check: str
    device: str
    dtype: str
    verdict: str
    difference: float | None = None
    seconds: float | None = None
    first_seconds: float | None = None
    """Of the run before, which compiles a GPU's kernels."""
    speed: float | None = None
    """As a multiple of NumPy's."""


def run(options: Namespace) -> Exit:
    as_json = getattr(options, "json", False)
    say: Callable[..., None] = (lambda *_: None) if as_json else console.say
    software, devices = _software(), inventory.devices()
    if not as_json:
        console.say_fields({name: text or "not installed" for name, text in software.items()})
        console.say("")
        console.say_fields({d.name: ("" if d.place else "not used: ") + d.remark for d in devices})

    width = max(8, *(len(device.name) + 1 for device in devices))
    say("", f"{'algorithm':<19}{'device':<{width}}{'difference':>11}{'time':>11}{'speed':>8}")
    outcomes = []
    for check in CHECKS:
        for outcome in _compare(check, devices):
            outcomes.append(outcome)
            say(f"{outcome.check:<19}{outcome.device:<{width}}{_summary(outcome)}")
    failures = [device.name for device in devices if device.broken]
    failures += [outcome.device for outcome in outcomes if outcome.verdict != "ok"]

    crossovers = []
    for name in (d.name for d in devices if d.library == "cupy" and d.place):
        try:
            crossovers.append(crossover.measure(name))
        except Exception as error:  # the report is still wanted
            crossovers.append({"device": name, "error": console.explained(error)})
            failures.append(name)
            say("", f"The crossover of {name} FAILED: {console.explained(error)}")
        else:
            say("", *crossover.lines(crossovers[-1]))

    if as_json:
        console.say_json(
            {
                "ok": not failures,
                "software": software,
                "devices": list(map(_described, devices)),
                "checks": [outcome._asdict() for outcome in outcomes],
                "crossovers": crossovers,
            }
        )
    if failures:
        console.note(f"error: checks failed on {', '.join(dict.fromkeys(failures))}")
        return Exit.FAILED
    say("", f"All checks passed on {', '.join(d.name for d in devices if d.place)}.")
    return Exit.OK


def _software() -> dict[str, str | None]:
    return {
        "gpucpd": __version__,
        "python": f"{platform.python_version()} on {platform.system()}",
        **inventory.versions(),
        "BLAS": inventory.blas(),
    }


def _described(device: Device) -> dict[str, Any]:
    return {
        "name": device.name,
        "library": device.library,
        "used": device.place is not None,
        "broken": device.broken,
        "remark": device.remark,
    }


def _summary(outcome: Outcome) -> str:
    if outcome.seconds is None:
        return f" {outcome.verdict}"
    timing = f"{1000 * outcome.seconds:8.1f} ms{outcome.speed:7.2f}×"
    return f"{outcome.difference:11.1e}{timing}  {outcome.verdict}"


def _compare(check: Check, devices: list[Device]) -> Iterator[Outcome]:
    """Each device against the first, which is NumPy."""
    planted = _planted(check)
    reference: tuple[Host, float] | None = None
    for name, place, *_ in devices:
        if place is None:
            continue
        tensor, tolerance = planted, check.tolerance
        if not place.has(tensor.dtype):
            tensor = planted.astype(np.complex64 if planted.dtype.kind == "c" else np.float32)
            tolerance = max(tolerance, _SINGLE_TOLERANCE)
        outcome = partial(Outcome, check.name, name, tensor.dtype.name)
        try:
            result, (first, seconds) = _timed(check, tensor, place)
        except Exception as error:  # to find these is the point, and the other checks still count
            yield outcome(f"FAILED: {console.explained(error)}")
            continue
        model = result.to_tensor()
        reference = reference or (model, seconds)
        difference = float(np.linalg.norm(model - reference[0]) / np.linalg.norm(reference[0]))
        verdict = "ok"
        if not difference <= tolerance:
            verdict = "DISAGREES with NumPy"
        elif not _error_is_true(tensor, model, result):
            verdict = "MISREPORTS its error"
        yield outcome(verdict, difference, seconds, first, reference[1] / seconds)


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


def _timed(check: Check, tensor: Host, place: Place) -> tuple[CPResult, list[float]]:
    """Two runs, since a GPU compiles its kernels in the first."""
    with place.current():
        if check.from_host and place.is_gpu and not place.is_torch:
            solve = partial(check.solve, tensor, device=device_name(place))
        else:
            solve = partial(check.solve, place.put(tensor))
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            result = solve()
            inventory.synchronize(place)
            seconds.append(time.perf_counter() - began)
    return result.to_numpy(), seconds


def _error_is_true(tensor: Host, model: Host, result: CPResult) -> bool:
    """NumPy has no other device to be checked against, so every error is also recomputed."""
    residual, cells = (
        np.nansum(np.abs(array) ** 2, axis=(-3, -2, -1), dtype=float)
        for array in (tensor - model, tensor)
    )
    return bool(np.allclose(result.rel_error, np.sqrt(residual / cells), rtol=1e-2))
