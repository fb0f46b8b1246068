"""Which peers can take a problem, found by trying them on a small one of its kind."""

import importlib.util
from collections.abc import Callable
from itertools import chain, zip_longest
from typing import Protocol

from bench.device import Device
from bench.peer_tensorly import TensorLy
from bench.planted import Planted
from bench.problem import Problem
from bench.referee import Attempt, Referee


class Peer(Protocol):
    name: str

    def configurations(self) -> dict[str, Attempt]: ...


PeerFactory = Callable[[Problem], Peer]


def tensorly_only(device: Device) -> dict[str, PeerFactory]:
    return {"TensorLy": lambda problem: TensorLy(problem, device)}


def installed(device: Device) -> dict[str, PeerFactory]:
    """pyttb takes part when it is installed and the work is on the CPU."""
    if device.is_gpu or importlib.util.find_spec("pyttb") is None:
        return tensorly_only(device)
    from bench.peer_pyttb import Pyttb

    return {"pyttb": Pyttb, **tensorly_only(device)}


def configurations(peers: dict[str, PeerFactory], problem: Problem) -> dict[str, Attempt]:
    """Every configuration of every peer, alternating between the peers."""
    by_peer = [
        [(f"{name} {label}", attempt) for label, attempt in make(problem).configurations().items()]
        for name, make in peers.items()
    ]
    return dict(filter(None, chain.from_iterable(zip_longest(*by_peer))))


def miniature(problem: Problem) -> Problem:
    """An easy problem of the same order, data type and constraints."""
    return Planted(
        (9,) * problem.tensor.ndim,
        rank=2,
        dtype=problem.tensor.dtype.name,
        missing=0.0 if problem.mask is None else 0.1,
        nonneg=problem.nonneg,
    )(0)


def failures(peers: dict[str, PeerFactory], small: Problem, device: Device) -> dict[str, str]:
    """Warm up each configuration on a miniature, and say why any of them cannot solve it."""
    causes = {}
    for label, attempt in configurations(peers, small).items():
        try:
            if not Referee(small, device, max_sweeps=500).supervise(attempt).reached:
                causes[label] = "does not solve an easy problem of this kind"
        except (AssertionError, TypeError, ValueError) as error:  # pyttb validates by assertion.
            causes[label] = f"{type(error).__name__}: {error}"
    return causes
