"""`gpucpd fit`: one model of one file."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpucpd.analysis.component_plot import plot_components
from gpucpd.analysis.plots import plot_convergence
from gpucpd.api.decompositions import als, cg, dcpd
from gpucpd.api.default import cpd
from gpucpd.api.label_matching import model_modes
from gpucpd.cli import console, problem, report
from gpucpd.cli.console import Exit, UsageError
from gpucpd.cli.findings import Subject
from gpucpd.cli.folder import Folder, fresh_file, save_plots
from gpucpd.cli.interrupt import deferred_interrupt
from gpucpd.cli.model_files import MODEL, model_folder, write_model
from gpucpd.model.labels import LabelledTensor
from gpucpd.model.result import CPResult, load_result

_METHODS: dict[str, Callable[..., CPResult]] = {"cpd": cpd, "dcpd": dcpd, "als": als, "cg": cg}
_OWN_OPTIONS = {
    "cpd": (
        *("mask", "nonneg", "fixed_modes", "n_starts", "checkpoint"),
        *("ridge", "loss", "cell_weights", "constraint"),
    ),
    "dcpd": ("rank1",),
}
_PLOTS: dict[str, Callable[[Any], Any]] = {
    "components.png": plot_components,
    "convergence.png": plot_convergence,
}


def run(options: Namespace) -> Exit:
    _check_combination(options)
    with console.noted_warnings() as warned, problem.opened(options) as (tensor, arguments):
        arguments |= _solver_arguments(options, tensor)
        folder = model_folder(options, tensor.labels, _PLOTS) if options.out else None
        if options.report:
            report.check_destination(options)
            mode = problem.modes([options.mode], tensor, "--mode")[0]
        with deferred_interrupt() as interrupted:
            solve = _METHODS[options.method]
            result = solve(tensor, options.rank, callback=lambda _: interrupted(), **arguments)
            saved = _export(result, folder) if folder else None
            if interrupted():
                saved = saved or _rescue(result)
                console.note(f"interrupted; the best model so far is in {saved}")
        (_say_json if options.json else _say_summary)(options, tensor, result, saved)
        if options.report and not interrupted():
            facts = {**problem.summary(options, tensor, result._usage), **summary(result)}
            report.write(options, Subject(tensor, result, arguments, mode), facts, warned)
    return Exit.INTERRUPTED if interrupted() else Exit.OK


def _check_combination(options: Namespace) -> None:
    for method, names in _OWN_OPTIONS.items():
        for name in names:
            if getattr(options, name) is not None and options.method != method:
                flag = "--" + name.replace("_", "-")
                raise UsageError(f"{flag} works with --method {method}, not {options.method}")
    if options.fixed_modes and options.init in (None, "random"):
        raise UsageError("--fixed-modes needs --init FILE, the model that holds their factors")


def _solver_arguments(options: Namespace, tensor: LabelledTensor) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in ("tol", "max_iter", "rank1", "checkpoint")}
    fixed = problem.modes(options.fixed_modes or (), tensor, "--fixed-modes")
    given |= {"fixed_modes": fixed or None, "init": _init(options.init, tensor, fixed)}
    return {name: value for name, value in given.items() if value is not None}


def _init(name: str | None, tensor: LabelledTensor, fixed: list[int]) -> Any:
    if name is None or name == "random":
        return name
    model = load_result(Path(name).expanduser())
    if fixed and len(model.shape) == tensor.ndim:
        # New samples are scored against known spectra: a free mode may have another length.
        for mode, own in enumerate(model_modes(model.labels or tensor.labels, tensor.labels)):
            if mode not in fixed and model.shape[own] != tensor.shape[mode]:
                model.factors[own] = None
    return model


def _export(result: CPResult, folder: Folder) -> Path:
    with folder.staged() as new:
        write_model(new, result)
        save_plots(new, result, _PLOTS)
    return folder.path / MODEL


def _rescue(result: CPResult) -> Path:
    path = fresh_file("gpucpd-interrupted", ".npz")
    result.save(path)
    return path


def _say_json(
    options: Namespace, tensor: LabelledTensor, result: CPResult, saved: Path | None
) -> None:
    usage = result._usage
    console.say_json(
        {
            "variable": tensor.name,
            "shape": result.shape,
            "modes": tensor.labels.dims,
            "rank": result.rank,
            "method": options.method,
            "rel_error": result.rel_error,
            "ridge": result.ridge,
            "loss": result.loss,
            "discounted": result.discounted,
            "weights": result.weights.tolist(),
            "status": result.status.value,
            "n_iter": result.n_iter,
            "device": usage.device,
            "missing": usage.missing,
            "bytes_read": usage.bytes_read,
            "notes": tensor.notes,
            "model": saved and str(saved),
        }
    )


def _say_summary(
    options: Namespace, tensor: LabelledTensor, result: CPResult, saved: Path | None
) -> None:
    fields = problem.summary(options, tensor, result._usage)
    fields |= {"method": options.method, **summary(result)}
    console.say_fields(fields | {"model": saved} if saved else fields)


def summary(result: CPResult) -> dict[str, object]:
    explained = f"{1 - result.rel_error**2:.2%} of the sum of squares explained"
    name, fields = result._setting.loss, dict[str, object]()
    if name != "squared":
        fields["loss"] = f"{result.loss:.6g} ({name})"
    if result.discounted is not None:
        fields["discounted"] = f"{result.discounted} cells, as outliers"
    return {
        "rank": result.rank,
        "status": f"{result.status.value} at iteration {result.n_iter}",
        "relative error": f"{result.rel_error:.6g}" + f" ({explained})" * (name == "squared"),
        **fields,
        "ridge": f"{result.ridge:.3g}" if result.ridge or fields else "0 (least squares)",
        "weights": " ".join(f"{weight:.6g}" for weight in result.weights),
    }
