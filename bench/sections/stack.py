"""One batched ``cpd`` call on 1,000 exact rank-3 5×5×5 tensors, against a loop over TensorLy.

Factors are uniform in [−1, 1], and a tensor is solved when ‖T − model‖ < 1e-6. TensorLy uses the
configuration with the least time per solved tensor on a sample. On each tensor it is stopped once
solved, restarted when it stalls, and given up after 1,000 sweeps.
"""

from collections.abc import Iterator

import numpy as np

import gpucpd
from bench.device import Device
from bench.peer_tensorly import TensorLy
from bench.problem import Problem
from bench.referee import Referee
from bench.reference import to_dense
from bench.row import Row, at_least, duration
from bench.settings import Settings

SIZE, RANK = 5, 3
SOLVED_NORM = 1e-6
PEER_SWEEPS = 1000


def exact_problems(count: int, seed: int = 0) -> list[Problem]:
    factors = np.random.default_rng(seed).uniform(-1, 1, (count, 3, SIZE, RANK))
    tensors = [to_dense((np.ones(RANK), list(member))) for member in factors]
    return [Problem(t, RANK, SOLVED_NORM / float(np.linalg.norm(t))) for t in tensors]


def run(settings: Settings) -> Iterator[Row]:
    problems, device = exact_problems(20 if settings.quick else 1000), settings.device
    our_seconds, our_solved = _batched_cpd(problems, device)
    label = best_tensorly_configuration(problems[: 2 if settings.quick else 30], device)
    peer_seconds, peer_solved = tensorly_loop(problems, label, device)

    detail = f"gpucpd {duration(our_seconds)}; TensorLy {duration(peer_seconds)} ({label})"
    row = at_least(f"stack of {len(problems)}", peer_seconds / our_seconds, 15, "×", detail)
    row.data.update(our_seconds=our_seconds, peer_seconds=peer_seconds)
    yield row
    ours, theirs = (100 * solved / len(problems) for solved in (our_solved, peer_solved))
    row = at_least("share with ‖E‖ < 1e-6", ours, 99.5, "%", f"TensorLy {theirs:.1f}%")
    row.data["peer_percent"] = theirs
    yield row


def best_tensorly_configuration(sample: list[Problem], device: Device) -> str:
    def seconds_per_solved(label: str) -> float:
        seconds, solved = tensorly_loop(sample, label, device)
        return seconds / solved if solved else np.inf

    labels = list(TensorLy(sample[0], device).configurations())
    for label in labels:  # Warm-up.
        tensorly_loop(sample[:1], label, device)
    return min(labels, key=seconds_per_solved)


def tensorly_loop(problems: list[Problem], label: str, device: Device) -> tuple[float, int]:
    """Return the total time and the number solved."""
    runs = [
        Referee(problem, device, max_sweeps=PEER_SWEEPS).supervise(
            TensorLy(problem, device).configurations()[label], seed
        )
        for seed, problem in enumerate(problems)
    ]
    return sum(run.seconds for run in runs), sum(run.reached for run in runs)


def _batched_cpd(problems: list[Problem], device: Device) -> tuple[float, int]:
    stack = device.upload(np.stack([problem.tensor for problem in problems]))
    gpucpd.cpd(stack if device.is_gpu else stack[:2], RANK, batched=True)  # Warm-up.
    seconds, result = device.timed(gpucpd.cpd, stack, RANK, batched=True)
    weights, factors = device.download_model(result)
    solved = sum(
        problem.error((weights[member], [factor[member] for factor in factors])) < problem.target
        for member, problem in enumerate(problems)
    )
    return seconds, solved
