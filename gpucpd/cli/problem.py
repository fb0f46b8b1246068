"""What the commands that fit share: from their options to a tensor and the library's arguments."""

import math
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from gpucpd.api.constraint_list import KINDS
from gpucpd.cli import cluster, console, side_files
from gpucpd.cli.constraint_option import Asked
from gpucpd.io import load
from gpucpd.io.limits import format_shape
from gpucpd.model.diagnostics import Usage
from gpucpd.model.labels import LabelledTensor
from gpucpd.model.sparse import SparseTensor


@contextmanager
def opened(options: Namespace) -> Iterator[tuple[LabelledTensor, dict[str, Any]]]:
    """The tensor, and the keyword arguments that the options give."""
    with ExitStack() as stack:
        read: Any = load
        if options.scheduler is not None:
            read = stack.enter_context(cluster.reader(options.scheduler))
        tensor = read(
            options.file, variable=options.variable, modes=options.modes, unlisted=options.unlisted
        )
        console.pass_on(tensor.notes, options)
        arguments = {"device": options.device, "memory_limit": options.memory_limit}
        if "seed" in options:
            arguments |= {"seed": options.seed, "progress": console.shows_progress(options)}
        if options.mask:
            arguments["mask"] = read(options.mask)
        if options.nonneg is not None:
            arguments["nonneg"] = modes(options.nonneg, tensor, "--nonneg") or True
        if options.cell_weights:
            arguments["cell_weights"] = side_files.vector(options.cell_weights, or_else=read)
        if options.constraint:
            arguments["constraints"] = [
                each for asked in options.constraint for each in _constraints(asked, tensor)
            ]
        for name in ("n_starts", "ridge", "loss", "holdout"):
            if (value := getattr(options, name, None)) is not None:
                arguments[name] = value
        yield tensor, arguments


def _constraints(asked: Asked, tensor: LabelledTensor) -> list[Any]:
    kind, chosen = KINDS[asked.kind], modes([asked.modes], tensor, "--constraint")
    if asked.kind == "symmetric":
        return [kind(*chosen)]
    more = [] if asked.strength is None else [asked.strength]
    if asked.file:
        more = [side_files.columns(asked.file, tensor.labels.dims[chosen[0]])]
    return [kind(mode, *more) for mode in chosen]


def modes(words: Sequence[str], tensor: LabelledTensor, option: str) -> list[int]:
    """Modes given by number or by name, between spaces or commas."""
    dims = tensor.labels.dims
    known = {name: mode for mode, name in enumerate(dims)}
    known |= {str(mode): mode % len(dims) for mode in range(-len(dims), len(dims))}
    names = [name for word in words for name in ([word] if word in known else word.split(","))]
    for name in names:
        if name not in known:
            listed = ", ".join(f"{mode} ({dim})" for mode, dim in enumerate(dims))
            raise ValueError(f"{option} names mode {name!r}, but the modes are {listed}")
    return [known[name] for name in names]


def summary(options: Namespace, tensor: LabelledTensor, usage: Usage) -> dict[str, object]:
    """What was fitted, and where."""
    is_remote = options.scheduler and not isinstance(tensor.data, SparseTensor)
    workers = f", on the workers of {options.scheduler}" if is_remote else ""
    return {
        "tensor": f"{tensor.name}, {format_shape(tensor.shape)}, {tensor.dtype}",
        "missing": missing_cells(usage.missing, tensor.shape),
        "device": usage.device + workers,
    }


def missing_cells(count: int, shape: Sequence[int]) -> str:
    cells = math.prod(shape)
    return f"{count} of {cells} cells ({100 * count / cells:.3g}%)" if count else "none"
