"""`gpucpd fit --report`: a model's checks, as one page."""

import platform
import tempfile
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucpd import __version__
from gpucpd.analysis.component_plot import plot_components
from gpucpd.analysis.error_bars import Uncertainty, uncertainty
from gpucpd.analysis.halves import compared
from gpucpd.analysis.outliers import influence
from gpucpd.analysis.plots import plot_influence
from gpucpd.api.request import Options, Terms, checked, read_for
from gpucpd.backend import inventory
from gpucpd.backend.extras import require
from gpucpd.cli import console, page
from gpucpd.cli.folder import input_files
from gpucpd.model.atomic import replacing
from gpucpd.model.labels import LabelledTensor, as_text
from gpucpd.model.result import CPResult

_MOST_OUTLIERS = 15
_SPLITS = 4
_NOT_OPTIONS = {"command", "json", "quiet", "overwrite", "out", "report"}


class Subject(NamedTuple):
    tensor: LabelledTensor
    result: CPResult
    arguments: dict[str, Any]
    """Those of the fit."""
    mode: int
    facts: dict[str, object]
    warnings: list[str]

    def given(self, *names: str) -> dict[str, Any]:
        return {name: self.arguments[name] for name in names if name in self.arguments}

    @property
    def cells(self) -> dict[str, Any]:
        """The arguments that a result does not remember."""
        return self.given("mask", "cell_weights", "device", "memory_limit")


class Check(NamedTuple):
    findings: list[tuple[bool, str]]
    """Whether each is good news, and what it is."""
    parts: list[str]


def check_destination(options: Namespace) -> None:
    """Before the fit, so that none is made in vain."""
    require("matplotlib.figure", extra="plot", purpose="--report")
    path = options.report
    taken = [*input_files(options), *filter(None, [options.checkpoint])]
    if path.is_dir() or any(path.resolve() == each.resolve() for each in taken):
        raise ValueError(
            f"the report would replace {path}, a folder or an input; name another file"
        )
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"the report is a web page, so its name must end in .html, unlike {path}")
    if path.exists() and not options.overwrite:
        raise ValueError(f"{path} exists; pass --overwrite, or choose another --report")
    if not (options.out and path.parent.resolve() == options.out.resolve()):
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise OSError(f"cannot write the report to {path.parent}: {error.strerror}") from error


def write(options: Namespace, subject: Subject) -> None:
    makers = {
        "Components": _components,
        "Residuals and outliers": _outliers,
        "Split-half analysis": _halves,
    }
    checks = {name: _tried(name, make, subject) for name, make in makers.items()}
    findings = [(False, f"Warning: {message}.") for message in subject.warnings]
    findings = findings or [(True, "The fit gave no warning.")]
    findings += [finding for check in checks.values() for finding in check.findings]
    labels, sizes = subject.tensor.labels, subject.tensor.shape
    modes = zip(labels.dims, sizes, map(_span, labels.coords), strict=True)
    versions = {"gpucpd": __version__, "Python": platform.python_version(), **inventory.versions()}
    sections = {
        "Findings": [page.verdict(*finding) for finding in findings],
        "Data and fit": [
            page.fields(subject.facts),
            page.table(["mode", "slices", "labels"], modes),
            *(page.paragraph(f"Note: {note}.") for note in subject.tensor.notes),
        ],
        **{name: check.parts for name, check in checks.items()},
        "Options and versions": [
            page.fields(_options(options)),
            page.paragraph(", ".join(f"{name} {v}" for name, v in versions.items() if v)),
        ],
    }
    title = f"CP model of {options.file.name}, rank {subject.result.rank}"
    with replacing(options.report) as file:
        file.write(page.page(title, sections).encode("utf-8", "replace"))
    if not options.quiet:
        console.note(f"note: the report is in {options.report}")


def _tried(name: str, check: Callable[[Subject], Check], subject: Subject) -> Check:
    """A check that cannot be made is a finding, and no reason to lose the others."""
    try:
        with console.noted_warnings(aloud=False):
            return check(subject)
    except (ValueError, MemoryError) as error:
        text = f"{name} left out: {console.explained(error)}."
        return Check([(False, text)], [page.paragraph(text)])


def _components(subject: Subject) -> Check:
    result, (errors, how) = subject.result, _error_bars(subject)
    spreads = ["-"] * result.rank if errors is None else [f"{e:.3g}" for e in errors.weights]
    rows = zip(
        range(1, result.rank + 1), (f"{w:.6g}" for w in result.weights), spreads, strict=True
    )
    parts = [page.picture(plot_components(result, errors)), page.paragraph(how)]
    parts.append(page.table(["component", "weight", "standard error"], rows))
    return Check([(False, how)] * (errors is None), parts)


