"""The checks of a report: each gives its verdicts, and its part of the page."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpucpd.analysis.component_plot import plot_components
from gpucpd.analysis.error_bars import Uncertainty, uncertainty
from gpucpd.analysis.halves import compared
from gpucpd.analysis.outliers import influence
from gpucpd.analysis.plots import plot_influence
from gpucpd.api.request import Options, Terms, checked, read_for
from gpucpd.cli import console, page
from gpucpd.model.labels import LabelledTensor, as_text
from gpucpd.model.result import CPResult

_MOST_OUTLIERS = 15
_SPLITS = 4

_OUTLIER_RULE = (
    "A slice is marked if its residual or its leverage is so high that a mode of ordinary slices "
    "would have such a one once in a hundred times. In a mode of spectra or times, that shows "
    "where the peaks and the noise are."
)


class Subject(NamedTuple):
    tensor: LabelledTensor
    result: CPResult
    arguments: dict[str, Any]
    """Those of the fit."""
    mode: int
    """That of the samples."""

    def given(self, *names: str) -> dict[str, Any]:
        return {name: self.arguments[name] for name in names if name in self.arguments}

    @property
    def cells(self) -> dict[str, Any]:
        """The arguments that a result does not remember."""
        return self.given("mask", "cell_weights", "device", "memory_limit")

    @property
    def samples(self) -> str:
        return self.tensor.labels.dims[self.mode]


class Check(NamedTuple):
    findings: list[tuple[bool, str]]
    """Whether each is good news, and what it is."""
    parts: list[str]


def components(subject: Subject) -> Check:
    result, (errors, how) = subject.result, _error_bars(subject)
    rows = [
        [r + 1, f"{weight:.6g}", "-" if errors is None else f"{errors.weights[r]:.3g}"]
        for r, weight in enumerate(result.weights)
    ]
    parts = [page.picture(plot_components(result, errors)), page.paragraph(how)]
    parts.append(page.table(["component", "weight", "standard error"], rows))
    return Check([(False, how)] * (errors is None), parts)


def _error_bars(subject: Subject) -> tuple[Uncertainty | None, str]:
    tensor, result, _, mode = subject
    with console.noted_warnings(aloud=False) as objections, suppress(ValueError):
        errors = uncertainty(tensor, result, **subject.cells)
        if not objections:
            return errors, "The intervals are linear ones, for independent noise."
    try:
        errors = uncertainty(tensor, result, method="jackknife", mode=mode, **subject.cells)
    except ValueError as error:
        return None, f"There are no error bars: linear ones do not hold for this fit, and {error}."
    return (
        errors,
        f"The intervals are of a jackknife over {subject.samples}: linear ones fail here.",
    )


def outliers(subject: Subject) -> Check:
    found = influence(subject.tensor, subject.result, **subject.cells)
    labels, rows = subject.tensor.labels, list[list[object]]()
    for n, (dim, coords) in enumerate(zip(labels.dims, labels.coords, strict=True)):
        residual, odd = found.residual[n], np.flatnonzero(found.outliers[n])
        for i in odd[np.argsort(-residual[odd])][:_MOST_OUTLIERS]:
            label = i if coords is None else as_text(coords[i])
            rows.append([dim, label, f"{residual[i]:.4g}", f"{found.leverage[n][i]:.3f}"])
        if len(odd) > _MOST_OUTLIERS:
            rows.append([dim, f"and {len(odd) - _MOST_OUTLIERS} more", "", ""])
    parts = [page.picture(plot_influence(found, labels)), page.paragraph(_OUTLIER_RULE)]
    parts += [page.table(["mode", "outlier", "residual", "leverage"], rows)] * bool(rows)

    is_odd, finding = found.outliers[subject.mode], f"No slice of {subject.samples} is an outlier."
    if is_odd.any():
        finding = (
            f"Outliers in {subject.samples}: {is_odd.sum()} of {len(is_odd)}. Look at their data, "
            "and fit again without them to see what rests on them."
        )
    return Check([(not is_odd.any(), finding)], parts)


def halves(subject: Subject) -> Check:
    result, dim, ridge = subject.result, subject.samples, subject.arguments.get("ridge", "auto")
    given = subject.given("nonneg", "loss", "constraints", "cell_weights")
    terms = Terms(ridge=result.ridge if ridge == "validate" else ridge, **given)
    cells = read_for(terms, subject.tensor, subject.arguments.get("mask"))
    options = Options(**subject.given("seed", "device", "memory_limit"))
    request = checked("split_half", cells, result.rank, options, terms)
    found = compared(request, subject.mode, _SPLITS, result)

    least = found.congruence.min()
    finding = f"Halves of {dim} give the same components, with congruences from {least:.3f}."
    if not found.agrees:
        finding = (
            f"Halves of {dim} do not give the same distinct components; the least congruence is "
            f"{least:.3f}. The rank may be too high, or an outlier may have a component to itself."
        )
    method = f"Between two halves of {dim}, as the median of {_SPLITS} random splits:"
    rows = ([r, f"{each:.4f}"] for r, each in enumerate(found.congruence, start=1))
    parts = [page.paragraph(method), page.table(["component", "congruence"], rows)]
    return Check([(found.agrees, finding)], parts)
