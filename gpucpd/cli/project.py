"""`gpucpd project`: the samples of one file, scored against a saved model."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from gpucpd.analysis.projection import project
from gpucpd.api import checks
from gpucpd.cli import console, problem
from gpucpd.cli.console import Exit
from gpucpd.cli.model_files import MODEL, model_folder, write_model
from gpucpd.io.export import write_residuals
from gpucpd.io.limits import format_shape
from gpucpd.model.labels import LabelledTensor, Labels, as_text
from gpucpd.model.result import CPResult, load_result
from gpucpd.model.sparse import SparseTensor

_RESIDUALS = "sample-residuals.csv"

_MOST_ROWS = 40


def run(options: Namespace) -> Exit:
    model = load_result(options.model)
    with problem.opened(options) as (tensor, arguments):
        labels = model.labels or tensor.labels
        word = int(options.mode) if options.mode.lstrip("-").isdecimal() else options.mode
        mode = checks.mode(word, len(model.factors), labels, "--mode")
        folder = model_folder(options, labels, [_RESIDUALS]) if options.out else None
        result = project(model, _padded(tensor, model, mode, options), mode=mode, **arguments)
    assert result.labels is not None
    assert result.residual is not None
    if folder:
        with folder.staged() as new:
            write_model(new, result)
            write_residuals(new / _RESIDUALS, result.residual, result.labels, mode)
    saved, scores = folder and str(folder.path / MODEL), result.factors[mode]
    names = _names(result.labels, mode, len(scores))
    if options.json:
        parts = {"scores": scores.real.tolist()}
        parts |= {"scores_imag": scores.imag.tolist()} if scores.dtype.kind == "c" else {}
        record = {"samples": names, **parts, "residual": result.residual.tolist()}
        console.say_json(
            record | {"rel_error": result.rel_error, "notes": tensor.notes, "model": saved}
        )
    else:
        fields = problem.summary(options, tensor, result._usage)
        fields["relative error"] = f"{result.rel_error:.6g}"
        console.say_fields(fields | {"model": saved} if saved else fields)
        console.say("", *_table(result, mode, names))
    return Exit.OK


def _padded(
    tensor: LabelledTensor, model: CPResult, mode: int, options: Namespace
) -> LabelledTensor:
    """A FROSTT file has no shape, and its last index may be short of the model's."""
    if ".tns" not in options.file.suffixes or tensor.ndim != len(model.shape):
        return tensor
    sizes = enumerate(zip(tensor.shape, model.shape, strict=True))
    shape = tuple(own if n == mode else max(own, known) for n, (own, known) in sizes)
    if shape == tensor.shape or any(coords is not None for coords in tensor.labels.coords):
        return tensor
    console.pass_on([f"took its shape to be {format_shape(shape)}, as the model's asks"], options)
    if isinstance(tensor.data, SparseTensor):
        return replace(tensor, data=replace(tensor.data, shape=shape))
    margins = [(0, new - old) for new, old in zip(shape, tensor.shape, strict=True)]
    unlisted = np.nan if options.unlisted == "missing" else 0
    return replace(tensor, data=np.pad(np.asarray(tensor) * 1.0, margins, constant_values=unlisted))


def _names(labels: Labels, mode: int, count: int) -> list[str]:
    coords = labels.coords[mode]
    return [as_text(label) for label in (range(count) if coords is None else coords)]


def _table(result: CPResult, mode: int, names: list[str]) -> list[str]:
    assert result.residual is not None
    rows = [["sample", *(f"component {r + 1}" for r in range(result.rank)), "residual"]]
    for name, scores, left in zip(
        names[:_MOST_ROWS], result.factors[mode], result.residual, strict=False
    ):
        rows.append([name, *(f"{value:.5g}" for value in (*scores, left))])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return lines + [f"and {len(names) - _MOST_ROWS} more; --out writes them all"] * (
        len(names) > _MOST_ROWS
    )