def _error_bars(subject: Subject) -> tuple[Uncertainty | None, str]:
    tensor, result, dim = subject.tensor, subject.result, subject.tensor.labels.dims[subject.mode]
    with console.noted_warnings(aloud=False) as objections:
        try:
            if result._setting.loss == "squared" and not result._setting.constraints:
                errors = uncertainty(tensor, result, **subject.cells)
                if not objections:
                    return (
                        errors,
                        "The intervals are linear ones, for independent noise of one size.",
                    )
        except ValueError:
            pass
    try:
        errors = uncertainty(tensor, result, method="jackknife", mode=subject.mode, **subject.cells)
    except ValueError as error:
        return None, f"There are no error bars: linear ones do not hold for this fit, and {error}."
    return (
        errors,
        f"The intervals come from a jackknife over {dim}, as linear ones do not hold here.",
    )


def _outliers(subject: Subject) -> Check:
    labels, found = (
        subject.tensor.labels,
        influence(subject.tensor, subject.result, **subject.cells),
    )
    rows, counts = [], [int(flags.sum()) for flags in found.outliers]
    for n, (dim, coords) in enumerate(zip(labels.dims, labels.coords, strict=True)):
        residual, leverage, odd = (
            found.residual[n],
            found.leverage[n],
            np.flatnonzero(found.outliers[n]),
        )
        for i in odd[np.argsort(-residual[odd])][:_MOST_OUTLIERS]:
            label = i if coords is None else as_text(coords[i])
            rows.append([dim, label, f"{residual[i]:.4g}", f"{leverage[i]:.3f}"])
        if counts[n] > _MOST_OUTLIERS:
            rows.append([dim, f"and {counts[n] - _MOST_OUTLIERS} more", "", ""])
    parts = [
        page.picture(plot_influence(found, labels)),
        page.paragraph(
            "A slice is marked if its residual or its leverage is so high that a mode of ordinary "
            "slices would have such a one once in a hundred times. In a mode of spectra or times, "
            "that shows where the peaks and the noise are."
        ),
    ]
    parts += [page.table(["mode", "outlier", "residual", "leverage"], rows)] * bool(rows)
    dim, count = labels.dims[subject.mode], counts[subject.mode]
    finding = f"No slice of {dim} is an outlier."
    if count:
        finding = (
            f"Outliers in {dim}: {count} of {len(found.outliers[subject.mode])}. Look at their "
            "data, and fit again without them to see what rests on them."
        )
    return Check([(not count, finding)], parts)


def _halves(subject: Subject) -> Check:
    terms = Terms(
        **{"ridge": "auto"}
        | subject.given("nonneg", "ridge", "loss", "constraints", "cell_weights")
    )
    if terms.ridge == "validate":
        terms = terms._replace(ridge=subject.result.ridge)
    cells = read_for(terms, subject.tensor, subject.arguments.get("mask"))
    options = Options(**subject.given("seed", "device", "memory_limit"))
    request = checked("split_half", cells, subject.result.rank, options, terms)
    halves = compared(request, subject.mode, _SPLITS, subject.result)
    dim, rows = subject.tensor.labels.dims[subject.mode], enumerate(halves.congruence, start=1)
    least = halves.congruence.min()
    finding = f"Halves of {dim} give the same components, with congruences from {least:.3f}."
    if not halves.agrees:
        finding = (
            f"Halves of {dim} do not give the same distinct components; the least congruence is "
            f"{least:.3f}. The rank may be too high, or an outlier may have a component to itself."
        )
    method = (
        f"The congruence between two halves of {dim}, as the median of {_SPLITS} random splits."
    )
    table = page.table(["component", "congruence"], ([r, f"{c:.4f}"] for r, c in rows))
    return Check([(halves.agrees, finding)], [page.paragraph(method), table])


def _span(coords: Any) -> str:
    return "" if coords is None else f"{as_text(coords[0])} to {as_text(coords[-1])}"


def _options(options: Namespace) -> dict[str, object]:
    given = {
        name: getattr(value, "name", value)  # of a path, since the page may be passed on
        for name, value in vars(options).items()
        if value is not None and name not in _NOT_OPTIONS
    }
    return {
        name.replace("_", "-"): " ".join(map(str, value)) or "all"
        if isinstance(value, list)
        else value
        for name, value in given.items()
    }
