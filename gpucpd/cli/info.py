"""`gpucpd info`: what a file holds, and what `fit` would read from it."""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from gpucpd.backend.memory import format_bytes
from gpucpd.backend.transfer import Host
from gpucpd.cli import console, problem
from gpucpd.cli.console import Exit
from gpucpd.io import describe, load
from gpucpd.io.disk import IN_MEMORY_BYTES
from gpucpd.io.limits import format_shape
from gpucpd.io.reading import Description
from gpucpd.model.labels import LabelledTensor
from gpucpd.model.sparse import SparseTensor


def run(options: Namespace) -> Exit:
    contents = _contents(options)
    record: dict[str, Any] = {
        "format": contents.format,
        "tensors": [
            {"name": each.name, "shape": each.shape, "dtype": str(each.dtype)}
            for each in contents.tensors
        ],
        "selected": None,
        "notes": contents.notes,
    }
    if options.variable is not None or contents.default is not None:
        try:
            tensor = load(
                options.file,
                variable=options.variable,
                modes=options.modes,
                unlisted=options.unlisted,
            )
        except ValueError as error:
            if options.variable is not None or options.unlisted is not None:
                raise
            # The listing is most wanted for a tensor that is too large to read.
            record["notes"] += (str(error),)
        else:
            record |= {"selected": _details(tensor), "notes": tensor.notes}
    (console.say_json if options.json else _say)(record)
    return Exit.OK


def _contents(options: Namespace) -> Description:
    """All the tensors, or only the one asked for where the file makes no sense without it."""
    if options.modes is None or options.variable is None:
        try:
            return describe(options.file, modes=options.modes, unlisted=options.unlisted)
        except ValueError:
            if options.variable is None:
                raise
    return describe(options.file, options.variable, options.modes, options.unlisted)


def _details(tensor: LabelledTensor) -> dict[str, Any]:
    return {
        "name": tensor.name,
        "shape": tensor.shape,
        **_storage(tensor),
        "modes": [
            {"name": name, "size": length, "labels": None if coords is None else _span(coords)}
            for name, length, coords in zip(
                tensor.labels.dims, tensor.shape, tensor.labels.coords, strict=True
            )
        ],
    }


def _storage(tensor: LabelledTensor) -> dict[str, int | None]:
    data = tensor.data
    if isinstance(data, SparseTensor):
        unlisted = data.cells - len(data.values) if data.is_partial else 0
        return {
            "bytes": sum(part.nbytes for part in (*data.indices, data.values)),
            "entries": len(data.values),
            "missing": unlisted + int(np.isnan(data.values).sum()),
        }
    size = math.prod(tensor.shape) * tensor.dtype.itemsize
    at_hand = size <= IN_MEMORY_BYTES or type(data) is np.ndarray
    return {"bytes": size, "missing": int(np.isnan(np.asarray(tensor)).sum()) if at_hand else None}


def _span(coords: Host) -> str:
    ends = coords[[0, -1]]
    if ends.dtype.kind == "M":
        return " to ".join(np.datetime_as_string(ends, unit="auto"))
    return " to ".join(f"{end:g}" if ends.dtype.kind == "f" else str(end) for end in ends)


def _say(record: dict[str, Any]) -> None:
    console.say(f"format: {record['format']}")
    for each in record["tensors"]:
        console.say(f"tensor: {each['name']}, {format_shape(each['shape'])}, {each['dtype']}")
    if selected := record["selected"]:
        missing = "not counted in so large a file; fit reports them"
        if selected["missing"] is not None:
            missing = problem.missing_cells(selected["missing"], selected["shape"])
        console.say(f"selected: {selected['name']}, {format_bytes(selected['bytes'])}")
        for number, mode in enumerate(selected["modes"]):
            labels = f", {mode['labels']}" if mode["labels"] else ""
            console.say(f"  mode {number}: {mode['name']}, size {mode['size']}{labels}")
        if "entries" in selected:
            console.say(f"  sparse: {selected['entries']} entries")
        console.say(f"  missing: {missing}")
    elif len(record["tensors"]) > 1:
        console.say("selected: none; choose one with --variable")
    elif not record["tensors"]:
        console.say("tensor: none; the file holds no numeric array of two or more modes")
    console.say(*(f"note: {each}" for each in record["notes"]))
